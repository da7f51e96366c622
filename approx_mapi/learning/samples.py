"""Adapt the number of noise samples per Q-factor: it grows while noise misleads the sweep.

Noise alone does not bias the policy's fit. But an agent that is misled by noise changes the targets of the agents after
it in the sweep, and that is a bias.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from approx_mapi.contract.states import State, take
from approx_mapi.rollout.q_factors import Estimator

_TESTED_FRACTION, _MIN_TESTED = 1 / 24, 8
"""The noise is measured on this fraction of a round's improved states, and on at least this many."""
_ROUNDS_PER_DECISION = 6
_TOO_NOISY, _TOO_NOISY_FOR_ONE = 0.06, 0.3
"""The samples double when the winner's curse exceeds a threshold, given as a fraction of the mean advantage.

The threshold is the larger of `_TOO_NOISY` and `_TOO_NOISY_FOR_ONE / samples`. A run starts with one sample if the
simulator is slow, and there a second sample halves the number of states.
"""
_TOO_EXACT = 0.25
"""The samples are halved when the winner's curse is below this fraction of the threshold."""


class SampleCount(NamedTuple):
    """The number of samples per Q-factor, and the measurements made since it was last decided."""

    samples: int
    curses: tuple[float, ...] = ()
    advantages: tuple[float, ...] = ()
    """`curses` and `advantages` have one entry per round."""

    def tried(self, estimator: Estimator, states: State, controls: Tensor, least: int, most: int) -> Self:
        """Measure `estimator`'s noise at a few `states`, where the policy takes `controls`. Return the new count."""
        count = max(int(len(controls) * _TESTED_FRACTION), _MIN_TESTED)
        curse, advantage = winners_curse(estimator, states, controls, slice(count))
        curses, advantages = (*self.curses, curse), (*self.advantages, advantage)
        if len(curses) < _ROUNDS_PER_DECISION:
            return self._replace(curses=curses, advantages=advantages)
        threshold = max(_TOO_NOISY, _TOO_NOISY_FOR_ONE / self.samples) * sum(advantages)
        if sum(curses) > threshold:
            return type(self)(min(2 * self.samples, most))
        return type(self)(max(self.samples // 2, least) if sum(curses) < _TOO_EXACT * threshold else self.samples)


@torch.no_grad()
def winners_curse(estimator: Estimator, states: State, controls: Tensor, part: slice) -> tuple[float, float]:
    """Return the winner's curse and the mean advantage, for one random agent at each state in `part`.

    The curse is the mean advantage, on one draw of the noise, of the control that is best on another draw.
    """
    problem, current = estimator.problem, controls[part]
    agent = torch.randint(problem.team_size, (len(current), 1), device=current.device)
    allowed = problem.allowed(take(states, part))[torch.arange(len(current), device=current.device), agent[:, 0]]
    rows, tried = allowed.nonzero().unbind(1)
    joint = current[rows].scatter(1, agent[rows], tried[:, None])
    q_factors = torch.stack([estimator.among(states, part)(rows, joint) for _ in range(2)])
    tables = q_factors.new_full((2, *allowed.shape), torch.inf)
    tables[:, rows, tried] = q_factors
    advantages = tables - tables.amin(2, keepdim=True)
    curse = advantages.flip(0).gather(2, advantages.argmin(2, keepdim=True)).mean()
    return float(curse), float(advantages[:, rows, tried].mean())
