"""Wrappers that transform one problem into another."""

from typing import Any

import torch
from torch import Tensor

from approx_mapi.adapters.conversion import as_problem
from approx_mapi.config.validation import whole_number
from approx_mapi.contract.adapter import for_branching, traits_of
from approx_mapi.contract.extension import Extension, SameTeam
from approx_mapi.contract.stages import advance, ended
from approx_mapi.contract.states import State, batch_size, require, select
from approx_mapi.errors import MapiError
from approx_mapi.runtime.copies import altered


class FiniteHorizon(SameTeam):
    """The problem `inner`, ended after `horizon` stages with its `terminal_cost`. The state gains a field `stage`.

    The objective is the total cost of those stages, even if that of `inner` is a long-run average.
    """

    horizon: int

    def __new__(cls, inner: Any = None, horizon: int = 0) -> Any:
        """For a simulator, whose batched states already have a `stage`, return a copy with the horizon set."""
        problem = None if inner is None else as_problem(inner)
        if problem is not None and traits_of(problem).keeps_time:
            raise MapiError("horizon: an Environment's episodes end by themselves; wrap it in a TimeLimit")
        if problem is not None and traits_of(problem).library == "python" and problem.horizon is None:
            return altered(problem, horizon=whole_number("horizon", horizon, 1), average=False)
        return super().__new__(cls)

    def __init__(self, inner: Any, horizon: int) -> None:
        inner = as_problem(inner)
        if inner.horizon is not None:
            raise MapiError(f"horizon: {type(inner).__name__} has a horizon of its own; set that one")
        super().__init__(inner, ("stage",))
        self.horizon = whole_number("horizon", horizon, 1)

    def extend(self, state: State) -> State:
        return self.record(*state, state[0].new_zeros(batch_size(state), dtype=torch.long))

    def step(self, state: State, controls: Tensor, noise: Tensor) -> tuple[State, Tensor]:
        following, cost = self.inner.step(self.original(state), controls, noise)
        return self.record(*following, state.stage + 1), cost


class Unfolded(Extension):
    """The paper's one-agent-at-a-time problem, in which a single decision maker chooses each agent's control in turn.

    The state gains `chosen` [batch, agents], the controls chosen so far, and `turn` [batch]. With m agents, each turn
    is discounted by the m-th root of the discount, and costs are scaled to match, so every policy has the same cost
    as in the original problem.
    """

    def __init__(self, inner: Any) -> None:
        inner = as_problem(inner)
        if inner.control_ranges is not None or inner.defines("feasible") or inner.defines("options"):
            raise MapiError(
                "Unfolded needs control_counts, and neither options nor feasible; "
                "Rollout and train take the problem as it is"
            )
        if traits_of(inner).keeps_time:  # each turn steps the same state, which a live environment cannot do
            inner = for_branching(inner)
        super().__init__(inner, ("chosen", "turn"))
        self.average = inner.average
        self.control_counts = (inner.max_controls,)
        self.discount = inner.discount ** (1 / inner.team_size)

    def extend(self, state: State) -> State:
        chosen = state[0].new_zeros(batch_size(state), self.inner.team_size, dtype=torch.long)
        return self.record(*state, chosen, chosen[:, 0].clone())

    def step(self, state: State, controls: Tensor, noise: Tensor) -> tuple[State, Tensor]:
        agents, original, live = self.inner.team_size, self._within_horizon(state), ~self.terminal(state)
        chosen = state.chosen.scatter(1, state.turn[:, None], controls.long())
        last = state.turn == agents - 1
        # Rows in mid-stage are stepped too, and their results discarded, so they also need allowed controls.
        joint = chosen.where((last & live)[:, None], self.inner.allowed(original).int().argmax(2))
        following, cost = advance(self.inner, original, joint, noise)
        moved = select(last, self.extend(following), state._replace(chosen=chosen, turn=state.turn + 1))
        cost = cost * (last & live) * (agents if self.average else self.discount ** (1 - agents))
        return select(live, moved, state), -cost if self.maximize else cost  # `advance` negated the rewards

    def terminal(self, state: State) -> Tensor:
        return ended(self.inner, self.original(state))

    def allowed(self, state: State) -> Tensor:
        index = state.turn[:, None, None].expand(-1, 1, self.max_controls)
        return self.inner.allowed(self._within_horizon(state)).gather(1, index)

    def base_policy(self, state: State) -> Tensor:
        original = self._within_horizon(state)
        if self.inner.defines("base_control"):
            turns = range(self.inner.team_size)
            controls = torch.stack([self.inner.base_control(original, state.chosen[:, :i]) for i in turns], 1)
        else:
            controls = self.inner.base_policy(original)
        return controls.gather(1, state.turn[:, None])

    def validate(self, state: State) -> None:
        super().validate(state)
        require("turn", (state.turn >= 0) & (state.turn < self.inner.team_size), "names no agent")

    def defines(self, method: str) -> bool:
        return self.inner.defines(method) if method == "draw" else super().defines(method)

    def _within_horizon(self, state: State) -> State:
        """Return the inner state with `stage` clamped: ended rows are stepped too, but are undefined at the horizon."""
        original = self.original(state)
        if self.inner.horizon is None:
            return original
        return original._replace(stage=original.stage.clamp(max=self.inner.horizon - 1))
