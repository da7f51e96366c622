"""Explain a policy's choice at one state by its Q-factors, simulated with common random numbers."""

import math
import time
from collections.abc import Iterator
from typing import TypedDict

import torch
from torch import Tensor

from approx_mapi.config.settings import MAX_SAMPLES
from approx_mapi.config.validation import whole_number
from approx_mapi.contract.adapter import for_branching
from approx_mapi.contract.controls import bounds
from approx_mapi.contract.problem import Policy, Problem, Value
from approx_mapi.contract.stages import advance, ended
from approx_mapi.contract.states import State, slices, take
from approx_mapi.errors import MapiError
from approx_mapi.runtime import noise
from approx_mapi.runtime.copies import altered
from approx_mapi.simulation.episodes import chunk_size, simulate
from approx_mapi.simulation.lengths import episode_cap, settling_stages

_SAMPLES = 512
_SECONDS = 10.0
_GRID_POINTS = 5
_BOOTSTRAPPED_WEIGHT = 0.01


class Choice(TypedDict):
    """One agent's choice. Q-factors are costs, or rewards under `maximize`. Errors are standard errors."""

    agent: int
    base: float
    learned: float
    q_factors: dict[float, float]
    """The Q-factor of each allowed and feasible control, with the other agents at their learned controls."""
    errors: dict[float, float]
    gain: float | None
    """The learned control's gain over the base control; None if switching only this agent to that is infeasible."""
    gain_error: float | None
    team_gain: float
    """The gain of the learned joint control over the base policy's."""
    team_gain_error: float
    samples: int


@torch.no_grad()
def explain_state(
    problem: Problem,
    policy: Policy,
    state: State,
    samples: int | None = None,
    seed: int = 0,
    value: Value | None = None,
) -> list[Choice]:
    """Explain each agent's choice at `state`, a batch of one. After the first stage, `policy` acts.

    By default there are 512 `samples`, or as many as fit in about 10 s. `value`, the policy's cost-to-go, bootstraps
    the last 1% of the discount weight. Under `average`, Q-factors are relative to that of the learned controls.
    """
    problem, seed = for_branching(problem), whole_number("seed", seed)
    wanted = _SAMPLES if samples is None else whole_number("samples", samples, 2, MAX_SAMPLES)
    if ended(problem, state).all():
        raise MapiError("this state has ended, so there is no choice to explain")
    with noise.seeded("explanation", seed):
        learned, base = policy(state)[0], problem.base_policy(state)[0]
        agents, tried, joint = _trials(problem, state, learned, base := base.to(learned.dtype))
        # The learned joint control appears among every agent's trials, but is simulated only once.
        distinct, places = torch.cat([learned[None], base[None], joint]).unique(dim=0, return_inverse=True)
        sampler, parts = QSampler(problem, policy, value), []
        for wave in waves(wanted, _SECONDS if samples is None else math.inf):
            keys = noise.new_keys(wave.stop - wave.start, problem.device)
            rows, controls = places.new_zeros(len(distinct) * len(keys)), distinct.repeat_interleave(len(keys), 0)
            parts.append(sampler(state, rows, controls, keys.repeat(len(distinct))).view(len(distinct), -1))
    costs = torch.cat(parts, 1)[places]
    gains = costs - costs[0]
    shown = 0.0 + (gains if problem.average else costs) * (-1 if problem.maximize else 1)
    q_factors, advantages = _estimates(shown[2:]), _estimates(gains[2:])
    (team_gain, team_gain_error), choices = _estimates(gains[1:2])[0], []
    for agent in range(problem.team_size):
        trials = {tried[trial].item(): trial for trial in (agents == agent).nonzero()[:, 0].tolist()}
        of_base = trials.get(base[agent].item())
        choices.append(
            Choice(
                agent=agent,
                base=base[agent].item(),
                learned=learned[agent].item(),
                q_factors={control: q_factors[trial][0] for control, trial in trials.items()},
                errors={control: q_factors[trial][1] for control, trial in trials.items()},
                gain=None if of_base is None else advantages[of_base][0],
                gain_error=None if of_base is None else advantages[of_base][1],
                team_gain=team_gain,
                team_gain_error=team_gain_error,
                samples=costs.shape[1],
            )
        )
    return choices


def _trials(problem: Problem, state: State, learned: Tensor, base: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the permitted one-agent deviations from `learned`: agents [n], controls [n], joint [n, agents]."""
    if problem.control_ranges is None:
        agents, tried = problem.allowed(state)[0].nonzero().T
    else:
        low, high = bounds(problem)
        grid = low.lerp(high, torch.linspace(0, 1, _GRID_POINTS, device=low.device)[:, None])
        tried = torch.cat([grid.to(learned.dtype), learned[None], base[None]]).T.sort(1).values.flatten()
        agents = torch.arange(problem.team_size, device=low.device).repeat_interleave(_GRID_POINTS + 2)
    tried = tried.to(learned.dtype)
    joint = learned.repeat(len(agents), 1).scatter(1, agents[:, None], tried[:, None])
    fits = problem.feasible(take(state, torch.zeros_like(agents)), joint)
    return agents[fits], tried[fits], joint[fits]


def _estimates(samples: Tensor) -> list[tuple[float, float]]:
    """Return the mean and the standard error of each row of `samples` [n, samples]."""
    return list(zip(samples.mean(1).tolist(), (samples.std(1) / samples.shape[1] ** 0.5).tolist(), strict=True))


class QSampler:
    """Draws single samples of `policy`'s Q-factors. For a long-run average, they are totals over the mixing time."""

    def __init__(self, problem: Problem, policy: Policy, value: Value | None = None) -> None:
        self.problem, self.policy, self.value = problem, policy, None
        if problem.average:
            self.problem, self.stages = altered(problem, discount=1.0), settling_stages(problem)
        elif value is not None and problem.discount < 1 and problem.horizon is None:
            self.value, self.stages = value, math.ceil(math.log(_BOOTSTRAPPED_WEIGHT, problem.discount))
        else:
            self.stages = episode_cap(problem)

    def __call__(self, state: State, rows: Tensor, controls: Tensor, keys: Tensor) -> Tensor:
        """Return the costs [n] of `controls` [n, agents] at the states `rows` [n], on the noise streams `keys` [n]."""
        problem, costs = self.problem, [torch.zeros(0, dtype=torch.float64, device=keys.device)]
        # The first step uses the noise of a stage that the rest of the episode never reaches.
        salt = noise.salts(self.stages, problem.noise_size, problem.device)
        for part in slices(len(rows), chunk_size(problem)) if len(rows) else ():
            following, cost = advance(problem, take(state, rows[part]), controls[part], noise.uniform(keys[part], salt))
            rest = simulate(problem, self.policy, following, keys[part], self.stages, self.value).costs
            costs.append(cost.double() + problem.discount * rest.double())
        return torch.cat(costs)


def waves(total: int, seconds: float) -> Iterator[slice]:
    """Yield growing slices of `total` work items, for as long as the next slice is likely to fit in `seconds`.

    The clock only decides where the slices stop, so the same number of items gives the same result.
    """
    done, size, end = 0, min(2, total), time.perf_counter() + seconds
    while size > 0:
        started = time.perf_counter()
        yield slice(done, done + size)
        now, done, last = time.perf_counter(), done + size, size
        size = min(3 * done, total - done)
        if now + (now - started) * size / last > end:
            return
