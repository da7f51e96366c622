"""Networks that give each agent's control a term of a Q-factor."""

from torch import Tensor, nn

from approx_mapi.config.settings import NetworkSettings
from approx_mapi.features.rows import PolicyInput
from approx_mapi.learning.networks import PolicyNetwork

ADVANTAGE_SCALE = 0.05
"""Of the values' scale. Controls differ far less in their costs than states do, and large steps would learn noise."""


class TermNetwork(PolicyNetwork):
    """Shaped like the policy network. Its terms start at zero, and only their differences mean anything."""

    def __init__(
        self, example: PolicyInput, settings: NetworkSettings, controls_are_alike: bool, is_real: bool, outputs: int
    ) -> None:
        width = settings.value_width
        assert width is not None
        shape = settings.model_copy(update={"width": width, "heads": "independent", "depth": settings.depth - 1})
        super().__init__(example._replace(base=None), shape, controls_are_alike, outputs=outputs)
        self.width, self.is_real = width, is_real
        for parameter in () if self.output is None else self.output.parameters():
            nn.init.zeros_(parameter)

    def hidden_and_terms(self, inputs: PolicyInput) -> tuple[Tensor, Tensor]:
        """The last hidden layer, and terms [batch, agents, controls]. A real control's is a slope."""
        hidden = self._hidden(inputs := inputs._replace(base=None))
        return hidden, self._unmasked(hidden, inputs)

    def at(self, terms: Tensor, controls: Tensor) -> Tensor:
        """The terms [batch, agents] of `controls` [batch, agents]. Real ones run from -1 to 1."""
        return terms[..., 0] * controls if self.is_real else terms.gather(2, controls[..., None])[..., 0]
