"""Exploration in the episodes from which Q-factors are learned."""

from functools import partial

import torch
from torch import Tensor

from approx_mapi.contract.constraints import feasible_choice, feasible_deviation
from approx_mapi.contract.controls import bounds, random_controls
from approx_mapi.contract.problem import Policy, Problem
from approx_mapi.contract.states import State
from approx_mapi.features.probing import typed
from approx_mapi.features.rows import PolicyInput
from approx_mapi.learning.policy import NetworkPolicy

_LOG2_RATE_RANGE, _CONTINUOUS_LOG2_RATE_RANGE = (-2.5, 1.5), (-1.0, 1.0)
"""The episodes' exploration rates span these powers of 2 times the setting, so that no single rate has to be right."""
_TEMPERATURE = 1.5
"""The softmax temperature at which discrete controls are sampled from the policy's scores."""


def drawn_controls(
    problem: Problem, policy: NetworkPolicy, state: State, inputs: PolicyInput, softness: float = _TEMPERATURE
) -> tuple[Tensor, Tensor]:
    """Return the policy's discrete controls [batch, agents], and a sample from the softmax of its scores.

    Softmax sampling mostly tries the controls that score close to the best, where data are needed most.
    """
    scores = policy.policy_network.scores(inputs)
    own = feasible_choice(problem, state, scores, partial(problem.base_policy, state))
    temperatures = softness * _relative_spreads(scores, inputs.allowed)[:, None]
    drawn = (scores - temperatures * torch.empty_like(scores).exponential_().log()).argmax(2)
    return own, feasible_deviation(problem, state, drawn, own)


def _relative_spreads(scores: Tensor, allowed: Tensor) -> Tensor:
    """Return [agents]: the mean range of each agent's `scores` [batch, agents, controls] over the team's, at most 1.

    This scales the agent's temperature. An agent that sends signals has close scores until others respond to them. At
    the team's temperature its signals would be noise, and the others would never learn to respond.
    """
    ranges = (scores.amax(2, keepdim=True) - scores).where(allowed, 0).amax(2)
    has_choice = allowed.sum(2) > 1
    agent_means = ranges.sum(0) / has_choice.sum(0).clamp(min=1)
    team_mean = ranges.sum() / has_choice.sum().clamp(min=1)
    return (agent_means / team_mean).nan_to_num(1).clamp(max=1)


class Explorer:
    """The behaviour policy of `count` parallel episodes.

    `exploration` sets how often a discrete control is random, or the standard deviation of a continuous control's noise
    as a fraction of its range.
    """

    def __init__(self, problem: Problem, count: int, exploration: float) -> None:
        self.problem, device = problem, problem.device
        places = (torch.arange(count, device=device)[:, None] + 0.5) / count
        lowest, highest = _LOG2_RATE_RANGE if problem.control_ranges is None else _CONTINUOUS_LOG2_RATE_RANGE
        self.rates = exploration * 2 ** (lowest + (highest - lowest) * places)
        self.softness = _TEMPERATURE * bool(exploration)

    def __call__(self, policy: Policy, state: State, inputs: PolicyInput) -> tuple[Tensor, Tensor]:
        """Return the policy's controls [batch, agents] and the controls to take. `inputs` are `state`'s features."""
        problem = self.problem
        if not isinstance(policy, NetworkPolicy):
            return (own := typed(problem, policy(state))), self._strayed(state, own)
        if problem.control_ranges is not None:
            return (own := typed(problem, policy.controls_from(state, inputs))), self._strayed(state, own)
        own, drawn = drawn_controls(problem, policy, state, inputs, self.softness)
        return own, self._strayed(state, drawn)

    def _strayed(self, state: State, controls: Tensor) -> Tensor:
        """Return `controls` with random deviations that keep them feasible."""
        problem = self.problem
        if problem.control_ranges is None:
            deviates = torch.rand(controls.shape, device=controls.device) < self.rates / problem.team_size**0.5
            tried = random_controls(problem.allowed(state)).where(deviates, controls)
        else:
            (low, high), normal = bounds(problem), torch.randn(controls.shape, device=controls.device)
            tried = (controls + self.rates * (high - low) * normal).clamp(low, high).to(controls.dtype)
        return feasible_deviation(problem, state, tried, controls)
