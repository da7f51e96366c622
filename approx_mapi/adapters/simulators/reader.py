"""The `Reader` of a `Simulator`'s states."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from approx_mapi.adapters.simulators import options, trials
from approx_mapi.adapters.simulators.batching import Batcher
from approx_mapi.adapters.simulators.deciding import Decider
from approx_mapi.adapters.simulators.objects import BatchedState, NumbersState
from approx_mapi.adapters.simulators.replayed import Replayed
from approx_mapi.contract.problem import Problem
from approx_mapi.contract.reader import Reader
from approx_mapi.contract.states import State
from approx_mapi.contract.things import Leaf, Things
from approx_mapi.errors import MapiError
from approx_mapi.legacy.walk import upgraded_state_schema


class SimulatorReader(Reader):
    """Reads leaves and options from the states of `problem`, which is a `Batched`."""

    problem: Any

    def __init__(self, problem: Any, batcher: Batcher) -> None:
        super().__init__(problem)
        self.batcher, self.simulator = batcher, batcher.simulator

    def leaves(self, state: State) -> Mapping[str, Tensor]:
        return self.problem._ask("leaves", state) or {"state": torch.zeros_like(state.stage)}

    def read_ahead(self, state: State) -> bool:
        problem, objects = self.problem, self.problem._objects(state)
        seen = next((name for name in ("features", "things") if problem.defines(name)), "leaves")
        questions = [seen, *filter(problem.defines, ("options", "allowed", "base_policy"))]
        objects.asked.update(questions)
        for question in questions:
            if question not in objects.known and not self.batcher.draws[question]:
                problem._ask(question, state)
        return all(question in objects.known for question in questions) and not problem.defines("base_control")

    def options(self, state: State) -> Things | None:
        if not self.problem.defines("options"):
            return None
        columns = {name: column.flatten(1, 2) for name, column in self.problem._ask("options", state).items()}
        things, types = Things(present=columns.pop(options.PRESENT)), self.batcher.leaves("options")
        # The prefix keeps a field's name from clashing with a reserved one, such as `at`.
        things.attributes = {f"option {name}": column for name, column in columns.items()}
        things._leaves = {f"option {name}": types[name] for name in columns}
        return things

    def leaf_types(self) -> Mapping[str, Leaf]:
        return self.batcher.leaves("state") or {"state": Leaf("0")}

    def with_leaves(self, state: State, leaves: Mapping[str, Tensor]) -> State | None:
        if not isinstance(state, NumbersState) or self.schema["state"]["is"] != "numbers":
            return None
        return self.problem.state_from(values=leaves["state"].double(), stage=state.stage)

    def at_end(self, state: State) -> Iterable[Any]:
        loaded = map(self.batcher.caller.copier.load, self.problem._objects(state).pickles)
        return (self.simulator._views([last])[0] if self.simulator._replays else last for last in loaded)

    def unseen(self) -> Mapping[str, str]:
        serial = "differs when an episode is played again, as a serial number does"
        ignored = dict.fromkeys(self.schema.get("ignored", ()), serial)
        return {**self.simulator._left_out, **self.schema.get("unseen", {}), **ignored}

    def batch_of_one(self, state: Any, stage: int | None = None) -> State:
        if isinstance(state, BatchedState | NumbersState):
            raise MapiError("expected one state as the simulator holds it; a batch goes to act")
        if self.batcher.caller.shape is None and self.simulator._copier() is None:
            trials.require_like(state, self.problem._example_object())
        return self.problem.state_from(values=[state], stage=None if stage is None else [stage])

    def decider(self, policy: Any) -> Callable[[Any, int | None], Any] | None:
        return None if self.remembers else Decider(policy)

    @property
    def is_restorable(self) -> bool:
        return self.batcher.caller.shape is not None

    def restored(self, fields: Mapping[str, Tensor]) -> State | None:
        return self.problem.state_from(**fields) if "values" in fields and self.is_restorable else None

    @property
    def schema(self) -> Any:
        return self.batcher.state_schema

    def with_schema(self, schema: Any) -> Problem:
        problem, given = self.problem, self.problem.given
        if schema is None or self.batcher.has_state_schema(schema):  # the networks of format 1 read no leaves
            return problem
        if "format" not in schema and "is_upgraded" not in schema:
            schema = upgraded_state_schema(schema, schema["numbers"] and given._views([problem._example_object()])[0])
        simulator = given._as_stored(schema)
        changed = problem._on(Replayed(simulator) if self.simulator._replays else simulator, schema)
        changed.horizon = simulator.horizon if simulator is not given else problem.horizon
        return changed
