"""Problems made from other problems."""

from collections import namedtuple
from collections.abc import Mapping
from functools import cache
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from approx_mapi.adapters.conversion import as_problem
from approx_mapi.config.validation import whole_number
from approx_mapi.contract.adapter import Adapter, Traits, reader_of, traits_of
from approx_mapi.contract.problem import Entities, Enumeration, Problem, Views
from approx_mapi.contract.reader import Reader
from approx_mapi.contract.stages import advance, ended
from approx_mapi.contract.states import State, batch_size, fields_of, require, select
from approx_mapi.contract.things import Leaf, Things
from approx_mapi.errors import MapiError
from approx_mapi.runtime.copies import altered, notes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@cache
def _record(fields: tuple[str, ...]) -> Any:
    return namedtuple("State", fields)


class _Extension(Adapter):
    """A problem whose state is another's with more fields, and that hands the rest on to it."""

    def __init__(self, inner: Problem, added: tuple[str, ...]) -> None:
        self.inner, self.inner_record = inner, type(inner.example())
        if clash := set(added) & set(self.inner_record._fields):
            raise MapiError(f"the state of {type(inner).__name__} already has a field '{clash.pop()}'")
        self._added = added
        self.record = _record(self.inner_record._fields + added)
        self.noise_size, self.nominal_noise = inner.noise_size, inner.nominal_noise
        self.maximize = inner.maximize
        self.device, notes(self).memory_mb, notes(self).example = inner.device, notes(inner).memory_mb, None

    def extend(self, state: State) -> State:
        """The start state that corresponds to the inner problem's `state`."""
        raise NotImplementedError

    def original(self, state: State) -> State:
        """The inner problem's part of `state`."""
        return self.inner_record(*state[: len(self.inner_record._fields)])

    def initial(self, batch: int) -> State:
        return self.extend(self.inner.initial(batch))

    def enumeration(self) -> Enumeration:
        inner = self.inner.enumeration()
        return inner._replace(starts=self.extend(inner.starts))

    @property
    def _traits(self) -> Traits:
        inner = traits_of(self.inner)
        return Traits(inner.library, inner.library == "torch", inner.workers)

    def _reader(self) -> Reader:
        return _ExtendedReader(self)

    def validate(self, state: State) -> None:
        self.inner.validate(self.original(state))

    def draw(self, state: State, axes: "Axes") -> None:
        self.inner.draw(self.original(state), axes)


class _ExtendedReader(Reader):
    problem: _Extension

    def __init__(self, problem: _Extension) -> None:
        super().__init__(problem)
        self.inner, self.added = reader_of(problem.inner), problem._added

    def leaves(self, state: State) -> Mapping[str, Tensor]:
        inner, own = self.inner.leaves(self.problem.original(state)), super().leaves(state)
        added = [name for name in own if name in self.added or (name == "stage" and name not in inner)]
        return {**inner, **{name: own[name] for name in added}}

    def leaf_types(self) -> Mapping[str, Leaf]:
        return {**super().leaf_types(), **self.inner.leaf_types()}

    def with_leaves(self, state: State, leaves: Mapping[str, Tensor]) -> State | None:
        return None if traits_of(self.problem).library == "python" else super().with_leaves(state, leaves)

    def unseen(self) -> Mapping[str, str]:
        return self.inner.unseen()

    def batch_of_one(self, state: Any, stage: int | None = None) -> State:
        """A state of this problem, or of the inner one."""
        problem = self.problem
        if self.added[-1] in (fields_of(state) or ()):
            return super().batch_of_one(state, stage)
        extended = problem.extend(self.inner.batch_of_one(state, None if problem.inner.horizon is None else stage))
        if problem.horizon is None:
            return extended
        if stage is None:
            raise MapiError("stage: a problem with a horizon needs the state's stage")
        return extended._replace(stage=extended.stage + stage)

    @property
    def schema(self) -> Any:
        return self.inner.schema

    def with_schema(self, schema: Any) -> Problem:
        if (inner := self.inner.with_schema(schema)) is self.problem.inner:
            return self.problem
        rebuilt = altered(self.problem)
        _Extension.__init__(rebuilt, inner, self.added)
        return rebuilt


class FiniteHorizon(_Extension):
    """`inner`, ended after `horizon` stages at its `terminal_cost`. The state gains `stage`.

    The objective is the total over those stages, also where `inner`'s is a long-run average.
    """

    horizon: int

    def __new__(cls, inner: Any = None, horizon: int = 0) -> Any:
        """A simulator's states have a stage already."""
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
        self.discount, self.horizon = inner.discount, whole_number("horizon", horizon, 1)
        self.control_ranges = inner.control_ranges
        if inner.control_ranges is None:
            self.control_counts = inner.control_counts

    def extend(self, state: State) -> State:
        return self.record(*state, state[0].new_zeros(batch_size(state), dtype=torch.long))

    def step(self, state: State, controls: Tensor, noise: Tensor) -> tuple[State, Tensor]:
        following, cost = self.inner.step(self.original(state), controls, noise)
        return self.record(*following, state.stage + 1), cost

    def terminal(self, state: State) -> Tensor:
        return self.inner.terminal(self.original(state))

    def terminal_cost(self, state: State) -> Tensor:
        return self.inner.terminal_cost(self.original(state))

    def allowed(self, state: State) -> Tensor:
        return self.inner.allowed(self.original(state))

    def feasible(self, state: State, controls: Tensor) -> Tensor:
        return self.inner.feasible(self.original(state), controls)

    def base_policy(self, state: State) -> Tensor:
        return self.inner.base_policy(self.original(state))

    def base_control(self, state: State, earlier: Tensor) -> Tensor:
        return self.inner.base_control(self.original(state), earlier)

    def things(self, state: State) -> Mapping[str, Things]:
        return self.inner.things(self.original(state))

    def features(self, state: State) -> Tensor | Views:
        return self.inner.features(self.original(state))

    def value_features(self, state: State) -> Tensor | Entities:
        return self.inner.value_features(self.original(state))

    def agent_order(self, state: State) -> Tensor:
        return self.inner.agent_order(self.original(state))

    def defines(self, method: str) -> bool:
        return self.inner.defines(method)


class Unfolded(_Extension):
    """The paper's one-agent-at-a-time problem: one decision maker takes each agent's turn in order.

    The state gains `chosen` [batch, agents], the controls so far, and `turn` [batch]. Each turn is
    discounted by the m-th root of the discount, and costs are scaled to match, so every policy
    costs what it does in the original.
    """

    def __init__(self, inner: Any) -> None:
        inner = as_problem(inner)
        if inner.control_ranges is not None or inner.defines("feasible") or inner.defines("options"):
            raise MapiError(
                "Unfolded needs control_counts and no feasible; Rollout and train take the problem as it is"
            )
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
        # Rows in mid-stage are stepped too, and thrown away, so they need controls that are allowed.
        joint = chosen.where((last & live)[:, None], self.inner.allowed(original).int().argmax(2))
        following, cost = advance(self.inner, original, joint, noise)
        moved = select(last, self.extend(following), state._replace(chosen=chosen, turn=state.turn + 1))
        cost = cost * (last & live) * (agents if self.average else self.discount ** (1 - agents))
        return select(live, moved, state), -cost if self.maximize else cost  # a step returns rewards again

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
        """Ended rows may be stepped here, but the inner problem is not defined at its horizon."""
        original = self.original(state)
        if self.inner.horizon is None:
            return original
        return original._replace(stage=original.stage.clamp(max=self.inner.horizon - 1))
