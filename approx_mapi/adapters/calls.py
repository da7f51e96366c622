"""Calls of a simulator's methods on rows of a batch, in this process or in a worker. Imports no torch."""

import gc
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from approx_mapi.adapters import columns
from approx_mapi.adapters.copying import Copier, lent
from approx_mapi.adapters.simulator import Simulator
from approx_mapi.core import clock, generators
from approx_mapi.errors import MapiError, blaming

Rows = dict[str, Any]
"""Arrays [rows, ...] by name, and `Columns` of them. A `states` array holds pickles, or else numbers."""

QUESTIONS = ("fields", "things", "features", "allowed", "base_policy")
"""What may be asked of a new state while it is at hand, with those last that may well change it."""
_MOST_ROWS = 256
"""Of one run: their objects stay in the processor's cache."""
_RUN_SECONDS = 0.05


class Job(NamedTuple):
    method: str | Callable[[Any], Any]
    """`initial`, `step`, `adopt`, a question about the states, or a user's policy."""
    seeded: frozenset[str] = frozenset()
    """The generators that the method is known to use. Seeding the others would only cost time."""
    ahead: frozenset[str] = frozenset()
    """What to find out about new states straight away: `QUESTIONS`, and `states` to keep the objects."""


class Unseeded(BaseException):
    """A method drew from generators that were not seeded, so its job must be done again. They are `args[0]`."""


@dataclass
class Caller:
    simulator: Simulator
    copier: Copier | None
    """None if states are numbers."""
    layout: Mapping[str, Any] | None = None

    def run(self, job: Job, rows: Rows, seconds: float = _RUN_SECONDS) -> Rows:
        """The answers for `rows`, of which each is expected to take `seconds`."""
        count, start, parts = len(rows["seeds"]), 0, []
        with lent(self.simulator), blaming(type(self.simulator).__name__):
            while start < count:
                clock.tick()
                size, began = int(min(_MOST_ROWS, 1 + _RUN_SECONDS / (seconds + 1e-9))), time.perf_counter()
                with _no_collection():
                    parts.append(self._run(job, taken(rows, slice(start, start + size))))
                seconds, start = (time.perf_counter() - began) / min(size, count - start), start + size
        return joined(parts)

    def opened(self, states: np.ndarray) -> Sequence[Any]:
        """Copies for the simulator's methods."""
        return list(states.copy()) if self.copier is None else self.copier.loads(states)

    def _run(self, job: Job, rows: Rows) -> Rows:
        # Numbers have a generator of their own for each seed, so that their runs repeat from version to version.
        kinds = job.seeded | {"spawn"} if self.copier is None and "numpy" in job.seeded else job.seeded
        before, rngs = generators.positions(), generators.seeding(rows["seeds"], kinds)
        states: Sequence[Any] = ()
        answers: Rows = {}
        if job.method == "initial":
            states = [self._detached(self.simulator.initial(rng)) for rng in rngs]
        elif job.method == "step":
            states, answers = self._step(rows, rngs)
        elif job.method == "adopt":
            states = self.opened(rows["states"])
        else:
            answers["answer"] = self._ask(job.method, self.opened(rows["states"]), rows, rngs)
        if unseeded := generators.moved(before) - kinds:
            raise Unseeded(unseeded)
        return answers | self._describe(job, states, rows) if states else answers

    def _detached(self, state: Any) -> Any:
        """`initial` may hand out the same object each time."""
        return np.array(state, np.float64) if self.copier is None else self.copier.copy(state)

    def _step(self, rows: Rows, rngs: Iterator[np.random.Generator]) -> tuple[Sequence[Any], Rows]:
        step, numbers = self.simulator.step, self.copier is None
        calls = zip(self.opened(rows["states"]), rows["controls"].tolist(), rngs, rows["done"].tolist(), strict=True)
        results: Any = ((state, 0) if done else step(state, controls, rng) for state, controls, rng, done in calls)
        # Numbers are copied at once, since `step` may use one array again and again.
        results = [(np.array(state, np.float64), cost) for state, cost in map(pair, results)] if numbers else [*results]
        try:
            states, costs = zip(*results, strict=True)
            return states, {"cost": np.array(list(map(float, costs)), np.float32)}
        except (TypeError, ValueError):
            raise not_a_pair(results[0]) from None

    def _describe(self, job: Job, states: Sequence[Any], rows: Rows) -> Rows:
        answers: Rows = {}
        if self.copier is None:
            if {state.shape for state in states} != {rows["states"].shape[1:] if "states" in rows else states[0].shape}:
                raise MapiError(
                    "the state's numbers changed in length: keep a list that grows in a dict or a dataclass"
                )
            answers["states"] = np.array(states)
        elif "states" in job.ahead:
            answers["states"] = np.array([self.copier.dumps(state) for state in states], object)
        terminal, ends = self.simulator.terminal, self.simulator.defines("terminal")
        answers["done"] = np.array([bool(terminal(it)) for it in states]) if ends else np.zeros(len(states), bool)
        ended = {"done": answers["done"] | rows["last"]}
        for question in QUESTIONS:
            if question in job.ahead:
                before = question != "fields" and generators.positions()
                answer = self._ask(question, states, ended, iter(states))
                if not (before and generators.moved(before)):  # a random answer needs seeds of its own
                    answers[question] = answer
        return answers

    def _ask(
        self, question: str | Callable[[Any], Any], states: Sequence[Any], rows: Rows, turns: Iterator[Any]
    ) -> Any:
        """The answers of one method. Each call takes one of `turns`, which seeds it."""
        simulator, layout = self.simulator, self.layout or {}
        if question == "fields":
            found = columns.read(layout["state"], simulator._views(list(states)))
            return {name: it for name, it in found.items() if name not in layout.get("ignored", ())}
        if question == "things":
            return columns.read(layout["things"], [columns.things_as_rows(simulator.things(it)) for it in states])
        method = getattr(simulator, question) if isinstance(question, str) else question
        name = question if isinstance(question, str) else "base_policy"
        arguments = [[it] for it in rows["controls"].tolist()] if "controls" in rows else [[]] * len(states)
        # Nothing is decided in a state that has ended, and methods need not cope with one.
        skipped = rows["done"] & (self.copier is not None and name not in ("features", "terminal_cost"))
        answers = [
            _idle(simulator, name) if skip else method(state, *extra)
            for state, extra, skip, _ in zip(states, arguments, skipped.tolist(), turns, strict=True)
        ]
        return as_array(simulator, name, answers, name if isinstance(question, str) else "the policy")


def pair(result: Any) -> Any:
    """What `step` returned, if that can be a state and a cost."""
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise not_a_pair(result)
    return result


def not_a_pair(result: Any) -> MapiError:
    kinds = ", ".join(type(it).__name__ for it in (result if isinstance(result, tuple) else [result]))
    return MapiError(f"step must return (next state, cost), where the cost is one number; got ({kinds})")


def _idle(simulator: Simulator, name: str) -> Any:
    if name in ("base_control", "agent_order"):
        controls: Any = Simulator.base_policy(simulator, None)
        return controls[0] if name == "base_control" else list(range(len(controls)))
    return True if name == "feasible" else getattr(Simulator, name)(simulator, None)


def as_array(simulator: Simulator, name: str, answers: list[Any], who: str) -> np.ndarray:
    """What the method `name` answered for each state, with the shape and type of the batched method."""
    agents, width = np.shape(Simulator.allowed(simulator, None))
    control = np.int64 if simulator.control_ranges is None else np.float32
    shape, dtype, meaning = {
        "allowed": ((agents, width), bool, f"for each of the {agents} agents a list with a flag for each control"),
        "base_policy": ((agents,), control, f"a list with a control for each of the {agents} agents"),
        "base_control": ((), control, "one control"),
        "agent_order": ((agents,), np.int64, f"a list of the {agents} agents"),
        "feasible": ((), bool, "True or False"),
        "terminal_cost": ((), np.float32, "one number"),
        "features": (None, np.float32, "numbers of the same shape for each state"),
    }[name]
    try:
        if name == "allowed" and len(set(counts := getattr(simulator, "control_counts", ()))) > 1:
            answers = [
                [[*row, *[False] * (width - count)] if len(row) == count else row for row, count in zip(it, counts)]  # noqa: B905
                for it in answers
            ]
        if agents == 1 and shape:  # a lone agent's answer may come without its list
            answers = [it if np.ndim(it) == len(shape) else [it] for it in answers]
        array = np.array(answers, np.float64)
        if shape in (None, array.shape[1:]) and (dtype is np.float32 or (array == np.nan_to_num(array).round()).all()):
            return array.astype(dtype)
    except (TypeError, ValueError):
        pass
    raise MapiError(f"{who} must return {meaning}; got {answers[0]!r:.80}")


def taken(rows: Rows, index: slice | np.ndarray) -> Rows:
    return {name: taken(it, index) if isinstance(it, dict) else it[index] for name, it in rows.items()}


def joined(parts: Sequence[Rows]) -> Rows:
    """What all `parts` hold, one after another."""
    if len(parts) == 1:
        return parts[0]
    common = {name: [part[name] for part in parts] for name in parts[0] if all(name in part for part in parts)}
    return {name: (columns.joined if isinstance(it[0], dict) else np.concatenate)(it) for name, it in common.items()}


@contextmanager
def _no_collection() -> Iterator[None]:
    """Most copies die within their run, and the collector would visit each of them again and again before that."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
