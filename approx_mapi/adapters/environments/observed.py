"""What all environments have in common as problems: the networks see their observations, and nothing else."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from torch import Tensor

from approx_mapi.adapters.environments.points import find_planes
from approx_mapi.contract.problem import Policy, Problem, Views
from approx_mapi.contract.states import State
from approx_mapi.errors import MapiError
from approx_mapi.runtime.copies import altered, notes

if TYPE_CHECKING:
    from approx_mapi.adapters.environments.protocols import Layout


class Observed(NamedTuple):
    stage: Tensor  # [batch]
    observation: Tensor  # [batch, numbers]
    allowed: Tensor  # [batch, agents, controls]
    done: Tensor  # [batch]: terminated or truncated
    truncated: Tensor  # [batch]: truncated alone
    source: Any  # the worlds behind the observations: live environments, copies, or packed states


class ObservedProblem(Problem):
    """Its states are `Observed`, and each number of an action is an agent."""

    maximize, noise_size, _is_environment = True, 2, True

    def __init__(
        self, layout: "Layout", base_policy: Callable[[Any], Any] | None, discount: float | None, is_masked: bool
    ) -> None:
        from approx_mapi.adapters.environments.observation_rows import ObservationRows

        if base_policy is not None and not callable(base_policy):
            raise MapiError(f"base_policy must be a function of the observation; got {base_policy!r:.60}")
        self.discount, self._base_policy = 1.0 if discount is None else discount, base_policy
        self._layout, self._is_masked = layout, is_masked
        self.control_ranges, self.control_counts = layout.actions.ranges, layout.actions.counts.tolist()
        self._rows, self._found = ObservationRows(layout), dict[str, Any]()
        self._network_outputs = int(self._rows.slots.max()) + 1
        self._origin = np.zeros(layout.size)

    @abstractmethod
    def _base_controls(self, state: State) -> Tensor:
        """The controls [batch, agents] of the user's heuristic."""

    @abstractmethod
    def _act(self, policy: Policy, observation: Any, info: Any) -> Any:
        """The environment's own action that `policy` takes on what the environment has returned."""

    def _take_origin(self, origin: np.ndarray) -> None:
        """`origin` [numbers] is taken off every observation."""
        self._origin = origin

    def terminal(self, state: State) -> Tensor:
        return state.done

    def allowed(self, state: State) -> Tensor:
        return state.allowed

    def base_policy(self, state: State) -> Tensor:
        return super().base_policy(state) if self._base_policy is None else self._base_controls(state)

    def features(self, state: State) -> Views:
        return self._rows.views(state.observation)

    def value_features(self, state: State) -> Tensor:
        return self._rows.of_observers(state.observation)

    def defines(self, method: str) -> bool:
        own = {"base_policy": self._base_policy is not None, "allowed": self._is_masked}
        return own.get(method, super().defines(method))

    def _leaves(self, state: State) -> Mapping[str, Tensor]:
        return self._rows.leaves(state.observation)

    def _with_leaves(self, state: State, leaves: Mapping[str, Tensor]) -> State | None:
        return None

    def _description(self) -> list[str]:
        layout, kinds = self._layout, {it.kind for it in self._layout.observers}
        notes = [f"The networks see {it.name('observation')}: {it.space}." for it in layout.parts]
        notes.append(f"Each number of an action is an agent; there are {self.team_size}.")
        if len(layout.observers) > len(kinds):
            notes.append("Observers with equal spaces share their weights.")
        if layout.actions.is_real.any() and self.control_ranges is None:
            notes.append("Beside whole actions, real ones take evenly spaced values.")
        return notes + ["Actions keep to the environment's mask."] * self._is_masked

    def _state_schema(self) -> Any:
        parts = {it.name("observation"): it.size for it in self._layout.parts}
        actions = {it.name("action"): it.size for it in self._layout.actions.parts}
        return {"observed": parts | actions, "origin": self._origin.tolist(), "found": self._found}

    def _with_state_schema(self, state_schema: Any) -> Problem:
        if "observed" not in (state_schema or {}):
            raise MapiError("this policy was not trained on an Environment: load it with the problem that it had")
        stored, own = state_schema["observed"], self._state_schema()["observed"]
        if list(stored.items()) != list(own.items()):
            name = next((it for it in (*stored, *own) if stored.get(it) != own.get(it)), None)
            if name is None:
                raise MapiError(f"the spaces' keys were in another order in training: {', '.join(stored)}")
            raise MapiError(f"{name} had {stored.get(name, 'no')} numbers in training, and has {own.get(name, 'none')}")
        if state_schema == self._state_schema():
            return self
        from approx_mapi.adapters.environments.observation_rows import ObservationRows

        rows = ObservationRows(self._layout, **state_schema["found"]).to(self.device)
        notes(changed := altered(self, _found=state_schema["found"], _rows=rows)).example = None
        if state_schema["origin"] != self._origin.tolist():
            changed._take_origin(np.array(state_schema["origin"], float))
        return changed

    def _surveyed(self, states: State, following: State) -> Problem:
        from approx_mapi.adapters.environments.observation_rows import find_counts

        rows, later = (self._rows.plain(it.observation).flatten(0, 1).cpu() for it in (states, following))
        return self._with_state_schema(
            self._state_schema() | {"found": {"planes": find_planes(rows, later), "counts": find_counts(rows)}}
        )
