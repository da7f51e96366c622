"""How many samples a Q-factor gets: more while its noise misleads the sweep.

Noise alone does not bias the policy's fit. But an agent that noise has misled changes what its successors are
trained for, and that does.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from approx_mapi.contract.states import State, take
from approx_mapi.rollout.q_factors import Estimator

_TRIED_SHARE, _FEWEST_TRIED = 1 / 24, 8
"""Of a round's improved states."""
_ROUNDS_A_DECISION = 6
_TOO_NOISY, _TOO_NOISY_FOR_ONE = 0.06, 0.3
"""The winner's curse at which the samples are doubled, as a share of the mean advantage.

A run starts with a single sample where the simulator is slow, and there a second one costs half of the states.
"""
_TOO_EXACT = 0.25
"""They are halved below this share of that."""


class SampleCount(NamedTuple):
    """The samples of each Q-factor, and the evidence on that count so far."""

    samples: int
    curses: tuple[float, ...] = ()
    advantages: tuple[float, ...] = ()
    """One of each for every round."""

    def tried(self, estimator: Estimator, states: State, controls: Tensor, least: int, most: int) -> Self:
        """After a trial of `estimator` at a few of the `states`, where the policy takes `controls`."""
        count = max(int(len(controls) * _TRIED_SHARE), _FEWEST_TRIED)
        curse, advantage = winners_curse(estimator, states, controls, slice(count))
        curses, advantages = (*self.curses, curse), (*self.advantages, advantage)
        if len(curses) < _ROUNDS_A_DECISION:
            return self._replace(curses=curses, advantages=advantages)
        bound = max(_TOO_NOISY, _TOO_NOISY_FOR_ONE / self.samples) * sum(advantages)
        if sum(curses) > bound:
            return type(self)(min(2 * self.samples, most))
        return type(self)(max(self.samples // 2, least) if sum(curses) < _TOO_EXACT * bound else self.samples)


@torch.no_grad()
def winners_curse(estimator: Estimator, states: State, controls: Tensor, part: slice) -> tuple[float, float]:
    """How much worse one agent's best control looks on other noise than the best there, and its mean advantage."""
    problem, own = estimator.problem, controls[part]
    agent = torch.randint(problem.team_size, (len(own), 1), device=own.device)
    allowed = problem.allowed(take(states, part))[torch.arange(len(own), device=own.device), agent[:, 0]]
    rows, tried = allowed.nonzero().unbind(1)
    joint = own[rows].scatter(1, agent[rows], tried[:, None])
    found = torch.stack([estimator.among(states, part)(rows, joint) for _ in range(2)])
    tables = found.new_full((2, *allowed.shape), torch.inf)
    tables[:, rows, tried] = found
    advantages = tables - tables.amin(2, keepdim=True)
    curse = advantages.flip(0).gather(2, advantages.argmin(2, keepdim=True)).mean()
    return float(curse), float(advantages[:, rows, tried].mean())
