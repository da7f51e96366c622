"""A `Simulator` as a `Problem`."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from approx_mapi.adapters.simulators import options, trials
from approx_mapi.adapters.simulators.answered import PARTS, Answered
from approx_mapi.adapters.simulators.batching import Batcher, seeds_of
from approx_mapi.adapters.simulators.calls import QUESTIONS, Rows, taken
from approx_mapi.adapters.simulators.objects import BatchedState, NumbersState, Objects
from approx_mapi.adapters.simulators.plain_loop import compare_with_plain_loop
from approx_mapi.adapters.simulators.reader import SimulatorReader
from approx_mapi.adapters.simulators.replayed import Replayed, why_uncopyable
from approx_mapi.adapters.simulators.stepper import LiveStepper, PlainPolicy, ReplayedStepper
from approx_mapi.contract.adapter import Adapter, Traits
from approx_mapi.contract.members import plain_attributes, require_spelling
from approx_mapi.contract.problem import Policy, Problem
from approx_mapi.contract.reader import Reader
from approx_mapi.contract.simulator import Simulator
from approx_mapi.contract.states import State, as_tensor, checked_field, checked_state, take
from approx_mapi.contract.stepper import LEG, Stepper
from approx_mapi.contract.things import Things
from approx_mapi.errors import MapiError, blaming
from approx_mapi.runtime import generators
from approx_mapi.runtime.copies import altered, notes
from approx_mapi.runtime.signatures import takes_stage

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EXPENSIVE_COPY_SECONDS, _EXPENSIVE_COPY_STEPS = 2e-3, 20
"""If copying a state takes longer than both limits, a timed run learns its Q-factors instead of branching."""
_DERIVED_FIELDS = {"done", "objects", "allowed", "base", "features"}


class Batched(Adapter):
    """A `Simulator` as a `Problem`. It calls a method only for the states at which the engine needs the result."""

    _is_live = False
    """Whether states are live worlds, which a step consumes. Only a stepper holds such a copy of the problem."""

    def __init__(self, simulator: Simulator) -> None:
        if not isinstance(simulator, Simulator):
            raise MapiError(f"Batched takes an instance of a Simulator; got {simulator!r:.60}")
        require_spelling(simulator, Simulator)
        self._written, simulator = simulator, options.with_options(simulator)
        self.simulator, self.given = simulator, simulator
        self._why_uncopyable = why_uncopyable(simulator) if simulator._copier() is None else None
        if self._why_uncopyable:
            self.simulator = Replayed(simulator)
        self._batcher = Batcher(self.simulator)
        vars(self).update(plain_attributes(simulator))
        self.maximize, self.average = simulator.maximize is True, simulator.average is True
        self.noise_size = 0 if self.simulator.deterministic else 2

    def initial(self, batch: int) -> State:
        if batch == 0:
            return take(self.example(), slice(0))
        never = np.zeros(batch, bool)
        rows = {"done": never, "last": never}
        return self._made(torch.zeros(batch, dtype=torch.long), "initial", rows)[0]

    def step(self, state: State, controls: Tensor, noise: Tensor) -> tuple[State, Tensor]:
        if len(controls) == 0:
            return state, torch.zeros(0, device=self.device)
        objects, stage = self._objects(state), state.stage + 1
        rows = {"states": objects.known["worlds"] if self._is_live else objects.pickles, "done": _array(state.done)}
        seeds = seeds_of(noise[:, : self.noise_size])
        rows |= {"last": self._last(stage), "controls": _array(controls).copy(), "seeds": _array(seeds)}
        if self._is_live:
            rows["ends_leg"] = _array(stage % LEG == 0)
        following, answers = self._made(stage, "step", rows)
        if self.simulator.deterministic and self._batcher.draws["step"] and not self._is_live:
            self._batcher.require_determinism(rows)
        if self.simulator._guesses_horizon and (rows["last"] & ~answers["done"]).any():
            raise MapiError(
                f"the environment goes on past stage {self.horizon}, at which it truncated all trial episodes: "
                "give the most stages that an episode can have as horizon="
            )
        return following, self._tensor(answers["cost"])

    def terminal(self, state: State) -> Tensor:
        return state.done

    def terminal_cost(self, state: State) -> Tensor:
        """Return the terminal costs. With a horizon, the simulator is called only for states that have reached it."""
        cost = super().terminal_cost(state).float()
        due = (state.stage >= (self.horizon or 0)).nonzero()[:, 0]
        if not (self.defines("terminal_cost") and len(due)):
            return cost
        asked = self._ask("terminal_cost", take(state, due))
        return asked.new_zeros(len(cost), *asked.shape[1:]).index_copy(0, due, asked)

    def allowed(self, state: State) -> Tensor:
        if self.defines("options") and not isinstance(state, Answered):
            return self._tensor(options.as_mask(_array(self._ask("allowed", state))))
        return self._ask("allowed", state) if self.defines("allowed") else super().allowed(state)

    def feasible(self, state: State, controls: Tensor) -> Tensor:
        return self._ask("feasible", state, controls) if self.defines("feasible") else super().feasible(state, controls)

    def base_policy(self, state: State) -> Tensor:
        is_asked = self.defines("base_policy") or isinstance(state, Answered)
        return self._ask("base_policy", state) if is_asked else super().base_policy(state)

    def base_control(self, state: State, earlier: Tensor) -> Tensor:
        return self._ask("base_control", state, earlier)

    def agent_order(self, state: State) -> Tensor:
        return self._ask("agent_order", state)

    def things(self, state: State) -> Mapping[str, Things]:
        if not self.defines("things"):
            return super().things(state)
        state_schema, columns, kinds = self._batcher.state_schema, self._ask("things", state), dict[str, Things]()
        for name, leaf in self._batcher.leaves("things").items():
            kind = next((known for known in state_schema["kinds"] if leaf.rows == f"state[{known!r}]"), leaf.kind)
            role, attribute = (
                state_schema["kinds"].get(kind),
                name.removeprefix(leaf.kind).replace("[*]", "").strip(". "),
            )
            things = kinds.setdefault(kind, Things(agents=role == "agents"))
            things.is_grid = role == "grid"
            if "format" in state_schema:
                things._leaves = {**things._leaves, attribute: leaf}
            if leaf.role == "present" or leaf.source == "it['present']":
                things.present = columns[name].bool() & (True if things.present is None else things.present)
            elif attribute == "at":
                things.at = columns[name]
            else:
                things.attributes[attribute] = columns[name][:, 0] if role in ("team", "grid") else columns[name]
        return kinds

    def features(self, state: State) -> Tensor:
        """Return the simulator's own features, or else the state's numbers, with each variable-length list summed."""
        if self.defines("features"):
            return self._ask("features", state)
        if isinstance(state.values, Tensor):
            return self._tensor(self.simulator._flat(_array(state.values))).float()
        types = self._reader().leaf_types()
        leaves = {name: leaf.float().nan_to_num(0, 0, 0) for name, leaf in self._reader().leaves(state).items()}
        varying = {leaf.kind for leaf in types.values() if leaf.role == "present"}
        parts = [column.sum(1) if types[name].kind in varying else column for name, column in leaves.items()]
        return torch.cat([part[..., None].flatten(1) for part in parts], 1)

    def draw(self, state: State, axes: "Axes") -> None:
        caller, objects = self._batcher.caller, state.objects if isinstance(state, NumbersState) else state.values
        with generators.borrowed(caller.held):
            caller.call(self.simulator.draw, caller.copier.load(objects.pickles[0]), axes)

    def defines(self, method: str) -> bool:
        return self.simulator.defines(method)

    def state_from(self, /, **fields: Any) -> State:
        """Build a batch from a list `values` of the simulator's own states and, with a horizon, their `stage`."""
        if set(fields) - _DERIVED_FIELDS - {"stage"} != {"values"}:
            raise MapiError(f"a simulator's state has the fields values and stage; got {', '.join(fields) or 'none'}")
        values, stage = fields["values"], fields.get("stage")
        if isinstance(values, Objects) and not values.can_be_opened:
            return BatchedState(fields["stage"], values, fields["done"])
        if isinstance(values, Objects):
            states = values.pickles
        elif isinstance(values, list | tuple | np.ndarray | Tensor):
            states = self._pickles(values)
        else:
            raise MapiError(f"values: expected a list of the simulator's states; got {type(values).__name__}")
        if len(states) == 0:
            return self.initial(0)
        stage = checked_field("stage", self._stages(states) if stage is None else stage, self.example().stage)
        checked_state(BatchedState(stage, states, states))  # type: ignore[arg-type]
        rows = {"states": states, "done": np.zeros(len(states), bool), "last": self._last(stage)}
        return self._made(stage.to(self.device), "adopt", rows)[0]

    def _pickles(self, values: Any) -> np.ndarray:
        """Pickle user-supplied states."""
        caller = self._batcher.caller
        with blaming("reading the state"):
            values = values if isinstance(values, Tensor) else [self.simulator._adopted(value) for value in values]
            own = values if caller.shape is None else self._with_own_types(values)
            return np.array([caller.copier.dumps(state) for state in own], object)

    def _with_own_types(self, values: Any) -> list[Any]:
        """Convert numeric states to the types that the simulator uses, unless they already have them."""
        like = self._example_object()
        numbers: Any = _array(checked_field("values", values, self.example().values)) if len(values) else []
        is_kept = not isinstance(values, Tensor) and not isinstance(like, np.ndarray)
        return [
            value if is_kept and type(value) is type(like) else _typed(row, like)
            for value, row in zip(values, numbers, strict=True)
        ]

    def _example_object(self) -> Any:
        return self._batcher.caller.copier.load(self._objects(self.example()).pickles[0])

    def _objects(self, state: State) -> Objects:
        if isinstance(state, BatchedState):
            return state.values
        if np.array_equal(state.objects.known.get("numbers"), _array(state.values), equal_nan=True):
            return state.objects
        return self.state_from(values=state.values, stage=state.stage).objects  # `values` was replaced: rebuild

    @property
    def _traits(self) -> Traits:
        simulator = self.simulator
        is_cut_off = self.horizon is not None and simulator._is_cut_off
        can_branch = not (simulator._replays or self._is_live)
        return Traits("python", False, self.given.workers, can_branch=can_branch, is_cut_off=is_cut_off)

    def _reader(self) -> Reader:
        return SimulatorReader(self, self._batcher)

    def _users(self) -> Any:
        return self._written

    def _as_policy(self, policy: Callable[[Any], Any]) -> Policy:
        if policy == self.simulator.base_policy or policy == self.given.base_policy:
            return self.base_policy
        is_staged = takes_stage(policy)
        function: Any = partial(_at_stage, policy) if is_staged else lambda state: policy(state)
        if isinstance(self.simulator, Replayed):
            function = self.simulator._on_objects(function)
        return PlainPolicy(function, self._ask, is_staged)

    def _plain_function(self, policy: Policy) -> Callable[[Any], Any] | None:
        """Return the single-state function behind `policy`, or None if there is none."""
        if isinstance(policy, PlainPolicy):
            return None if policy.takes_stage else policy.function
        is_base = getattr(policy, "__func__", None) is Batched.base_policy and self.defines("base_policy")
        return self.simulator.base_policy if is_base and policy.__self__.given is self.given else None  # type: ignore[attr-defined]

    def _compare_with_plain_loop(self, seconds: float) -> None:
        if self.simulator._copier() is None and self._batcher.repeats:
            compare_with_plain_loop(self._batcher.caller, seconds, is_thorough=True)

    def _on(self, simulator: Simulator, state_schema: Any) -> "Batched":
        """Return a copy of this problem that wraps `simulator` and reads states by `state_schema`."""
        changed = altered(self, simulator=simulator, _batcher=Batcher(simulator, state_schema))
        notes(changed).example, changed.noise_size = None, 0 if simulator.deterministic else 2
        return changed

    def _for_branching(self) -> Problem:
        if self._why_uncopyable:
            raise MapiError(
                f"the state cannot be copied ({self._why_uncopyable}), and this needs copies. "
                "Q-factors can still be learned from played episodes"
            )
        return self._on(self.given, self._batcher.state_schema) if self.simulator._replays else self

    def _without_copies(self, is_timed: bool) -> tuple[Problem, str | None]:
        if self.simulator._replays:
            return self, f"the state cannot be copied ({self._why_uncopyable})"
        if is_timed and self.simulator._copier() is None and self._batcher.caller.shape is None:
            copying, stepping = self._batcher.trial.copying, self._batcher.trial.stepping
            if copying > max(_EXPENSIVE_COPY_SECONDS, _EXPENSIVE_COPY_STEPS * stepping):
                reason = f"a copy of the state costs {copying / stepping:.0f} steps"
                return self._on(Replayed(self.given), self._batcher.caller.state_schema), reason
        return self, None

    def _stepper(self) -> Stepper:
        if self.simulator._replays:
            return ReplayedStepper(self)
        if not self._batcher.steps_in_place:
            return Stepper(self)
        self.example()  # cache the example now, so that it is not a live world
        # Keep the noise: a step marked deterministic may still draw, and would then get the same seed at every stage.
        return LiveStepper(altered(self, _is_live=True, noise_size=2), self._batcher.live)

    def _of_worlds(self, stage: Tensor, worlds: list[Any]) -> State:
        rows = {"states": np.array(worlds, object), "done": np.zeros(len(worlds), bool), "last": self._last(stage)}
        return self._made(stage, "adopt", rows)[0]

    def _without_worlds(self, state: State, keeps_copies: bool) -> State:
        objects = self._objects(state)
        known = {name: answer for name, answer in objects.known.items() if name != "worlds"}
        bare = Objects(known | ({"states": objects.pickles} if keeps_copies else {}), objects.owner, set())
        return state._replace(**{"objects" if isinstance(state, NumbersState) else "values": bare})

    def _made(self, stage: Tensor, method: str, rows: Rows) -> tuple[State, Rows]:
        objects, answers = (self._batcher.make_live if self._is_live else self._batcher.make)(method, rows)
        done = as_tensor(answers["done"]).to(stage.device)
        if "numbers" not in answers:
            return BatchedState(stage, objects, done), answers
        return NumbersState(stage, torch.tensor(answers["numbers"], device=stage.device), done, objects), answers

    def _ask(self, question: Any, state: State, controls: Tensor | None = None) -> Any:
        """Return the answer to `question` at `state`, as a tensor or a dict of tensors. Reuse a prefetched answer."""
        if isinstance(state, Answered):
            return state.answers[question]
        batcher = self._batcher
        if len(state.done) == 0:
            filler = None if controls is None else controls.new_zeros(1, controls.shape[1])
            return taken({"": self._ask(question, self.example(), filler)}, slice(0))[""]
        leaves = batcher.leaves(PARTS[question]) if question in PARTS else {}
        objects = self._objects(state)
        keeps = objects.owner is batcher and controls is None and question in QUESTIONS and not batcher.draws[question]
        if keeps and question in objects.known:
            answer = objects.known[question]
        else:
            is_live = "worlds" in objects.known and batcher.steps_in_place
            rows = {"worlds": objects.known["worlds"]} if is_live else {"states": objects.pickles}
            rows["done"] = _array(state.done) | self._last(state.stage)
            rows |= {"outside": objects.known["outside"]} if "outside" in objects.known else {}
            answer = batcher.run(question, rows | ({} if controls is None else {"controls": _array(controls)}))[
                "answer"
            ]
        if keeps and not batcher.draws[question]:
            objects.known[question] = answer
            objects.asked.add(question)
        if not isinstance(answer, dict):
            return self._tensor(answer.copy())
        # Trim the trailing list slots that are padding in every state.
        masks = {leaf.kind: answer[leaf.kind, name] for name, leaf in leaves.items() if leaf.role == "present"}
        ends = {kind: np.s_[:, : 1 + mask.any(0).nonzero()[0].max(initial=0)] for kind, mask in masks.items()}
        return {name: self._tensor(answer[leaf.kind, name][ends.get(leaf.kind, ...)]) for name, leaf in leaves.items()}

    def _stages(self, states: np.ndarray) -> Any:
        """Return the stages of user-supplied states: zeros without a horizon, and otherwise read from the states."""
        if self.horizon is None:
            return [0] * len(states)
        batcher = self._batcher
        if None not in (stages := [self.simulator._stage_of(batcher.caller.copier.load(state)) for state in states]):
            return stages
        if not batcher.state_schema or (counted := trials.stages_of(batcher.caller, states, batcher.counters)) is None:
            raise MapiError("stage: a problem with a horizon needs each state's stage")
        return counted

    def _last(self, stage: Tensor) -> np.ndarray:
        """Return which stages [batch] have reached the horizon."""
        return _array(stage >= self.horizon) if self.horizon is not None else np.zeros(len(stage), bool)

    def _tensor(self, array: np.ndarray) -> Tensor:
        return as_tensor(array).to(self.device)


def _at_stage(policy: Callable[..., Any], state: Any, row: list[int]) -> Any:
    return policy(state, stage=row[0])


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def _typed(numbers: Any, like: Any) -> Any:
    """Convert `numbers` to the containers of `like`, and to its element types wherever that loses nothing."""
    if isinstance(like, list | tuple):
        return getattr(type(like), "_make", type(like))(_typed(*pair) for pair in zip(numbers, like, strict=True))
    with suppress(ValueError, OverflowError):
        if np.all(
            (typed := numbers.astype(like.dtype) if isinstance(like, np.ndarray) else type(like)(numbers.item()))
            == numbers
        ):
            return typed
    return numbers.copy() if isinstance(like, np.ndarray) else numbers.item()
