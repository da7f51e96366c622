"""Agent-by-agent improvement at sampled states."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from approx_mapi.contract.constraints import feasibility
from approx_mapi.contract.controls import bounds, require_choice
from approx_mapi.contract.problem import Problem
from approx_mapi.contract.states import State, slices, take, with_width
from approx_mapi.features.probing import SharedCost, typed
from approx_mapi.learning.dataset import Dataset, joined
from approx_mapi.learning.joint_moves import better_jointly
from approx_mapi.rollout.q_factors import Estimator
from approx_mapi.rollout.real_controls import sweep_around
from approx_mapi.rollout.sweep import QFactors, sweep
from approx_mapi.rollout.turns import best_start, sweep_in_order

POINTS = 3
"""The real controls that an agent tries: its own, and one to each side."""
_LARGE_TEAM = 8
"""In a larger team, one agent at a time is too slow a way out of a bad joint control."""
_FEW_CONTROLS = 4
"""The better start tries each control for the whole team, which costs no more than a sweep of as many agents."""
_PILOT_PARTS = 8
_WORTH_JOINING, _CLEAR_GAIN = 0.15, 0.05
"""As shares of the mean advantage: what joint moves must gain on average, and what one must gain to be taken."""


class Improved(NamedTuple):
    dataset: Dataset
    weights: Tensor
    """[states, agents, controls]: one over each Q-factor's chance to be computed, and 0 where it was not."""
    q_factors: int
    """How many were computed."""

    @property
    def mean_advantage(self) -> float:
        return float((self.weights * self.dataset.advantages).sum() / self.weights.sum())


class Counting:
    """An estimator's Q-factors at rows of `states`, and how many were asked for."""

    def __init__(self, estimator: Estimator, states: State) -> None:
        self.estimator, self.states, self.count = estimator, states, 0

    def at(self, chosen: Tensor | slice) -> QFactors:
        estimate = self.estimator.among(self.states, chosen)

        def q_factors(rows: Tensor, joint: Tensor) -> Tensor:
            self.count += len(rows)
            return estimate(rows, joint)

        return q_factors

    def for_sweep(self, chosen: Tensor | slice) -> tuple[QFactors, bool]:
        """Q-factors for a sweep, and whether each call of them draws fresh noise.

        On one draw for all turns, earlier agents would choose with foresight of it. Later ones would then be trained
        for teammates who know the future.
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
    chances: Tensor | None = None,
) -> Improved:
    """Improve `controls` [states, agents] for so many `agents`, drawn at each state.

    A real control moves by at most `spread` times its range. The agents take a `shared_cost` as paid, and only
    the team as a whole weighs it. With `chances` [states, agents, controls], controls are tried only so often.
    """
    problem, parts, weights, counting = estimator.problem, [], [], Counting(estimator, states)
    require_choice(problem, states)
    agents = min(agents or problem.team_size, problem.team_size)
    for part in slices(len(controls), estimator.states_at_once(agents * problem.max_controls)):
        chunk, previous = take(states, part), controls[part]
        if shared_cost:
            parts.append(_swept_past(shared_cost, counting, part, previous, agents))
            continue
        (q_factors, is_fresh), tried = counting.for_sweep(part), None
        start = _start(problem, q_factors, chunk, previous) if estimator.has_states else previous
        if chances is not None:
            own_chances = chances[part].scatter(2, start[..., None], 1)  # a sweep always values its start
            tried = torch.rand_like(own_chances) < own_chances
            weights.append(1 / own_chances)
        parts.append(
            replace(_swept(problem, q_factors, is_fresh, chunk, start, agents, spread, tried), previous=previous)
        )
    dataset = joined(parts)
    weight = (
        with_width(torch.cat(weights), dataset.q_factors.shape[2])
        if weights
        else torch.ones_like(dataset.q_factors, dtype=torch.float32)
    )
    # Where only some agents were swept, most pairs would gain what one of the two gains alone.
    if problem.control_ranges is None and 1 < problem.team_size == agents and not shared_cost:
        dataset, weight = _with_joint_moves(counting, dataset, weight, agents)
    return Improved(dataset, weight * ~dataset.q_factors.isinf(), counting.count)


def _start(problem: Problem, q_factors: QFactors, state: State, previous: Tensor) -> Tensor:
    """The controls [states, agents] from which to sweep."""
    is_large = problem.team_size > _LARGE_TEAM and problem.max_controls <= _FEW_CONTROLS
    if not is_large or problem.control_ranges is not None:
        return previous
    starts = [previous, typed(problem, problem.base_policy(state))]
    return best_start(q_factors, starts, problem.allowed(state), feasibility(problem, state))


def _with_joint_moves(counting: Counting, swept: Dataset, weights: Tensor, agents: int) -> tuple[Dataset, Tensor]:
    """Where a joint move beats the sweep's result, sweep again from there, which settles who takes part.

    A few states go first, and the others follow only if those gained enough. The second sweep tries every control.
    """
    problem, count, usual = counting.estimator.problem, len(swept), float(swept.advantages.mean())
    controls, q_factors, first = (
        swept.controls.clone(),
        swept.q_factors.clone(),
        max(count // _PILOT_PARTS, min(count, 8)),
    )
    size = counting.estimator.states_at_once(agents * problem.max_controls)
    for start in (0, *range(first, count, size)):
        part = slice(start, start + size if start else first)

        def q_factors_at(rows: Tensor, start: int = start) -> QFactors:
            return counting.at(start + rows)

        proposal, gains = better_jointly(problem, q_factors_at, take(swept.states, part), controls[part], agents)
        if not start and float(gains.mean()) <= _WORTH_JOINING * usual:
            return swept, weights
        if len(rows := (gains > _CLEAR_GAIN * usual).nonzero()[:, 0]):
            state = take(swept.states, start + rows)
            again = _swept(problem, *counting.for_sweep(start + rows), state, proposal[rows], agents)
            weights = weights.index_fill(0, start + rows, 1)
            controls[start + rows] = again.controls
            q_factors[start + rows] = with_width(again.q_factors, q_factors.shape[2], torch.inf).to(q_factors)
    return replace(swept, controls=controls, q_factors=q_factors), weights


def _swept_past(shared: SharedCost, counting: Counting, part: slice, previous: Tensor, agents: int) -> Dataset:
    """No agent gains enough alone to pay for all, so a sweep that counted the cost would never leave the idle team.

    Joint moves do not replace this, since it may take more than a pair of agents to repay the cost.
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
    # One call, so that all three meet the same noise.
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
    tried: Tensor | None = None,
) -> Dataset:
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
    allowed, controls = problem.allowed(state), previous
    if tried is not None:
        allowed = allowed & with_width(tried, allowed.shape[2])
    if order is None:
        improvement = sweep(q_factors, controls, allowed, feasible=feasible, fresh_noise=fresh_noise)
        return Dataset(state, previous, improvement.controls, torch.stack(improvement.q_factors, 1))
    improvement = sweep_in_order(
        q_factors, controls, allowed, order, groups=groups, feasible=feasible, fresh_noise=fresh_noise
    )
    tables = torch.stack(improvement.q_factors, 1)
    table = tables.new_full(allowed.shape, torch.inf).scatter(1, order[:, :agents, None].expand_as(tables), tables)
    return Dataset(state, previous, improvement.controls, table)
