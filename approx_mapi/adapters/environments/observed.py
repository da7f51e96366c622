"""The base of all environment problems, in which the networks see only the observations."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from approx_mapi.adapters.environments.points import find_planes
from approx_mapi.contract.adapter import Adapter
from approx_mapi.contract.problem import Policy, Problem, Views
from approx_mapi.contract.reader import Reader
from approx_mapi.contract.states import State, batch_size
from approx_mapi.contract.things import Things
from approx_mapi.errors import MapiError
from approx_mapi.runtime.copies import altered, notes

if TYPE_CHECKING:
    from approx_mapi.adapters.environments.protocols import Layout


_PART_PREFIXES = "observation", "action"
_MAX_OBSERVERS = 1024
"""Each observer's row has a one-hot identity, so a state's features grow quadratically with the number of observers."""
_MAX_SURVEYED_COLUMNS = 1024
"""A wider observation is taken to be an image, and is not searched for points, counts, categories or grids."""


class Observed(NamedTuple):
    stage: Tensor  # [batch]
    observation: Tensor  # [batch, numbers], followed by what a `Memory` recalls
    allowed: Tensor  # [batch, agents, controls]
    done: Tensor  # [batch]: terminated or truncated
    truncated: Tensor  # [batch]: truncated but not terminated
    source: Any  # the worlds behind the observations: live environments, copies, or packed states


class ObservedProblem(Adapter):
    """A problem whose states are `Observed`, and in which each action component is an agent."""

    maximize, noise_size = True, 2
    _tells_truncation = _keeps_infos = False
    _memory: Any = None
    """The `Memory`, if a policy has asked for one."""
    _trained_masks: frozenset[bool] = frozenset()
    """The `Layout.masks` stored in the loaded checkpoint."""

    def __init__(
        self, layout: "Layout", base_policy: Callable[[Any], Any] | None, discount: float | None, is_masked: bool
    ) -> None:
        from approx_mapi.adapters.environments.observation_rows import ObservationRows

        if base_policy is not None and not callable(base_policy):
            raise MapiError(f"base_policy must be a function of the observation; got {base_policy!r:.60}")
        self.discount, self._base_policy = 1.0 if discount is None else discount, base_policy
        if len(layout.observers) > _MAX_OBSERVERS:
            raise MapiError(f"the environment has {len(layout.observers):,} agents; the limit is {_MAX_OBSERVERS:,}")
        self._layout, layout.masks = layout, frozenset({is_masked})
        self.control_ranges, self.control_counts = layout.actions.ranges, layout.actions.counts.tolist()
        self._rows, self._found = ObservationRows(layout), dict[str, Any]()
        self._outputs = int(self._rows.slots.max()) + 1
        self._origin = np.zeros(layout.size)

    @property
    def _masks(self) -> frozenset[bool]:
        return self._layout.masks | self._trained_masks

    @property
    def _is_masked(self) -> bool:
        return True in self._masks

    def initial(self, batch: int) -> State:
        return self._recalling(self._initial(batch))

    def step(self, state: State, controls: Tensor, noise: Tensor) -> tuple[State, Tensor]:
        following, rewards = self._step(state, controls, noise)
        return self._recalling(following, self._trace(state, controls)), rewards

    def _trace(self, state: State, controls: Tensor) -> Tensor | None:
        if (memory := self._memory) is None:
            return None
        return memory.trace(self._recalled(state), self._rows.plain(state.observation), memory.taken(controls))

    def _recalling(self, state: State, trace: Tensor | None = None) -> State:
        """Return `state` with the memory features appended. Without a `trace`, the state starts an episode."""
        if self._memory is None:
            return state
        numbers = state.observation[:, : self._layout.size]
        trace = numbers.new_zeros(numbers.shape[0], self._memory.trace_size) if trace is None else trace
        recalled = self._memory.recalled(trace, self._rows.plain(numbers))
        return state._replace(observation=torch.cat([numbers, recalled], 1))

    def _recalled(self, state: State) -> Tensor:
        if state.observation.shape[1] == self._layout.size:
            raise MapiError("this policy has a memory, and these states have none: use policy.problem for them")
        return state.observation[:, self._layout.size :]

    @abstractmethod
    def _initial(self, batch: int) -> State: ...

    @abstractmethod
    def _step(self, state: State, controls: Tensor, noise: Tensor) -> tuple[State, Tensor]: ...

    @abstractmethod
    def _base_controls(self, state: State) -> Tensor:
        """Return the controls [batch, agents] of the user's heuristic."""

    @abstractmethod
    def _act(self, policy: Policy, observation: Any, info: Any, env: Any = None) -> Any:
        """Return the action of `policy` for what the environment returned, in the form that its `step` takes."""

    @abstractmethod
    def _batch_of_one(self, state: Any, stage: int | None = None) -> State:
        """Return a batch of one state, from an observation or, for planning, from a world with its observation."""

    def _episode(self, env: Any) -> Any:
        """Return the object that tracks an episode of the user's own loop, with `env` as an attribute, or None."""
        return None

    def _within(self, state: State, episode: Any) -> State:
        """Return `state`, which comes from the user's own loop, as the next state of `episode`."""
        return state

    def _take_origin(self, origin: np.ndarray) -> None:
        """Set the `origin` [numbers] that is subtracted from every observation."""
        self._origin = origin

    def terminal(self, state: State) -> Tensor:
        return state.done

    def allowed(self, state: State) -> Tensor:
        return state.allowed

    def base_policy(self, state: State) -> Tensor:
        return super().base_policy(state) if self._base_policy is None else self._base_controls(state)

    def features(self, state: State) -> Views:
        return self._rows.views(self._observers(state))

    def value_features(self, state: State) -> Tensor:
        return self._observers(state)

    def _observers(self, state: State) -> Tensor:
        """Return the observers' features [batch, observers, features], including their memory."""
        rows = self._rows.of_observers(state.observation)
        if self._memory is None:
            return rows
        return torch.cat([rows, self._recalled(state).unflatten(1, (rows.shape[1], -1))], 2)

    def _with_past(self, kinds: dict[str, Things], state: State) -> dict[str, Things]:
        """Return the user's things at `state`, with the memory as one more kind of thing."""
        return kinds if self._memory is None else kinds | {"(memory)": Things(past=self._recalled(state)[:, None])}

    @staticmethod
    def _ways_to_see(has_things: bool) -> dict[str, bool]:
        """Return which feature methods count as defined. The user's things replace the flattened observation."""
        return {"things": has_things, "features": not has_things, "value_features": not has_things}

    def defines(self, method: str) -> bool:
        own = {"base_policy": self._base_policy is not None, "allowed": self._is_masked}
        return own.get(method, super().defines(method))

    def _reader(self) -> Reader:
        return _ObservationReader(self)


class _ObservationReader(Reader):
    problem: ObservedProblem
    episode: Any = None

    def __init__(self, problem: ObservedProblem) -> None:
        super().__init__(problem)
        self.layout, self.rows = problem._layout, problem._rows
        self.outputs, self.has_time_limits = problem._outputs, problem._tells_truncation
        self.remembers = problem._memory is not None
        self.shows_at_end = "info" if problem._keeps_infos else None

    def leaves(self, state: State) -> Mapping[str, Tensor]:
        return self.rows.leaves(state.observation)

    def with_leaves(self, state: State, leaves: Mapping[str, Tensor]) -> State | None:
        return None

    def truncated(self, state: State) -> Tensor:
        return state.truncated

    def at_end(self, state: State) -> Iterable[Any]:
        return (timestep.info for timestep in state.source.items)

    def unseen(self) -> Mapping[str, str]:
        reason = "is a {}, which is no numbers".format
        return {part.name("observation"): reason(type(part.space).__name__) for part in self.layout.unseen}

    def description(self) -> list[str]:
        problem, layout, kinds = self.problem, self.layout, {observer.kind for observer in self.layout.observers}
        lines = [f"The networks see {part.name('observation')}: {part.space}." for part in layout.parts]
        lines.append(f"Each number of an action is an agent; there are {problem.team_size}.")
        if layout.takes_turns:
            lines.append("A stage is one agent's turn. Agents with equal spaces act alike on like observations.")
        if len(layout.observers) > len(kinds):
            lines.append("Observers with equal spaces share their weights.")
        if layout.actions.is_real.any() and problem.control_ranges is None:
            lines.append("Beside discrete actions, continuous ones take evenly spaced values.")
        return lines + ["Actions keep to the environment's mask."] * problem._is_masked

    def batch_of_one(self, state: Any, stage: int | None = None) -> State:
        return self.problem._recalling(self.problem._batch_of_one(state, stage))

    def action(self, policy: Policy, observation: Any, info: Any) -> Any:
        return self.problem._act(policy, observation, info, self.episode and self.episode.env)

    def begin(self, env: Any) -> None:
        self.episode = self.problem._episode(env)

    def with_memory(self) -> Problem:
        from approx_mapi.adapters.environments.memory import ObserverMemory

        memory = ObserverMemory(self.rows, self.problem.control_ranges is not None).to(self.problem.device)
        notes(changed := altered(self.problem, _memory=memory)).example = None
        return changed

    def continued(self, state: State, last: tuple[State, Tensor] | None) -> State:
        if last and self.remembers and batch_size(last[0]) != batch_size(state):
            raise MapiError("a policy with a memory follows one batch of episodes: call policy.reset() before another")
        state = state if self.episode is None else self.problem._within(state, self.episode)
        return self.problem._recalling(state, None if last is None else self.problem._trace(*last))

    @property
    def schema(self) -> Any:
        from approx_mapi.adapters.environments.fit import described_spaces

        parts = {part.name("observation"): part.size for part in self.layout.parts}
        actions = {part.name("action"): part.size for part in self.layout.actions.parts}
        return {
            "observed": parts | actions,
            "origin": self.problem._origin.tolist(),
            "found": self.problem._found,
            "spaces": described_spaces(self.layout),
            "masks": sorted(self.problem._masks),
            "has_things": self.problem.defines("things"),
        }

    def with_schema(self, schema: Any) -> Problem:
        if "observed" not in (schema or {}):
            raise MapiError("this policy was not trained on an Environment: load it with the problem that it had")
        from approx_mapi.adapters.environments.fit import require_like_spaces

        spaces, masks, current = schema.get("spaces", {}), frozenset(schema.get("masks", ())), self.schema
        if schema.get("has_things", False) != current["has_things"]:
            raise MapiError("things: give the Environment the same as in training, or none if it had none")
        schema = self._for_this_team(schema)
        stored, own = schema["observed"], current["observed"]
        if list(stored.items()) != list(own.items()):
            name = next((name for name in (*stored, *own) if stored.get(name) != own.get(name)), None)
            if name is None:
                raise MapiError(f"the spaces' keys were in another order in training: {', '.join(stored)}")
            raise MapiError(f"{name} had {stored.get(name, 'no')} numbers in training, and has {own.get(name, 'none')}")
        require_like_spaces(spaces, current["spaces"])
        if masks <= self.problem._masks and all(schema[key] == current[key] for key in ("origin", "found")):
            return self.problem
        from approx_mapi.adapters.environments.observation_rows import ObservationRows

        rows = ObservationRows(self.layout, **schema["found"]).to(self.problem.device)
        notes(changed := altered(self.problem, _found=schema["found"], _rows=rows, _trained_masks=masks)).example = None
        if schema["origin"] != current["origin"]:
            changed._take_origin(np.array(schema["origin"], float))
        return changed

    def _for_this_team(self, schema: Any) -> Any:
        """Adapt the `schema` of a team of identical observers to this problem's team size, if nothing else differs."""
        own, count = self.schema, len(self.layout.observers)
        if not self.layout.has_like_observers or schema["observed"].keys() == own["observed"].keys():
            return schema
        numbers = self.layout.size // count  # per observer, including its presence flag
        trained, rest = divmod(len(schema["origin"]), numbers)

        def sizes(parts: Mapping[str, int], team: int) -> list[list[int]]:
            """Return the part sizes of the first observer's observation and action, where all observers repeat them."""
            groups = ([size for name, size in parts.items() if name.startswith(word)] for word in _PART_PREFIXES)
            return [group[: len(group) // team] for group in groups if group == group[: len(group) // team] * team]

        if rest or not trained or sizes(schema["observed"], trained) != sizes(own["observed"], count):
            return schema
        origin = schema["origin"][: numbers - 1] * count + [0.0] * count
        return own | {"origin": origin, "found": {"team": trained} | schema["found"]}

    def surveyed(self, states: State, following: State) -> Problem:
        from approx_mapi.adapters.environments.grids import find_grids
        from approx_mapi.adapters.environments.observation_rows import find_counts

        if self.rows.source.shape[1] > _MAX_SURVEYED_COLUMNS:
            return self.problem
        rows, later = (self.rows.plain(state.observation).flatten(0, 1).cpu() for state in (states, following))
        found = {"planes": find_planes(rows, later), "counts": find_counts(rows), "levels": self.rows.find_levels(rows)}
        found["grids"] = find_grids(self.layout.parts, self.rows.source.amax(0).tolist(), rows)
        return self.with_schema(self.schema | {"found": found})
