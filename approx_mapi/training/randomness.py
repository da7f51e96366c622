"""Test whether sampling from a policy's scores does better than acting greedily.

With a fully observed state, some deterministic policy is optimal. So a gain from sampling shows either that the policy
observes too little, or that it is caught in a loop which training has not yet broken.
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
_REQUIRED_LEAD = 1.5
"""The lead that sampling needs, in interval half-widths. The test runs routinely, so false alarms must be rare."""


def randomness_notice(policy: NetworkPolicy, cap: int, episodes: int) -> str | None:
    """Return a notice for the user if sampling wins over `episodes` paired episodes of at most `cap` stages."""
    problem, wave = policy.problem, slice(0, min(episodes, _MOST_EPISODES))
    if problem.control_ranges is not None or problem.average or episodes < _FEWEST_EPISODES:
        return None

    def costs(acting: Policy) -> Tensor:
        return play(problem, acting, wave, policy.settings.seed, cap).outcome.costs.double()

    gains = costs(policy) - costs(partial(_drawn, policy))
    if float(gains.mean()) <= _REQUIRED_LEAD * interval(gains):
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
