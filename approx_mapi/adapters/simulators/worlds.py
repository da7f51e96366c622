"""Steps a simulator's live state objects (worlds) in place, as the user's own loop would. Imports no torch."""

import math
import random
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np

from approx_mapi.adapters.simulators.answers import Cost, cost_rows, state_and_costs, within_ranges
from approx_mapi.adapters.simulators.calls import Caller, Job, Rows
from approx_mapi.adapters.simulators.copying import Copier, belongings
from approx_mapi.adapters.simulators.trials import briefly
from approx_mapi.errors import MapiError, blaming
from approx_mapi.runtime import generators

_FOLLOWED_CALLS = 240
"""The number of initial audits of a function. They follow one world at every stage, to cover a whole episode."""
_AUDIT_GAP, _GAP_GROWTH = 251, 1 / 32
"""Other audits are `_AUDIT_GAP` calls apart, plus `_GAP_GROWTH` times the number of calls so far."""
_READERS = ("terminal", "options", "allowed", "base_policy", "feasible", "features", "things")
_TRIAL_SEEDS = 5
"""The trial steps cycle through this many seeds."""
_GONE = object()


class World:
    """A handle on a live state. A step consumes the state and invalidates the handle."""

    __slots__ = ("_pickled", "_state", "copier", "position")

    def __init__(self, state: Any, copier: Copier, position: Any = None) -> None:
        self._state, self.copier, self._pickled = state, copier, b""
        self.position = position
        """The episode's `random.getstate()`, if that stream continues across stages without reseeding."""

    @property
    def state(self) -> Any:
        if self._state is _GONE:
            raise MapiError("this state's episode has moved on: a policy cannot keep the states that it is given")
        return self._state

    @property
    def pickled(self) -> bytes:
        self._pickled = self._pickled or self.copier.dumps(self.state)
        return self._pickled

    def handed_on(self) -> Any:
        """Return the state, and invalidate this handle."""
        state, self._state = self.state, _GONE
        return state


class StepTrial(NamedTuple):
    """Measurements from a few trial steps."""

    kinds: frozenset[str]
    """The kinds of random generator that the steps drew from."""
    stays_in_step: bool
    """Whether the steps drew only from `random`, and equally often for a given seed whatever the state and controls."""
    stepping: float
    """The median time of a step, in seconds."""
    copying: float
    """The median time to copy a state, in seconds."""
    states: list[bytes]


def tried_steps(caller: Caller) -> StepTrial:
    """Time some steps and state copies, and record which random generators the steps use."""
    kinds, positions, stepping, copying, states = frozenset[str](), set[tuple[int, int]](), [], [], []
    stages = briefly(caller)
    with generators.borrowed(caller.held), blaming(type(caller.simulator).__name__):
        for index, (pickled, controls) in enumerate(_transitions(stages)):
            rng = next(generators.seeding(seed := np.array([index % _TRIAL_SEEDS]), generators.KINDS - {"spawn"}))
            before, started = generators.positions(), time.perf_counter()
            caller.copier.dumps(state := caller.copier.load(pickled))
            copying.append((copied := time.perf_counter()) - started)
            caller.call(caller.simulator.step, state, controls, rng, seed=seed)
            stepping.append(time.perf_counter() - copied)
            kinds |= generators.moved(before)
            positions.add((index % _TRIAL_SEEDS, random.getstate()[1][-1]))
            states.append(pickled)
    seconds = (float(np.median(stepping)), float(np.median(copying))) if states else (math.inf, 0.0)
    return StepTrial(kinds, kinds == {"random"} and len(positions) == _TRIAL_SEEDS < len(states) / 2, *seconds, states)


def _transitions(stages: Sequence[Rows]) -> Iterator[tuple[bytes, list[Any]]]:
    """Yield each pickled state with the controls that were applied there."""
    for before, after in pairwise(stages):
        pickles = dict(zip(before["episode"].tolist(), before["states"], strict=True))
        for row, episode in enumerate(after["episode"].tolist()):
            yield pickles[episode], after["controls"][row].tolist()


@dataclass
class LiveCaller(Caller):
    """A `Caller` whose `states` are worlds.

    Calls are audited now and then. A method that mutates its state or keeps a reference to it gets copies from then on.
    """

    kinds: frozenset[str] = generators.KINDS
    """The kinds of random generator that `step` is known to use."""
    runs_on: bool = False
    """Whether `random` is seeded once per leg (segment) of an episode instead of at every step. Seeding takes longer
    than a small step, and policies still get common random numbers if every step draws equally often.
    """
    owned: frozenset[int] = frozenset()
    """The ids of the user's own objects. If `step` returns one, such as a stored start state, it is copied."""
    trusted: set[Any] = field(default_factory=set)
    """The functions that get live states. All others get copies."""
    tried: set[Any] = field(default_factory=set)
    """The user's policies that have already been considered for `trusted`. None gets a second chance."""
    lapses: int = 0
    """The number of functions that were caught mutating or keeping a live state."""
    unaudited: Counter[Any] = field(default_factory=Counter)
    """For each function, the number of calls left before its next audit."""
    _audits: Counter[Any] = field(default_factory=Counter)
    _calls: Counter[Any] = field(default_factory=Counter)
    _followed: Any = None

    @classmethod
    def of(cls, caller: Caller, trial: StepTrial, runs_on: bool) -> "LiveCaller":
        live = cls(**vars(caller), kinds=trial.kinds, runs_on=runs_on, owned=belongings(caller.simulator))
        simulator = caller.simulator
        names = set(_READERS) - {"allowed"} if simulator._lists_options else _READERS
        readers = [getattr(simulator, name) for name in sorted(names) if simulator.defines(name)]
        live.trusted = set(readers)
        with generators.borrowed(caller.held), blaming(type(simulator).__name__):
            for pickled, reader in product(trial.states[::2], live.trusted - {simulator.feasible}):
                live.audited(reader, caller.copier.load(pickled))
        return live

    @property
    def seeded(self) -> frozenset[str]:
        """The kinds of random generator that are seeded for each step."""
        return self.with_spawning(self.kinds - {"random"} if self.runs_on else self.kinds)

    @property
    def surprises(self) -> int:
        return self.lapses + len(self.kinds)

    def call(self, method: Callable[..., Any], state: Any, *arguments: Any, seed: np.ndarray | None = None) -> Any:
        if method not in self.trusted:
            return super().call(method, self.copier.copy(state), *arguments)
        if self.unaudited[method] == 0 or (state is self._followed and self.is_followed(method)):
            return self.audited(method, state, *arguments)
        self.unaudited[method] -= 1
        return super().call(method, state, *arguments)

    def is_followed(self, method: Any) -> bool:
        """Return whether `method` is still audited at every stage of a batch's first world."""
        return self._audits[method] < _FOLLOWED_CALLS

    def audited(self, method: Callable[..., Any], state: Any, *arguments: Any) -> Any:
        """Call `method` on the live `state`, and stop trusting the method if it mutates or keeps the state."""
        before, references = self.copier.dumps(state), sys.getrefcount(state)
        answer = super().call(method, state, *arguments)
        is_kept = sys.getrefcount(state) > references + (answer is state) and not isinstance(state, int | float | tuple)
        if is_kept or self.copier.dumps(state) != before:
            self.lapses += method in self.trusted
            self.trusted.discard(method)
        self._audits[method] += 1
        self.unaudited[method] = _AUDIT_GAP + int(self._calls[method] * _GAP_GROWTH)
        self._calls[method] += 0 if self.is_followed(method) else self.unaudited[method]
        return answer

    def opened(self, handle: World) -> Any:  # type: ignore[override]
        return handle.state

    def _run(self, job: Job, rows: Rows) -> Rows:
        answers: Rows = {}
        if job.method == "initial":  # copied, since `initial` may return the user's own objects
            starts = (self.copier.copy(self.initial(rng)) for rng in generators.seeding(rows["seeds"]))
            worlds = [World(state, self.copier) for state in starts]
        elif job.method == "step":
            worlds, answers["cost"] = self._stepped(rows)
        elif job.method == "adopt":
            worlds = list(rows["states"])
        else:
            self._followed = rows["states"][0].state
            return super()._run(job, rows)
        self._followed = worlds[0].state
        answers["worlds"] = np.array(worlds, object)
        return answers | self._describe(job, [world.state for world in worlds], rows)

    def _stepped(self, rows: Rows) -> tuple[list[World], np.ndarray]:
        seeds, worlds, costs = rows["seeds"], list(rows["states"]), list[Cost]([0.0] * len(rows["seeds"]))
        # Seed every generator once, because a live step cannot be redone if it draws from an unexpected one.
        next(generators.seeding(~seeds[:1] % 2**62))
        before, rngs = generators.positions(), generators.seeding(seeds, self.seeded)
        controls = within_ranges(self.simulator, rows["controls"]).tolist()
        for row, (rng, world, done) in enumerate(zip(rngs, rows["states"], rows["done"].tolist(), strict=True)):
            if done:
                continue
            if world.position:
                random.setstate(world.position)
            elif self.runs_on:
                random.seed(int(seeds[row]))
            result = super().call(self.simulator.step, world.handed_on(), controls[row], rng, seed=seeds[row : row + 1])
            state, costs[row] = state_and_costs(result, self.simulator)
            state = self.copier.copy(state) if id(state) in self.owned else state
            worlds[row] = World(state, self.copier, self.runs_on and not rows["ends_leg"][row] and random.getstate())
        self.kinds |= generators.moved(before)
        self.copier.require_unchanged()
        return worlds, cost_rows(costs)
