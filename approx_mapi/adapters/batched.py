"""A `Simulator` as a `Problem`."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from approx_mapi.adapters import columns, trials
from approx_mapi.adapters.calls import QUESTIONS, Rows, taken
from approx_mapi.adapters.driver import Driver
from approx_mapi.adapters.objects import Objects
from approx_mapi.adapters.simulator import Simulator
from approx_mapi.core import generators
from approx_mapi.core.copies import altered, notes
from approx_mapi.core.intake import plain_attributes, require_spelling
from approx_mapi.core.problem import Policy, Problem
from approx_mapi.core.states import as_tensor, checked_field, checked_state, take
from approx_mapi.core.things import Things
from approx_mapi.errors import MapiError, blaming

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FORMER_FIELDS = {"done", "allowed", "base", "features"}


class BatchedState(NamedTuple):
    stage: Tensor  # [batch]
    values: Any  # float64 [batch, ...] if states are numbers, and else their `Objects`
    done: Tensor  # [batch]


class Batched(Problem):
    """A `Simulator` as a `Problem`. It calls a method only for the states at which the engine needs it."""

    def __init__(self, simulator: Simulator) -> None:
        if not isinstance(simulator, Simulator):
            raise MapiError(f"Batched takes an instance of a Simulator; got {simulator!r:.60}")
        require_spelling(simulator, Simulator)
        self.simulator, self.given, self._driver = simulator, simulator, Driver(simulator)
        vars(self).update(plain_attributes(simulator))
        self.maximize, self.average = simulator.maximize is True, simulator.average is True
        self.noise_size = 0 if simulator.deterministic else 2

    def initial(self, batch: int) -> BatchedState:
        if batch == 0:
            return take(self.example(), slice(0))
        never = np.zeros(batch, bool)
        rows = {"done": never, "last": never}
        return self._made(torch.zeros(batch, dtype=torch.long), "initial", rows)[0]

    def step(self, state: BatchedState, controls: Tensor, noise: Tensor) -> tuple[BatchedState, Tensor]:
        if len(controls) == 0:
            return state, torch.zeros(0, device=self.device)
        digits, stage = (noise * 2**24).long(), state.stage + 1
        seeds = digits[:, 0] * 2**24 + digits[:, 1] if self.noise_size else torch.zeros_like(stage)
        rows = {"states": _states(state), "done": _array(state.done), "last": self._last(stage)}
        rows |= {"controls": _array(controls).copy(), "seeds": _array(seeds)}
        following, answers = self._made(stage, "step", rows)
        if self.simulator.deterministic and self._driver.draws["step"]:
            self._driver.require_determinism(rows)
        return following, self._tensor(answers["cost"])

    def terminal(self, state: BatchedState) -> Tensor:
        return state.done

    def terminal_cost(self, state: BatchedState) -> Tensor:
        """Under a horizon, the simulator is asked only about the states that have reached it."""
        cost = super().terminal_cost(state).float()
        due = (state.stage >= (self.horizon or 0)).nonzero()[:, 0]
        if self.defines("terminal_cost") and len(due):
            cost[due] = self._ask("terminal_cost", take(state, due))
        return cost

    def allowed(self, state: BatchedState) -> Tensor:
        return self._ask("allowed", state) if self.defines("allowed") else super().allowed(state)

    def feasible(self, state: BatchedState, controls: Tensor) -> Tensor:
        return self._ask("feasible", state, controls) if self.defines("feasible") else super().feasible(state, controls)

    def base_policy(self, state: BatchedState) -> Tensor:
        return self._ask("base_policy", state) if self.defines("base_policy") else super().base_policy(state)

    def base_control(self, state: BatchedState, earlier: Tensor) -> Tensor:
        return self._ask("base_control", state, earlier)

    def agent_order(self, state: BatchedState) -> Tensor:
        return self._ask("agent_order", state)

    def things(self, state: BatchedState) -> Mapping[str, Things]:
        if not self.defines("things"):
            return super().things(state)
        kinds = self._driver.layout["kinds"]
        parts: dict[str, dict[str, Tensor]] = {kind: {} for kind in kinds}
        for name, column in self._ask("things", state).items():
            kind, _, attribute = name.partition(".")
            if kind in parts:
                parts[kind][attribute] = column[:, 0] if kinds[kind] == "team" else column
        for part in parts.values():
            if "present_" in part:  # the user's own mask
                part["present"] = part.pop("present_").bool() & part.get("present", True)
        return {kind: Things(agents=kinds[kind] == "agents", **part) for kind, part in parts.items()}

    def features(self, state: BatchedState) -> Tensor:
        """The simulator's own. Else its numbers, with each list of things summed."""
        if self.defines("features"):
            return self._ask("features", state)
        if isinstance(state.values, Tensor):
            return self._tensor(self.simulator._flat(_array(state.values))).float()
        fields = self._fields(state)
        varying = {name.partition(".")[0] for name in fields if name.endswith(".present")}
        parts = [it.float().sum(1) if name.partition(".")[0] in varying else it for name, it in fields.items()]
        return torch.cat([part[..., None].flatten(1).float() for part in parts], 1)

    def draw(self, state: BatchedState, axes: "Axes") -> None:
        numbers = isinstance(state.values, Tensor)
        with generators.borrowed():
            self.simulator.draw(
                _array(state.values) if numbers else self._driver.caller.opened(_states(state))[0], axes
            )

    def defines(self, method: str) -> bool:
        return self.simulator.defines(method)

    def state_from(self, **fields: Any) -> BatchedState:
        """From a list `values` of the simulator's own states and, under a horizon, their `stage`."""
        if set(fields) - _FORMER_FIELDS - {"stage"} != {"values"}:
            raise MapiError(f"a simulator's state has the fields values and stage; got {', '.join(fields) or 'none'}")
        values, stage, copier = fields["values"], fields.get("stage"), self._driver.caller.copier
        if copier is None:
            if isinstance(values, list | tuple):
                values = [self.simulator._adopted(it) for it in values]
            states = _array(checked_field("values", values, self.example().values))
        elif isinstance(values, Objects):
            states = values.pickles
        elif isinstance(values, list | tuple | np.ndarray):
            with blaming("reading the state"):
                states = np.array([copier.dumps(self.simulator._adopted(it)) for it in values], object)
        else:
            raise MapiError(f"values: expected a list of the simulator's states; got {type(values).__name__}")
        if len(states) == 0:
            return self.initial(0)
        stage = checked_field("stage", self._stages(states) if stage is None else stage, self.example().stage)
        checked_state(BatchedState(stage, states, states))  # type: ignore[arg-type]
        rows = {"states": states, "done": np.zeros(len(states), bool), "last": self._last(stage)}
        return self._made(stage.to(self.device), "adopt", rows)[0]

    def _batch_of_one(self, state: Any, stage: int | None) -> BatchedState:
        if isinstance(state, BatchedState):
            raise MapiError("expected one state as the simulator holds it; a batch goes to act")
        if self._driver.caller.copier is not None:
            self._require_like_example(state)
        return self.state_from(values=[state], stage=None if stage is None else [stage])

    def _require_like_example(self, state: Any) -> None:
        """A state of the wrong kind would be read as one in which everything is missing."""
        (example,) = self._driver.caller.opened(_states(self.example()))
        if self.simulator._copier() is None and (lacking := trials.lacking(state, example)):
            raise MapiError(f"expected a state such as the simulator's {type(example).__name__}; {lacking}")

    def _as_policy(self, policy: Callable[[Any], Any]) -> Policy:
        if policy == self.simulator.base_policy:
            return self.base_policy
        return partial(self._ask, lambda state: policy(state))

    def _fields(self, state: BatchedState) -> Mapping[str, Tensor]:
        if isinstance(state.values, Tensor):
            return {name: self._tensor(it) for name, it in self.simulator._named(_array(state.values)).items()}
        return self._ask("fields", state) or {"state": torch.zeros_like(state.stage)}

    def _layout(self) -> Any:
        return self._driver.layout

    def _with_layout(self, layout: Any) -> Problem:
        changed = altered(self, _driver=Driver(self.simulator, {"numbers": True} if layout is None else layout))
        notes(changed).example = None
        return changed

    def _made(self, stage: Tensor, method: str, rows: Rows) -> tuple[BatchedState, Rows]:
        values, answers = self._driver.make(method, rows)
        return BatchedState(stage, values.to(stage.device), as_tensor(answers["done"]).to(stage.device)), answers

    def _ask(self, question: Any, state: BatchedState, controls: Tensor | None = None) -> Any:
        """What a method says of `state`, as a tensor or a dict of them. It may have been asked ahead."""
        driver, values = self._driver, state.values
        if len(state.done) == 0:
            filler = None if controls is None else controls.new_zeros(1, controls.shape[1])
            return taken({"": self._ask(question, self.example(), filler)}, slice(0))[""]
        if question in ("fields", "things"):
            driver.layout  # noqa: B018
        keeps = isinstance(values, Objects) and values.owner is driver and controls is None
        keeps = keeps and question in QUESTIONS and not driver.draws[question]
        if keeps and question in values.known:
            answer = values.known[question]
        else:
            rows = {"states": _states(state), "done": _array(state.done) | self._last(state.stage)}
            answer = driver.run(question, rows | ({} if controls is None else {"controls": _array(controls)}))["answer"]
        if keeps and not driver.draws[question]:
            values.known[question] = answer
            values.asked.add(question)
        if isinstance(answer, dict):
            return {name: self._tensor(it) for name, it in columns.trimmed(answer).items()}
        return self._tensor(answer.copy())

    def _stages(self, states: np.ndarray) -> Any:
        """The stages of states from outside, if they matter and the states tell."""
        if self.horizon is None:
            return [0] * len(states)
        caller, layout = self._driver.caller, self._driver.layout
        opened = list(caller.opened(states))
        if None not in (stages := [self.simulator._stage_of(it) for it in opened]):
            return stages
        if not layout.get("clock"):
            raise MapiError("stage: a problem with a horizon needs each state's stage")
        name, start, step = layout["clock"]
        return (trials.counters(caller, layout, opened)[name] - start) * step

    def _last(self, stage: Tensor) -> np.ndarray:
        return _array(stage >= self.horizon) if self.horizon is not None else np.zeros(len(stage), bool)

    def _tensor(self, array: np.ndarray) -> Tensor:
        return as_tensor(array).to(self.device)


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def _states(state: BatchedState) -> np.ndarray:
    return state.values.pickles if isinstance(state.values, Objects) else _array(state.values)
