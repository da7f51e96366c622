"""Wrappers that add fields to the state of another problem."""

from collections import namedtuple
from collections.abc import Iterable, Mapping
from functools import cache
from typing import TYPE_CHECKING, Any

from torch import Tensor

from approx_mapi.contract.adapter import Adapter, Traits, reader_of, traits_of
from approx_mapi.contract.problem import Entities, Enumeration, Problem, Views
from approx_mapi.contract.reader import Reader
from approx_mapi.contract.states import State, fields_of
from approx_mapi.contract.things import Leaf, Things
from approx_mapi.errors import MapiError
from approx_mapi.runtime.copies import altered, notes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@cache
def _record(fields: tuple[str, ...]) -> Any:
    return namedtuple("State", fields)


class Extension(Adapter):
    """A problem whose state has the fields of the `inner` problem, followed by the `added` fields."""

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
        """Return the start state that corresponds to the inner problem's `state`."""
        raise NotImplementedError

    def original(self, state: State) -> State:
        """Return the inner problem's part of `state`."""
        return self.inner_record(*state[: len(self.inner_record._fields)])

    def initial(self, batch: int) -> State:
        return self.extend(self.inner.initial(batch))

    def enumeration(self) -> Enumeration:
        inner = self.inner.enumeration()
        return inner._replace(starts=self.extend(inner.starts))

    @property
    def _traits(self) -> Traits:
        """An extension can branch. An uncopyable simulator does so by replay; an environment needs `for_branching`."""
        inner = traits_of(self.inner)
        return Traits(inner.library, inner.library == "torch", inner.workers)

    def _reader(self) -> Reader:
        return ExtendedReader(self)

    def validate(self, state: State) -> None:
        self.inner.validate(self.original(state))

    def draw(self, state: State, axes: "Axes") -> None:
        self.inner.draw(self.original(state), axes)


class ExtendedReader(Reader):
    problem: Extension

    def __init__(self, problem: Extension) -> None:
        super().__init__(problem)
        self.inner, self.added = reader_of(problem.inner), problem._added
        self.shows_at_end = "state" if self.inner.shows_at_end == "state" else None

    def leaves(self, state: State) -> Mapping[str, Tensor]:
        inner, own = self.inner.leaves(self.problem.original(state)), super().leaves(state)
        added = [name for name in own if name in self.added or (name == "stage" and name not in inner)]
        return {**inner, **{name: own[name] for name in added}}

    def leaf_types(self) -> Mapping[str, Leaf]:
        return {**super().leaf_types(), **self.inner.leaf_types()}

    def with_leaves(self, state: State, leaves: Mapping[str, Tensor]) -> State | None:
        return None if traits_of(self.problem).library == "python" else super().with_leaves(state, leaves)

    def at_end(self, state: State) -> Iterable[Any]:
        return self.inner.at_end(self.problem.original(state))

    def unseen(self) -> Mapping[str, str]:
        return self.inner.unseen()

    def batch_of_one(self, state: Any, stage: int | None = None) -> State:
        """Make a batch from one state of either this problem or the inner one."""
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
        Extension.__init__(rebuilt, inner, self.added)
        return rebuilt


class SameTeam(Extension):
    """An extension that keeps the inner problem's controls and discount, and delegates the optional methods to it."""

    def __init__(self, inner: Problem, added: tuple[str, ...]) -> None:
        super().__init__(inner, added)
        self.discount, self.control_ranges = inner.discount, inner.control_ranges
        if inner.control_ranges is None:
            self.control_counts = inner.control_counts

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
