"""Learned Q-factors: the value network plus an advantage network, which is zero at the policy's own controls."""

from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from approx_mapi.config.settings import NetworkSettings
from approx_mapi.contract.adapter import reader_of
from approx_mapi.contract.states import State
from approx_mapi.features.rows import PolicyInput, ValueInput
from approx_mapi.learning.credit import OwnCostNetwork
from approx_mapi.learning.inputs import rows_of
from approx_mapi.learning.kernels import fp32
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.learning.terms import ADVANTAGE_SCALE, TermNetwork
from approx_mapi.rollout.q_factors import Estimator
from approx_mapi.rollout.sweep import QFactors


class AdvantageNetwork(TermNetwork):
    """A term for each agent's control, plus a joint term. Only differences between joint controls are meaningful."""

    def __init__(
        self, example: PolicyInput, settings: NetworkSettings, controls_are_alike: bool, is_real: bool, outputs: int
    ) -> None:
        super().__init__(example, settings, controls_are_alike, is_real, outputs)
        width, self.is_joint = self.width, is_real or example.allowed.shape[1] > 1
        if self.is_joint:
            slots = max(example.slots.shape[2], outputs)
            self.controls = nn.Parameter(
                torch.randn(slots * width) / (example.slots.shape[1] / example.rows.shape[1]) ** 0.5 / 2
            )
            self.option = None if example.options is None else nn.Linear(example.options.shape[-1], width, bias=False)
            self.situation, self.pair, self.team = (nn.Linear(width, width) for _ in range(3))
            self.joint_output = nn.Linear(width, 1, bias=False)
            nn.init.zeros_(self.joint_output.weight)

    def encoded(self, inputs: PolicyInput) -> tuple[Tensor, ...]:
        """Return the tensors [batch, ...] that do not depend on the joint control, for use in `rated`."""
        hidden, terms = self.hidden_and_terms(inputs)
        if not self.is_joint:
            return (terms,)
        parts = terms, inputs.slots, self.situation(hidden)
        if self.option_scorer is None or inputs.options is None:
            return parts
        return *parts, self.option_scorer.encoder.standardised(inputs.options)

    def rated(self, encoded: tuple[Tensor, ...], controls: Tensor) -> Tensor:
        """Return the output [batch] for `controls` [batch, agents]. Continuous controls are scaled to [-1, 1]."""
        total, chosen = self.at(encoded[0], controls).sum(1), controls[..., None]
        if not self.is_joint:
            return total
        slots, situation, *options = encoded[1:]
        table = self.controls.view(-1, situation.shape[-1])
        if self.is_real:
            effects = table[slots[..., 0]] * chosen
        else:
            effects = nn.functional.embedding(slots.gather(2, chosen)[..., 0].clamp(max=len(table) - 1), table)
            if self.per_control:
                situation = _at(situation, controls)
            if self.option is not None:
                effects = effects + self.option(_at(options[0], controls))
        rows = situation.shape[1]
        hidden = situation + (effects if rows == controls.shape[1] else effects.unflatten(1, (rows, -1)).sum(2))
        pooled = self.pair(hidden.relu_()).relu_().sum(1) * rows**-0.5
        return total + fp32(self.joint_output, pooled + self.team(pooled).relu_())[:, 0]


def _at(rows: Tensor, controls: Tensor) -> Tensor:
    """Select from `rows` [batch, agents, controls, features] the row of each of `controls` [batch, agents]."""
    return rows.gather(2, controls[..., None, None].expand(-1, -1, 1, rows.shape[-1]))[:, :, 0]


class QNetwork(nn.Module):
    """Q = value + advantage. The advantage of the policy's own controls is 0, so the value remains its cost-to-go."""

    def __init__(self, policy: NetworkPolicy, example: PolicyInput) -> None:
        super().__init__()
        self.value, self.scaled = policy.value_network, policy.features.scaled
        is_real = policy.problem.control_ranges is not None
        shape = policy.settings.network, policy.features.controls_are_alike, is_real, reader_of(policy.problem).outputs
        self.advantage = AdvantageNetwork(example, *shape)
        self.credit = OwnCostNetwork(example, *shape) if policy.settings.improvement.own_costs else None
        """The network of own costs. If there is one, `advantage` learns only a control's effect on the other agents."""

    def forward(self, for_value: ValueInput, inputs: PolicyInput, controls: Tensor, own: Tensor) -> Tensor:
        """Return the Q-factors [batch] of `controls`, where `own` are the policy's controls."""
        return self.value(for_value) + self.excess(inputs, controls, own)

    def excess(self, inputs: PolicyInput, controls: Tensor, own: Tensor) -> Tensor:
        """Return the advantage [batch]: how much more `controls` cost than the policy's controls `own`."""
        encoded = self.advantage.encoded(inputs)
        return self.rated(encoded, controls) - self.rated(encoded, own)

    def own_advantages(self, terms: Tensor, controls: Tensor, own: Tensor) -> Tensor:
        """Return [batch, agents]: what `controls` add to each agent's own cost, relative to the policy's `own`."""
        return self.advantage.at(terms, self.scaled(controls)) - self.advantage.at(terms, self.scaled(own))

    def rated(self, encoded: tuple[Tensor, ...], controls: Tensor) -> Tensor:
        return ADVANTAGE_SCALE * self.value.scale * self.advantage.rated(encoded, self.scaled(controls))


@dataclass(frozen=True)
class LearnedEstimator(Estimator):
    """Q-factors from the networks alone, without simulation, at the states whose features are `inputs`."""

    inputs: PolicyInput = field(kw_only=True)
    q_network: QNetwork = field(kw_only=True)

    @torch.no_grad()
    def among(self, states: State, chosen: Tensor | slice) -> QFactors:
        """Return the Q-factor function of the `chosen` rows, up to a constant for each state."""
        network, inputs = self.q_network, rows_of(self.inputs, chosen)
        credit = network.credit
        trust = 1.0 if credit is None else float(credit.trust)
        encoded = network.advantage.encoded(inputs) if trust else ()
        if credit is None:
            return torch.no_grad()(lambda rows, controls: network.rated(rows_of(encoded, rows), controls))
        terms = credit.values_and_terms(inputs)[1]

        @torch.no_grad()
        def q_factors(rows: Tensor, controls: Tensor) -> Tensor:
            own = credit.at(terms[rows], network.scaled(controls)).sum(1)
            return own + trust * network.rated(rows_of(encoded, rows), controls) if trust else own

        return q_factors
