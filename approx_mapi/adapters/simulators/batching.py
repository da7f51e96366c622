"""Batches a simulator's calls, and skips repeats of deterministic steps."""

import math
from collections import defaultdict
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from approx_mapi.adapters.simulators import options, trials
from approx_mapi.adapters.simulators.calls import Caller, Job, Rows, Unseeded, taken
from approx_mapi.adapters.simulators.dispatch import Dispatcher, allowed_workers
from approx_mapi.adapters.simulators.objects import Objects
from approx_mapi.adapters.simulators.plain_loop import compare_with_plain_loop
from approx_mapi.adapters.simulators.worlds import LiveCaller, StepTrial, tried_steps
from approx_mapi.contract.simulator import Simulator
from approx_mapi.contract.things import Leaf
from approx_mapi.errors import MapiError
from approx_mapi.runtime import generators, seeding

_SLOW_SECONDS = 3e-4
"""If a step takes longer than this, its result is always pickled, so that the step never has to be recomputed."""
_DETERMINISM_CHECKS = 256
"""`require_determinism` checks this many steps at first, and one in 64 after that."""
_COMPARISON_SECONDS = 0.5


class Batcher:
    """Runs a simulator's methods on batches. Copies of a problem share one. `state_schema` comes from a checkpoint."""

    def __init__(self, simulator: Simulator, state_schema: Any = None) -> None:
        self.simulator, self.stored, self.dispatcher = simulator, state_schema, Dispatcher()
        self.draws: defaultdict[Any, frozenset[str]] = defaultdict(frozenset, initial=generators.KINDS - {"held"})
        """The kinds of random generator that each method has been seen to use."""
        self.asked: dict[str, set[str]] = {}
        """The questions asked about the latest states of each origin (start, step, sweep...), to prefetch next time."""
        self._asked_live: set[str] = set()
        self.doubts, self.repeats = _DETERMINISM_CHECKS, True
        self._quickest = math.inf
        self.counters: dict[Any, Any] = {}
        self._leaves: dict[str, dict[str, Leaf]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle no trial results: another process examines the simulator itself."""
        return Batcher, (self.simulator, self.stored)

    @cached_property
    def caller(self) -> Caller:
        caller = trials.examine(self.simulator)
        caller.state_schema = self.stored
        if self.simulator._copier() is None and not compare_with_plain_loop(caller, _COMPARISON_SECONDS):
            self.draws["step"], self.repeats = generators.KINDS, False
        return caller

    @cached_property
    def trial(self) -> StepTrial:
        return tried_steps(self.caller)

    @cached_property
    def _live(self) -> LiveCaller:
        is_small = self.trial.stepping < _SLOW_SECONDS and self.simulator.workers is None
        return LiveCaller.of(self.caller, self.trial, runs_on=is_small and self.trial.stays_in_step)

    @property
    def live(self) -> LiveCaller:
        self._live.state_schema = self.caller.state_schema
        return self._live

    @property
    def steps_in_place(self) -> bool:
        """Whether episodes should be played on live states in this process, rather than on copies."""
        if self.simulator._copier() is not None or self.caller.refills or not self.repeats:
            return False
        if self.simulator.deterministic and self.trial.kinds:  # a wrong claim, which only copies can expose
            return False
        return self._workers == 1 or (self.simulator.workers is None and self.trial.stepping < _SLOW_SECONDS)

    @property
    def _workers(self) -> int:
        return allowed_workers() or self.simulator.workers or torch.get_num_threads()

    @property
    def state_schema(self) -> Any:
        if self.caller.state_schema is None:
            self.caller.state_schema = trials.survey(self.caller)
        return self.caller.state_schema

    def has_state_schema(self, state_schema: Any) -> bool:
        """Return whether `state_schema` is already in use, without playing any episodes."""
        return state_schema == (self.caller.state_schema if "caller" in vars(self) else self.stored)

    def leaves(self, part: str) -> dict[str, Leaf]:
        """Return the description of each column of `part`, which is `state`, `things` or `options`."""
        if part == "options" and part not in self._leaves and self.state_schema:
            self._leaves[part] = options.leaves_of(self.caller.walk(part))
        if part not in self._leaves:
            ignored = {"state": self.state_schema.get("ignored", ())}.get(part, ())
            self._leaves[part] = {
                name: leaf for name, leaf in self.caller.walk(part).leaves().items() if name not in ignored
            }
        return self._leaves[part]

    def run(self, method: Any, rows: Rows, ahead: frozenset[str] = frozenset()) -> Rows:
        """Run `method` on `rows`, which hold pickled `states` or live `worlds`. Retry after an unseeded draw."""
        workers, count = self._workers, len(rows["done"])
        if not (self.caller and self.repeats):  # workers would draw identical noise from copies of a generator
            workers = 1
        while True:
            kinds, seeded = self.draws[method], rows
            if "seeds" not in rows:  # a random base policy is seeded from the same stream as the default one
                seeded = rows | {"seeds": _seeds(count) if kinds else np.zeros(count, np.int64)}
            try:
                if "worlds" in rows:
                    return self.live.run(Job(method, kinds), seeded | {"states": rows["worlds"]}, self.trial.stepping)
                if method == "step" and not kinds:
                    return self._once_each(Job(method, kinds, ahead), rows, workers)
                return self.dispatcher.run(self.caller, Job(method, kinds, ahead), seeded, workers)
            except Unseeded as news:
                self.draws[method] |= news.args[0]

    def _once_each(self, job: Job, rows: Rows, workers: int) -> Rows:
        """Run a deterministic step only once for consecutive identical rows, such as the samples of a Q-factor."""
        new = ~_repeats(rows["states"]) | ~_repeats(rows["controls"]) | ~_repeats(rows["last"])
        if new.all():
            return self.dispatcher.run(self.caller, job, rows, workers)
        return taken(self.dispatcher.run(self.caller, job, taken(rows, new), workers), new.cumsum() - 1)

    def make(self, method: str, rows: Rows) -> tuple[Objects, Rows]:
        """Create states by `initial`, `step` or `adopt`. Return them with all results, including prefetched answers."""
        is_numbers = self.caller.shape is not None
        swept = method == "step" and 3 * _repeats(rows["states"]).sum() > len(rows["done"])
        use = "sweep" if swept else method
        ahead = frozenset(self.asked.get(use, {"states"})) | ({"numbers"} if is_numbers else set())
        if method == "adopt":  # prefetch no more: other questions need the `outside` flag, which is set below
            ahead &= {"numbers"}
        if not (swept and self.repeats) or self._is_slow():
            ahead |= {"states"}
        answers, self.asked[use] = self.run(method, rows, ahead), set()
        known = {name: answer for name, answer in answers.items() if name != "cost"}
        known |= {"outside": np.ones(len(rows["done"]), bool)} if method == "adopt" else {}
        return Objects(known, self, self.asked[use], None if "states" in known else rows, self._replay), answers

    def make_live(self, method: str, rows: Rows) -> tuple[Objects, Rows]:
        """Create states as `make` does, but as live worlds."""
        if method != "initial":  # new episodes join the running ones, so they must prefetch the same answers
            self._asked_live, self.asked["live"] = self.asked.get("live", set()) - {"states"}, set()
        count, ahead = len(rows["done"]), self._asked_live | ({"numbers"} if self.caller.shape is not None else set())
        rows = rows | ({} if "seeds" in rows else {"seeds": _seeds(count) if method == "initial" else np.zeros(count)})
        answers = self.live.run(Job(method, ahead=frozenset(ahead)), rows, self.trial.stepping)
        known = {name: answer for name, answer in answers.items() if name != "cost"}
        return Objects(known, self, self.asked.setdefault("live", set())), answers

    def _is_slow(self) -> bool:
        """Return whether steps are slow, judged by the fastest timing so far so that a machine stall does not count."""
        latest = [seconds for kind, seconds in self.dispatcher.seconds.items() if kind and kind[0] == "step"]
        self._quickest = min([self._quickest, *latest])
        return _SLOW_SECONDS < self._quickest < math.inf

    def _replay(self, origin: Rows) -> np.ndarray:
        return self.run("step", origin, frozenset({"states"}))["states"] if len(origin["done"]) else origin["states"]

    def require_determinism(self, rows: Rows) -> None:
        """Raise if a simulator that is marked deterministic, but draws random numbers, depends on the seed."""
        count = len(rows["done"])
        tried, self.doubts = int(min(count, max(self.doubts, count / 64))), max(0, self.doubts - count)
        if tried:
            rows, kept = taken(rows, slice(tried)), frozenset({"states"})
            one, other = (
                self.run("step", rows | {"seeds": 2 * np.arange(tried) + self.doubts + odd}, kept) for odd in (0, 1)
            )
            if not all(np.array_equal(one[name], other[name]) for name in ("cost", "states")):
                name = type(self.simulator).__name__
                raise MapiError(f"{name} is marked deterministic, but its step is random: remove `deterministic`")


def seeds_of(noise: Tensor) -> Tensor:
    """Return the step seeds [...] that `noise` [..., 2] encodes."""
    digits = (noise * 2**24).long()
    return digits[..., 0] * 2**24 + digits[..., 1] if noise.shape[-1] else digits.sum(-1)


def _seeds(count: int) -> np.ndarray:
    return torch.randint(2**62, (count,), generator=seeding.generator(), device="cpu").numpy()


def _repeats(array: np.ndarray) -> np.ndarray:
    """Return a mask of the rows that equal the previous row."""
    same = array[1:] == array[:-1]
    return np.concatenate([[False], same.all(tuple(range(1, same.ndim)))])
