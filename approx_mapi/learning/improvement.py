"""Agent-by-agent policy improvement at sampled states."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from approx_mapi.contract.constraints import feasibility
from approx_mapi.contract.controls import bounds, require_choice
from approx_mapi.contract.problem import Problem
from approx_mapi.contract.states import State, slices, take, with_width
from approx_mapi.features.probing import SharedCost
from approx_mapi.learning.dataset import Dataset, joined
from approx_mapi.learning.joint_moves import better_jointly
from approx_mapi.rollout.q_factors import Estimator
from approx_mapi.rollout.real_controls import sweep_around
from approx_mapi.rollout.sweep import QFactors, sweep
from approx_mapi.rollout.turns import sweep_in_order

POINTS = 3
"""The number of values that a continuous control is tried at: the current one, and one on each side."""
_PILOT_PARTS = 8
"""Joint moves are first tried on one in this many states."""
_WORTH_JOINING, _CLEAR_GAIN = 0.15, 0.05
"""Fractions of the mean advantage: the mean gain that justifies joint moves, and the gain needed to accept one."""


class Improved(NamedTuple):
    dataset: Dataset
    q_factors: int
    """The number of Q-factors computed."""

    @property
    def mean_advantage(self) -> float:
        """The mean over the controls that were tried."""
        return float(self.dataset.advantages.sum() / self.dataset.q_factors.isfinite().sum())


class Counting:
    """Provides an estimator's Q-factors at rows of `states`, and counts how many are computed."""

    def __init__(self, estimator: Estimator, states: State) -> None:
        self.estimator, self.states, self.count = estimator, states, 0

    def at(self, chosen: Tensor | slice) -> QFactors:
        estimate = self.estimator.among(self.states, chosen)

        def q_factors(rows: Tensor, joint: Tensor) -> Tensor:
            self.count += len(rows)
            return estimate(rows, joint)

        return q_factors

    def for_sweep(self, chosen: Tensor | slice) -> tuple[QFactors, bool]:
        """Return the Q-factor function for a sweep, and whether each call of it draws new noise.

        If all turns shared one draw, earlier agents would in effect choose knowing the noise. Later agents would then
        be trained to work with teammates who know the future.
        """
        problem = self.estimator.problem
        if self.estimator.redraws and problem.control_ranges is None and not problem.defines("feasible"):
            return lambda rows, joint: self.at(chosen)(rows, joint), True
        return self.at(chosen), False


@torch.no_grad()
def improve(
    estimator: Estimator,
    states: State,
    controls: Tensor,
    agents: int | None = None,
    spread: float = 0.1,
    shared_cost: SharedCost | None = None,
) -> Improved:
    """Improve `controls` [states, agents] by one sweep over `agents` agents, drawn at random at each state.

    A continuous control moves by at most `spread` times its range. Single agents treat a `shared_cost` as already paid,
    and it counts only in the team's decision whether to act.
    """
    problem, parts, counting = estimator.problem, [], Counting(estimator, states)
    require_choice(problem, states)
    agents = min(agents or problem.team_size, problem.team_size)
    for part in slices(len(controls), estimator.states_at_once(agents * problem.max_controls)):
        if shared_cost:
            parts.append(_swept_as_if_paid(shared_cost, counting, part, controls[part], agents))
        else:
            parts.append(_swept(problem, *counting.for_sweep(part), take(states, part), controls[part], agents, spread))
    dataset = joined(parts)
    # If only some agents were swept, most of a pair's gain would be what one of the two can gain alone.
    if problem.control_ranges is None and 1 < problem.team_size == agents and not shared_cost:
        dataset = _with_joint_moves(counting, dataset, agents)
    return Improved(dataset, counting.count)


def _with_joint_moves(counting: Counting, swept: Dataset, agents: int) -> Dataset:
    """Where a move by two agents beats the sweep's result, sweep again from there to settle which agents take part.

    A pilot batch of states goes first, and the rest follow only if it gained enough.
    """
    problem, count, mean_advantage = counting.estimator.problem, len(swept), float(swept.advantages.mean())
    controls, q_factors = swept.controls.clone(), swept.q_factors.clone()
    pilot_size = max(count // _PILOT_PARTS, min(count, 8))
    size = counting.estimator.states_at_once(agents * problem.max_controls)
    for start in (0, *range(pilot_size, count, size)):
        part = slice(start, start + size if start else pilot_size)

        def q_factors_at(rows: Tensor, start: int = start) -> QFactors:
            return counting.at(start + rows)

        proposal, gains = better_jointly(problem, q_factors_at, take(swept.states, part), controls[part], agents)
        if not start and float(gains.mean()) <= _WORTH_JOINING * mean_advantage:
            return swept
        if len(rows := (gains > _CLEAR_GAIN * mean_advantage).nonzero()[:, 0]):
            state = take(swept.states, start + rows)
            second_sweep = _swept(problem, *counting.for_sweep(start + rows), state, proposal[rows], agents)
            controls[start + rows] = second_sweep.controls
            q_factors[start + rows] = with_width(second_sweep.q_factors, q_factors.shape[2], torch.inf).to(q_factors)
    return replace(swept, controls=controls, q_factors=q_factors)


def _swept_as_if_paid(shared: SharedCost, counting: Counting, part: slice, previous: Tensor, agents: int) -> Dataset:
    """Sweep as if the `shared` cost were already paid, then keep the result only where it is no worse than idling.

    No single agent gains enough to cover the cost, so a sweep that counted it would never leave the all-idle control.
    Joint moves are no substitute, since it may take more than two agents to repay the cost.
    """
    problem, state = counting.estimator.problem, take(counting.states, part)
    q_factors, is_fresh = counting.for_sweep(part)

    def as_if_paid(rows: Tensor, joint: Tensor) -> Tensor:
        return q_factors(rows, joint) + shared.cost * (joint == shared.idle).all(1)

    swept = _swept(problem, as_if_paid, is_fresh, state, previous, agents)
    rows, may_idle = (
        torch.arange(len(previous), device=previous.device),
        problem.allowed(state)[..., shared.idle],
    )
    idle = previous.masked_fill(may_idle, shared.idle)
    # A single call, so that the three joint controls are compared with common random numbers.
    paid, before, after = as_if_paid(rows.repeat(3), torch.cat([idle, previous, swept.controls])).view(3, -1)
    idling = paid - shared.cost * (idle == shared.idle).all(1)
    return replace(
        swept, controls=idle.where((idling < after)[:, None], swept.controls), gain_of_acting=idling - before
    )


def _swept(
    problem: Problem,
    q_factors: QFactors,
    fresh_noise: bool,
    state: State,
    previous: Tensor,
    agents: int,
    spread: float = 0,
) -> Dataset:
    """Run one sweep from `previous`."""
    device = previous.device
    feasible, order, groups = feasibility(problem, state), None, [[place] for place in range(agents)]
    if agents < problem.team_size:
        order = torch.rand(previous.shape, device=device).argsort(1)
    if problem.control_ranges is not None:
        limits = torch.stack(bounds(problem), 1)
        bracket = sweep_around(
            q_factors, previous, limits, spread, points=POINTS, order=order, groups=groups, feasible=feasible
        )
        return Dataset(state, previous, bracket.controls, bracket.q_factors, bracket.candidates)
    allowed = problem.allowed(state)
    if order is None:
        improvement = sweep(q_factors, previous, allowed, feasible=feasible, fresh_noise=fresh_noise)
        return Dataset(state, previous, improvement.controls, torch.stack(improvement.q_factors, 1))
    improvement = sweep_in_order(
        q_factors, previous, allowed, order, groups=groups, feasible=feasible, fresh_noise=fresh_noise
    )
    tables = torch.stack(improvement.q_factors, 1)
    table = tables.new_full(allowed.shape, torch.inf).scatter(1, order[:, :agents, None].expand_as(tables), tables)
    return Dataset(state, previous, improvement.controls, table)
