"""Credit assignment from each agent's own cost, while the objective remains the team's cost.

An agent's control affects its own cost-to-go, which is measured without the other agents' noise, and their cost-to-go,
which is measured with it. The second effect is weighted by how well fresh episodes confirm it. So agents do not stay
selfish where own costs mislead, and they avoid the extra noise where own costs are a good guide.
"""

import torch
from torch import Tensor, nn

from approx_mapi.config.settings import NetworkSettings
from approx_mapi.features.rows import PolicyInput
from approx_mapi.learning.kernels import fp32
from approx_mapi.learning.networks import for_each_agent, scale_of
from approx_mapi.learning.terms import ADVANTAGE_SCALE, TermNetwork

_SMOOTHING = 0.05
"""The weight of the latest round in the moving averages in `evidence`."""


class OwnCostNetwork(TermNetwork):
    """Predicts each agent's own cost-to-go, and the advantage of each of its controls for that cost."""

    offset: Tensor
    scale: Tensor
    evidence: Tensor

    def __init__(
        self, example: PolicyInput, settings: NetworkSettings, controls_are_alike: bool, is_real: bool, outputs: int
    ) -> None:
        super().__init__(example, settings, controls_are_alike, is_real, outputs)
        self.value_output = nn.Linear(self.width, 1)
        for parameter in self.value_output.parameters():
            nn.init.zeros_(parameter)
        self.register_buffer("offset", torch.zeros(()))
        self.register_buffer("scale", torch.ones(()))
        self.register_buffer("evidence", torch.zeros(2))

    def take_scale(self, costs: Tensor) -> None:
        """Set the output normalisation from rough costs-to-go [batch, agents]."""
        self.offset.fill_(costs.mean())
        self.scale.fill_(scale_of(costs))

    def values_and_terms(self, inputs: PolicyInput) -> tuple[Tensor, Tensor]:
        """Return costs-to-go [batch, agents], and terms [batch, agents, controls] whose differences are advantages."""
        hidden, terms = self.hidden_and_terms(inputs)
        values = for_each_agent(fp32(self.value_output, hidden), inputs)[..., 0]
        return self.offset + self.scale * values, ADVANTAGE_SCALE * self.scale * terms

    def weigh(self, predicted: Tensor, found: Tensor) -> None:
        """Update `evidence` with the `predicted` effects on other agents [batch] and those `found` in fresh data."""
        predicted = predicted - predicted.mean()
        self.evidence.lerp_(torch.stack([(predicted * found).mean(), predicted.square().mean()]), _SMOOTHING)

    @property
    def trust(self) -> Tensor:
        """The weight of the predicted effects on others: the regression slope of found on predicted, within [0, 1]."""
        return (self.evidence[0] / self.evidence[1].clamp(min=1e-30)).clamp(0, 1)
