"""Calls a simulator's methods on the rows of a batch, in this process or in a worker. Imports no torch."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from approx_mapi.adapters.simulators import mesa_models, options
from approx_mapi.adapters.simulators.answers import (
    Cost,
    as_array,
    cost_rows,
    idle,
    kept,
    state_and_costs,
    things_as_rows,
    within_ranges,
)
from approx_mapi.adapters.simulators.copying import Copier
from approx_mapi.contract.simulator import Simulator
from approx_mapi.errors import MapiError, blaming
from approx_mapi.leaves import walk
from approx_mapi.legacy.walk import Format2Walk
from approx_mapi.runtime import clock, generators
from approx_mapi.runtime.memory import no_collection

Rows = dict[Any, Any]
"""A batch as named arrays [rows, ...] or nested `Columns`. The entry `states` holds pickles."""

QUESTIONS = ("numbers", "leaves", "things", "features", "options", "allowed", "base_policy")
"""The queries that can be prefetched while a new state is unpickled. Those that may mutate the state come last."""
_MAX_CHUNK_ROWS = 256
"""Rows are processed in chunks of at most this size, so that their objects stay in the CPU cache."""
_CHUNK_SECONDS = 0.05


class Job(NamedTuple):
    method: str | Callable[[Any], Any]
    """`initial`, `step`, `adopt` (take in user-supplied states), a question about the states, or a user's policy."""
    seeded: frozenset[str] = frozenset()
    """The kinds of random generator that the method is known to use. Seeding the others would only cost time."""
    ahead: frozenset[str] = frozenset()
    """What to prefetch for new states: any of `QUESTIONS`, and `states` to keep their pickles."""


class Unseeded(BaseException):
    """A method drew from unseeded generators, so its job must be rerun. `args[0]` holds their kinds."""


@dataclass
class Caller:
    """Runs jobs on a simulator, one state at a time, with seeded random generators."""

    simulator: Simulator
    copier: Copier
    held: list[Any] = field(default_factory=list)
    """The random generators that the simulator holds."""
    shape: tuple[int, ...] | None = None
    """The shape of a state, if states are fixed-shape numbers. Methods may then treat a state as a float64 array."""
    starts_as_array: bool = False
    refills: bool = False
    """Whether `step` returns objects that a later step overwrites, so that each state must be copied immediately."""
    state_schema: Mapping[str, Any] | None = None

    def run(self, job: Job, rows: Rows, seconds: float = _CHUNK_SECONDS) -> Rows:
        """Run `job` on `rows` in chunks, and return the results. `seconds` is the expected time per row."""
        count, start, parts = len(rows["seeds"]), 0, []
        with generators.borrowed(self.held), blaming(type(self.simulator).__name__):
            while start < count:
                clock.tick()
                size, began = int(min(_MAX_CHUNK_ROWS, 1 + _CHUNK_SECONDS / (seconds + 1e-9))), time.perf_counter()
                # Most copies are freed within their chunk, so garbage collection would only waste time on them.
                with no_collection():
                    parts.append(self._run(job, taken(rows, slice(start, start + size))))
                    mesa_models.release()
                seconds, start = (time.perf_counter() - began) / min(size, count - start), start + size
        return joined(parts)

    def walk(self, part: str, strict: bool = False) -> walk.Walk:
        """Return the `Walk` that reads `part`: the `state`, the `things` or one of the `options`."""
        assert self.state_schema is not None
        if "format" not in self.state_schema:
            return Format2Walk(self.state_schema[part], strict)
        return walk.Walk(self.state_schema[part], strict, reads_things=part == "options")

    def with_spawning(self, kinds: frozenset[str]) -> frozenset[str]:
        """Add `spawn` (a new generator per seed) for numeric states, so that runs reproduce across versions."""
        return kinds | {"spawn"} if self.shape is not None and "numpy" in kinds else kinds

    def opened(self, pickled: bytes) -> Any:
        return self.copier.load(pickled)

    def initial(self, rng: np.random.Generator) -> Any:
        state = self.simulator.initial(rng)
        return np.array(state, np.float64) if self.starts_as_array else state

    def call(self, method: Callable[..., Any], state: Any, *arguments: Any, seed: np.ndarray | None = None) -> Any:
        """Call `method` on `state`. If a numeric state's type lacks an operation, retry on a float64 array.

        The retry uses the same `seed`. Other errors are not retried, because an array would hide a division by zero,
        for example.
        """
        if self.shape is None:
            return method(state, *arguments)
        numbers = np.array(state, np.float64)
        try:
            return method(state, *arguments)
        except (TypeError, AttributeError):
            with suppress(Exception):
                rng = () if seed is None else (next(generators.seeding(seed)),)
                return method(numbers, *arguments[: len(arguments) - len(rng)], *rng)
            raise

    def options(self, state: Any, has_ended: bool = False) -> list[list[Any]]:
        agents = len(self.simulator.control_counts)
        if has_ended:
            return [[]] * agents
        return options.checked_lists(self.call(self.simulator.options, state), agents)  # type: ignore[attr-defined]

    def _run(self, job: Job, rows: Rows) -> Rows:
        kinds = self.with_spawning(job.seeded)
        is_watched = kinds != generators.KINDS and job.method not in ("adopt", "leaves", "numbers")
        before, rngs = is_watched and generators.positions(), generators.seeding(rows["seeds"], kinds)
        states: Sequence[Any] = ()
        answers: Rows = {}
        if job.method == "initial":  # copied, since `initial` may return the same object each time
            states = [self.copier.copy(self.initial(rng)) for rng in rngs]
        elif job.method == "step":
            states, answers["cost"] = self._steps(rows, kinds)
        else:  # unpickle each state after seeding, because unpickling reseeds the state's own generators
            opened = (self.opened(handle) for _, handle in zip(rngs, rows["states"], strict=True))
            if job.method == "adopt":
                states = list(opened)
            else:
                answers["answer"] = self._ask(job.method, opened, rows)
        if before and (unseeded := generators.moved(before) - kinds):
            raise Unseeded(unseeded)
        return answers | self._describe(job, states, rows) if states else answers

    def _steps(self, rows: Rows, kinds: frozenset[str]) -> tuple[list[Any], np.ndarray]:
        copier, step, seeds, controls = self.copier, self.simulator.step, rows["seeds"], rows["controls"]
        states, costs, first = list[Any](), list[Cost](), None
        calls = (
            generators.seeding(seeds, kinds),
            rows["states"],
            within_ranges(self.simulator, controls).tolist(),
            rows["done"].tolist(),
        )
        for row, (rng, pickled, control, done) in enumerate(zip(*calls, strict=True)):
            state = copier.load(pickled)
            cost: Cost = 0.0
            if not done and self.shape is None:
                state, cost = state_and_costs(step(state, control, rng), self.simulator)
            elif not done:
                state, cost = state_and_costs(
                    self.call(step, state, control, rng, seed=seeds[row : row + 1]), self.simulator
                )
            states.append(copier.copy(state) if self.refills else state)
            costs.append(cost)
            if row == 0 and len(seeds) > 1 and not self.refills:
                first = copier.dumps(state)
        if first is not None and first != copier.dumps(states[0]):
            self.refills = True
            return self._steps(rows, kinds)
        copier.require_unchanged()
        return states, cost_rows(costs)

    def _describe(self, job: Job, states: Sequence[Any], rows: Rows) -> Rows:
        """Return the `done` flags of new states, and everything that `job.ahead` asks to prefetch."""
        answers: Rows = {"done": np.zeros(len(states), bool)}
        if "states" in job.ahead:
            answers["states"] = np.array([self.copier.dumps(state) for state in states], object)
        if self.simulator.defines("terminal"):
            answers["done"] = np.array([bool(self.call(self.simulator.terminal, state)) for state in states])
        ended = {"done": answers["done"] | rows["last"]}
        for question in (name for name in QUESTIONS if name in job.ahead):
            if question == "allowed" and "options" in answers:
                answers[question] = answers["options"][options.KIND, options.PRESENT].sum(1)
                continue
            before = question not in ("leaves", "numbers") and generators.positions()
            answer = self._ask(question, states, ended)
            if not (before and generators.moved(before)):  # a random answer needs its own seed
                answers[question] = answer
        return answers

    def _ask(self, question: str | Callable[[Any], Any], states: Iterable[Any], rows: Rows) -> Any:
        simulator, strict = self.simulator, bool(np.any(rows.get("outside", False)))
        if question == "numbers":
            return self._numbers(list(states))
        if question == "leaves":
            return self.walk("state", strict).columns(simulator._views(list(states)))
        if question == "things":
            kinds = (self.state_schema or {})["kinds"]
            return self.walk("things", strict).columns(
                [things_as_rows(self.call(simulator.things, state), kinds) for state in states]
            )
        if simulator._lists_options and question in ("options", "allowed"):
            lists = [self.options(state, has_ended) for state, has_ended in zip(states, rows["done"], strict=True)]
            return (
                options.counts_of(lists)
                if question == "allowed"
                else options.columns_of(self.walk("options", strict), lists)
            )
        method = getattr(simulator, question) if isinstance(question, str) else question
        name = question if isinstance(question, str) else "base_policy"
        arguments = [[row] for row in rows["controls"].tolist()] if "controls" in rows else [[]] * len(rows["done"])
        skipped = rows["done"] & (name not in ("features", "terminal_cost"))  # terminal states need no decision
        answers = [
            idle(simulator, name) if skip else kept(self.call(method, state, *extra))
            for state, extra, skip in zip(states, arguments, skipped.tolist(), strict=True)
        ]
        return as_array(simulator, name, answers, name if isinstance(question, str) else "the policy")

    def _numbers(self, states: list[Any]) -> np.ndarray:
        with suppress(TypeError, ValueError):
            if (numbers := np.array(states, np.float64)).shape[1:] == self.shape:
                return numbers
        raise MapiError("the state's numbers changed in length: keep a list that grows in a dict or a dataclass")


def taken(rows: Rows, index: slice | np.ndarray) -> Rows:
    return {name: taken(column, index) if isinstance(column, dict) else column[index] for name, column in rows.items()}


def joined(parts: Sequence[Rows]) -> Rows:
    """Concatenate the entries that all `parts` have in common."""
    if len(parts) == 1:
        return parts[0]
    common = {name: [part[name] for part in parts] for name in parts[0] if all(name in part for part in parts)}
    return {name: _joined_column(columns) for name, columns in common.items()}


def _joined_column(parts: list[Any]) -> Any:
    if isinstance(parts[0], dict):
        return walk.joined(parts)
    if len({part.ndim for part in parts}) > 1:  # only costs: the team's in one part, and per agent in another
        return cost_rows([cost for part in parts for cost in part])
    return np.concatenate(parts)
