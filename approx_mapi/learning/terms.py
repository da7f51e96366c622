"""The base class of the networks that give each agent's control an additive term of a Q-factor."""

from torch import Tensor, nn

from approx_mapi.config.settings import NetworkSettings
from approx_mapi.features.rows import PolicyInput
from approx_mapi.learning.networks import PolicyNetwork

ADVANTAGE_SCALE = 0.05
"""The terms' scale relative to the values'. Costs vary far less by control than by state; large steps fit noise."""


class TermNetwork(PolicyNetwork):
    """A network shaped like the policy network. Its terms start at zero, and only their differences are meaningful."""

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
        """Return the last hidden layer and the terms [batch, agents, controls]. A continuous control's is a slope."""
        hidden = self._hidden(inputs := inputs._replace(base=None))
        return hidden, self._unmasked(hidden, inputs)

    def at(self, terms: Tensor, controls: Tensor) -> Tensor:
        """Return the terms [batch, agents] of `controls` [batch, agents]. Continuous controls are scaled to [-1, 1]."""
        return terms[..., 0] * controls if self.is_real else terms.gather(2, controls[..., None])[..., 0]
