"""Add a memory to any problem whose `things` or `features` show only part of its state."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from approx_mapi.contract.adapter import (
    Adapter,
    Traits,
    for_branching,
    reader_of,
    stepper_of,
    traits_of,
    without_copies,
)
from approx_mapi.contract.extension import ExtendedReader, SameTeam
from approx_mapi.contract.memory import Memory
from approx_mapi.contract.problem import Entities, Policy, Problem, Views, on_cpu
from approx_mapi.contract.reader import Reader
from approx_mapi.contract.states import State, checked_field, checked_state
from approx_mapi.contract.stepper import Stepper
from approx_mapi.contract.things import Things
from approx_mapi.errors import MapiError
from approx_mapi.features.shown import FEATURES, WHOLE, shown_by, taken_by
from approx_mapi.runtime.copies import altered

_FIELD, _ATTRIBUTE, _AGENTS = "episode_memory", "(memory)", "(agents)"


def with_memory(problem: Problem) -> Problem:
    """Return `problem` with states that carry a memory of their episode."""
    reader = reader_of(problem)
    return problem if reader.remembers else reader.with_memory() or Remembering(problem)


class _Recalling(NamedTuple):
    """A state and its memory, for a state that is not of the inner problem's record type, as in an export."""

    stage: Tensor
    original: State
    episode_memory: Tensor


class Remembering(SameTeam):
    """A problem whose state has an extra field [batch, numbers]: the current observation, then a `Memory` of the past.

    It has the inner problem's things and features, with each row extended by its history. The full state stays hidden.
    """

    def __init__(self, inner: Problem) -> None:
        super().__init__(inner, (_FIELD,))
        self.horizon, self.average = inner.horizon, inner.average
        if not (shown := shown_by(on_cpu(inner), inner.example())):
            raise MapiError(
                "network.memory: the networks see this problem's whole state, so the past adds nothing. "
                "Let `things` or `features` say what a policy may see"
            )
        self.shapes = {name: values.shape[1:] for name, values in shown.items()}
        outputs = taken_by(inner, torch.zeros(1, self.team_size, device="cpu")).numel()
        self.memory = Memory(1, sum(shape.numel() for shape in self.shapes.values()), outputs).to(self.device)

    def extend(self, state: State, last: tuple[State, Tensor] | None = None) -> State:
        """Add the memory field to an inner `state`. `last` is the previous state and its controls, if any."""
        return self.record(*state, self._remembered(state, None if last is None else self.trace(*last)))

    def recalling(self, state: State, trace: Tensor | None) -> State:
        """Attach a memory to any `state` that the inner problem accepts, given its `trace` [batch, numbers]."""
        return _Recalling(state.stage, state, self._remembered(state, trace))

    def trace(self, state: State, controls: Tensor) -> Tensor:
        """Return the trace [batch, numbers] that is passed to the next state after taking `controls` at `state`."""
        now, recalled = self._held(state)
        return self.memory.trace(recalled, now[:, None], taken_by(self, controls).flatten(1)[:, None])

    def _remembered(self, state: State, trace: Tensor | None) -> Tensor:
        """Compute the memory field. Without a `trace`, `state` is the first of its episode."""
        shown = shown_by(self.inner, state)
        now = torch.cat([shown[name].flatten(1) for name in self.shapes], 1)
        trace = now.new_zeros(len(now), self.memory.trace_size) if trace is None else trace
        return torch.cat([now, self.memory.recalled(trace, now[:, None])], 1)

    def original(self, state: State) -> State:
        if isinstance(state, _Recalling):
            return state.original
        if _FIELD not in state._fields:
            raise MapiError("this policy has a memory, and these states have none: use policy.problem for them")
        return super().original(state)

    def step(self, state: State, controls: Tensor, noise: Tensor) -> tuple[State, Tensor]:
        following, cost = self.inner.step(self.original(state), controls, noise)
        return self.extend(following, (state, controls)), cost

    def things(self, state: State) -> Mapping[str, Things]:
        things, (seen, taken) = dict(super().things(state)), self._past(state)
        if taken.shape[2]:
            agents = next((name for name, kind in things.items() if kind.agents), _AGENTS)
            things.setdefault(agents, Things(agents=True))
            seen[agents] = torch.cat([seen[agents], taken], 2) if agents in seen else taken
        if WHOLE in seen:
            things[WHOLE] = Things()
        for name in things.keys() & seen.keys():
            kind = things[name] = copy.copy(things[name])
            rows = next(iter(kind.attributes.values())).shape[1:3] if kind.is_grid else seen[name].shape[1:2]
            kind.attributes = {**kind.attributes, _ATTRIBUTE: seen[name].unflatten(1, rows)}
        return things

    def features(self, state: State) -> Tensor | Views:
        features = super().features(state)
        if not self.defines("features"):
            return features
        (seen, taken), rows = self._past(state), features.rows if isinstance(features, Views) else features
        if rows.dim() == 2:
            taken = taken.flatten(1)
        elif rows.dim() == 4:  # each control's row gets the history of that control
            taken = taken.unflatten(2, (-1, rows.shape[2])).transpose(2, 3)
        rows = torch.cat([rows.float(), seen[FEATURES], taken], -1)
        return features._replace(rows=rows) if isinstance(features, Views) else rows

    def value_features(self, state: State) -> Tensor | Entities:
        """Use the default value features: the cost-to-go depends on the memory, which the problem's own ones lack."""
        return Problem.value_features(self, state)

    def defines(self, method: str) -> bool:
        return method != "value_features" and super().defines(method)

    def state_from(self, /, **fields: Any) -> State:
        """Build states from `fields`. States without a memory field are treated as the first of their episodes."""
        held, state = fields.pop(_FIELD, None), self.inner.state_from(**fields)
        if held is None:
            return self.extend(state)
        return checked_state(self.record(*state, checked_field(_FIELD, held, self.example()[-1]).to(self.device)))

    def _held(self, state: State) -> tuple[Tensor, Tensor]:
        """Split the memory field into the current observation and the recalled past."""
        return state[-1][:, : self.memory.columns], state[-1][:, self.memory.columns :]

    def _past(self, state: State) -> tuple[dict[str, Tensor], Tensor]:
        """Return the history of each observation [batch, ..., numbers] and the controls [batch, agents, numbers]."""
        seen, taken = (part[:, 0].transpose(1, 2) for part in self.memory.parts(self._held(state)[1][:, None]))
        parts = zip(self.shapes.items(), seen.split([shape.numel() for shape in self.shapes.values()], 1), strict=True)
        taken = taken.unflatten(1, (self.team_size, self.memory.outputs // self.team_size))
        return {name: _by_rate(part.unflatten(1, shape)) for (name, shape), part in parts}, _by_rate(taken)

    def _around(self, inner: Problem) -> "Remembering":
        return self if inner is self.inner else Remembering(inner)

    @property
    def _traits(self) -> Traits:
        return traits_of(self.inner)

    def _reader(self) -> Reader:
        return _RememberingReader(self)

    def _stepper(self) -> Stepper:
        inner = stepper_of(self.inner)
        return Stepper(self) if inner.is_model else _RememberingStepper(self, inner)

    def _users(self) -> Any:
        return self.inner._users() if isinstance(self.inner, Adapter) else self.inner

    def _as_policy(self, policy: Callable[[Any], Any]) -> Policy:
        inner = self.inner._as_policy(policy) if isinstance(self.inner, Adapter) else policy
        return lambda state: inner(self.original(state))

    def _for_branching(self) -> Problem:
        return self._around(for_branching(self.inner))

    def _without_copies(self, is_timed: bool) -> tuple[Problem, str | None]:
        inner, obstacle = without_copies(self.inner, is_timed)
        return self._around(inner), obstacle


def _by_rate(past: Tensor) -> Tensor:
    """Flatten [..., numbers, 4] to [..., 4 * numbers], with the last stage's entries before the running means."""
    return past.transpose(-1, -2).flatten(-2)


class _RememberingReader(ExtendedReader):
    problem: Remembering
    remembers = True

    def leaves(self, state: State) -> Mapping[str, Tensor]:
        return self.inner.leaves(self.problem.original(state))

    def with_leaves(self, state: State, leaves: Mapping[str, Tensor]) -> State | None:
        inner = self.inner.with_leaves(self.problem.original(state), leaves)
        return inner and self.problem.record(*inner, state[-1])

    def read_ahead(self, state: State) -> bool:
        return self.inner.read_ahead(self.problem.original(state))

    def options(self, state: State) -> Things | None:
        return self.inner.options(self.problem.original(state))

    def batch_of_one(self, state: Any, stage: int | None = None) -> State:
        return self.problem.extend(self.inner.batch_of_one(state, stage))

    def continued(self, state: State, last: tuple[State, Tensor] | None) -> State:
        return state if last is None else self.problem.extend(self.problem.original(state), last)

    @property
    def is_restorable(self) -> bool:
        return self.inner.is_restorable

    def restored(self, fields: Mapping[str, Tensor]) -> State | None:
        inner = self.inner.restored({name: values for name, values in fields.items() if name != _FIELD})
        return inner and self.problem.record(*inner, fields[_FIELD].to(self.problem.device))

    def with_schema(self, schema: Any) -> Problem:
        return self.problem._around(self.inner.with_schema(schema))


class _RememberingStepper(Stepper):
    """A stepper that updates the memory. It offers no `player`, which would skip the stages to be remembered."""

    def __init__(self, problem: Remembering, inner: Stepper) -> None:
        problem.example()  # cache the example now, so that it is not taken from a live world
        super().__init__(altered(problem, inner=inner.problem, noise_size=inner.problem.noise_size))
        self.inner, self.at_once, self.owner = inner, inner.at_once, problem

    @property
    def surprises(self) -> int:  # type: ignore[override]
        return self.inner.surprises

    def remembered(self, state: State) -> State:
        return self.owner.record(*self.inner.remembered(self.owner.original(state)), state[-1])

    def copied(self, state: State) -> State:
        return self.owner.record(*self.inner.copied(self.owner.original(state)), state[-1])
