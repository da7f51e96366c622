"""Whether draws from a policy's scores do better than its best controls.

With the whole state in view, some deterministic policy is optimal. So a gain by chance shows either that the policy
sees too little, or that it is caught in a loop which training has not yet broken.
"""

from functools import partial

import torch
from torch import Tensor

from approx_mapi.analysis.evaluation import play, with_interval
from approx_mapi.contract.problem import Policy
from approx_mapi.contract.states import State
from approx_mapi.learning.exploration import drawn_controls
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.runtime.intervals import interval

_FEWEST_EPISODES, _MOST_EPISODES = 8, 256
_CLEAR = 1.5
"""Intervals by which the draws must be ahead. Every run is tested, so chance alone must rarely pass."""


def randomness_notice(policy: NetworkPolicy, cap: int, episodes: int) -> str | None:
    """What to tell the user, if so many paired `episodes` of at most `cap` stages favour the draws."""
    problem, wave = policy.problem, slice(0, min(episodes, _MOST_EPISODES))
    if problem.control_ranges is not None or problem.average or episodes < _FEWEST_EPISODES:
        return None

    def costs(acting: Policy) -> Tensor:
        return play(problem, acting, wave, policy.settings.seed, cap).outcome.costs.double()

    gains = costs(policy) - costs(partial(_drawn, policy))
    if float(gains.mean()) <= _CLEAR * interval(gains):
        return None
    remedy = "train for longer" if policy.settings.network.memory else "try network.memory=true, or train for longer"
    return (
        "Controls that are drawn from the policy's scores, as in training, do better than its best controls, by "
        f"{with_interval(float(gains.mean()), interval(gains))} an episode. States that need different controls may "
        f"look alike to it: {remedy}"
    )


@torch.no_grad()
def _drawn(policy: NetworkPolicy, state: State) -> Tensor:
    return drawn_controls(policy.problem, policy, state, policy.policy_inputs(state))[1]
