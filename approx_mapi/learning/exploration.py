"""How played episodes stray from their policy."""

from functools import partial

import torch
from torch import Tensor

from approx_mapi.contract.constraints import feasible_choice, feasible_deviation
from approx_mapi.contract.controls import bounds
from approx_mapi.contract.problem import Policy, Problem
from approx_mapi.contract.states import State
from approx_mapi.features.probing import typed
from approx_mapi.features.rows import PolicyInput
from approx_mapi.learning.policy import NetworkPolicy

_OCTAVES, _REAL_OCTAVES = (-2.5, 1.5), (-1.0, 1.0)
"""Some episodes keep close to the policy and others stray far, so that no one rate has to be right."""
_PERSISTENT_SHARE, _PERSISTENCE = 0.3, 0.9
"""Of the episodes, in which a deviation goes on for another stage with that chance."""
_SOFTNESS = 1.5
"""The temperature at which whole controls are drawn from the policy's scores."""


def drawn_controls(
    problem: Problem, policy: NetworkPolicy, state: State, inputs: PolicyInput, softness: float = _SOFTNESS
) -> tuple[Tensor, Tensor]:
    """The policy's own whole controls [batch, agents], and a draw from the softmax of its scores.

    Such draws try most often what comes closest to the best, where data are needed most.
    """
    scores = policy.policy_network.scores(inputs)
    own = feasible_choice(problem, state, scores, partial(problem.base_policy, state))
    temperatures = softness * _relative_spreads(scores, inputs.allowed)[:, None]
    drawn = (scores - temperatures * torch.empty_like(scores).exponential_().log()).argmax(2)
    return own, feasible_deviation(problem, state, drawn, own)


def _relative_spreads(scores: Tensor, allowed: Tensor) -> Tensor:
    """[agents]: the range of each agent's `scores` [batch, agents, controls] over the team's mean, up to 1.

    A signal is worth little until others heed it. At the team's temperature it would be noise, and they never would.
    """
    ranges = (scores.amax(2, keepdim=True) - scores).where(allowed, 0).amax(2)
    has_choice = allowed.sum(2) > 1
    spreads = ranges.sum(0) / has_choice.sum(0).clamp(min=1)
    usual = ranges.sum() / has_choice.sum().clamp(min=1)
    return (spreads / usual).nan_to_num(1).clamp(max=1)


class Explorer:
    """For `count` episodes. Whole controls become random at the rate `exploration`; real ones stray by that share.

    If it `searches`, some deviations persist. That finds gains which show only after many steps in one direction, but
    blurs which step made a difference.
    """

    def __init__(self, problem: Problem, count: int, exploration: float, searches: bool = False) -> None:
        self.problem, device = problem, problem.device
        places = (torch.arange(count, device=device)[:, None] + 0.5) / count
        lowest, highest = _OCTAVES if problem.control_ranges is None else _REAL_OCTAVES
        self.rates = exploration * 2 ** (lowest + (highest - lowest) * places)
        self.persistence = _PERSISTENCE * (torch.rand(count, 1, 1, device=device) < _PERSISTENT_SHARE * searches)
        self.softness = _SOFTNESS * bool(exploration)
        self.draws = torch.rand(count, problem.team_size, 1 + problem.max_controls, device=device)

    def __call__(self, policy: Policy, state: State, inputs: PolicyInput) -> tuple[Tensor, Tensor]:
        """The policy's own controls [batch, agents], and those to take. `inputs` are the network's at `state`."""
        problem = self.problem
        if not isinstance(policy, NetworkPolicy):
            return (own := typed(problem, policy(state))), self._strayed(state, own)
        if problem.control_ranges is not None:
            return (own := typed(problem, policy.controls_from(state, inputs))), self._strayed(state, own)
        own, drawn = drawn_controls(problem, policy, state, inputs, self.softness)
        return own, self._strayed(state, drawn)

    def _strayed(self, state: State, controls: Tensor) -> Tensor:
        problem, allowed = self.problem, self.problem.allowed(state)
        if (missing := 1 + allowed.shape[2] - self.draws.shape[2]) > 0:  # a longer list of options than ever
            self.draws = torch.cat([self.draws, torch.rand(*allowed.shape[:2], missing, device=allowed.device)], 2)
        fresh = torch.rand_like(self.draws)
        self.draws = draws = self.draws.where(torch.rand_like(fresh[..., :1]) < self.persistence, fresh)
        if problem.control_ranges is None:
            deviates = draws[..., 0] < self.rates / problem.team_size**0.5
            tried = (draws[..., 1 : 1 + allowed.shape[2]] + 2 * allowed).argmax(2).where(deviates, controls)
        else:
            (low, high), normal = bounds(problem), torch.special.ndtri(draws[..., 0].clamp(1e-4, 1 - 1e-4))
            tried = (controls + self.rates * (high - low) * normal).clamp(low, high).to(controls.dtype)
        return feasible_deviation(problem, state, tried, controls)
