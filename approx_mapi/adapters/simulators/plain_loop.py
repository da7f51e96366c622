"""Checks the engine's episodes against a plain loop over the simulator's own methods."""

import math
import pickle
import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from approx_mapi.adapters.simulators import trials
from approx_mapi.adapters.simulators.answers import state_and_cost
from approx_mapi.adapters.simulators.calls import Caller, Rows
from approx_mapi.adapters.simulators.copying import holds_sets
from approx_mapi.errors import MapiError, blaming
from approx_mapi.leaves.schema import Rules, infer
from approx_mapi.leaves.values import sort_of
from approx_mapi.leaves.walk import Walk
from approx_mapi.runtime import clock, generators

_EPISODES, _STAGES = 64, 24
"""The size of the comparison of mean costs."""
_THOROUGH_EPISODES, _THOROUGH_STAGES = 8, 60
_Z_THRESHOLD = 4.5
"""Two means count as different if they are more than this many standard errors apart."""


class Stage(NamedTuple):
    """One state of an episode, with the seed, controls and cost of the step that led to it."""

    seed: np.ndarray  # [1]
    controls: Any
    cost: float
    done: bool
    pickled: bytes


def plain_loop(caller: Caller, episode: Sequence[Stage]) -> Iterator[tuple[Any, float, bool]]:
    """Replay the episode's seeds and controls on one state that is never copied. Yield each (state, cost, done)."""
    simulator, state, cost = caller.simulator, None, 0.0
    for seed, controls, *_ in episode:
        clock.tick()
        with generators.borrowed(caller.held), blaming(type(simulator).__name__):
            if controls is None:
                state = _start(caller, seed)
            else:
                rng = next(generators.seeding(seed))
                state, cost = state_and_cost(
                    caller.call(simulator.step, state, list(controls), rng, seed=seed), simulator
                )
            done = bool(caller.call(simulator.terminal, state))
        yield state, cost, done


def _start(caller: Caller, seed: np.ndarray) -> Any:
    """Return a start state that `step` may mutate. It is a copy if two calls of `initial` share mutable objects."""
    other, state = (caller.initial(rng) for rng in generators.seeding(seed.repeat(2)))
    return caller.copier.copy(state) if _mutables(caller, state).keys() & _mutables(caller, other).keys() else state


def _mutables(caller: Caller, state: Any) -> dict[int, Any]:
    """Return the objects within `state` that a step could mutate, keyed by id."""
    found: dict[int, Any] = {}

    class Collector(pickle.Pickler):
        def persistent_id(self, obj: Any) -> Any:
            if id(obj) in caller.copier.names or sort_of(obj) not in ("list", "mapping", "object"):
                return 0
            if not isinstance(obj, tuple | frozenset) and type(obj).__module__ != "numpy.dtypes":
                found[id(obj)] = obj
            return 0 if isinstance(obj, np.ndarray) else None

    with suppress(Exception):  # if pickling fails, the objects found so far are enough
        Collector(type("Nowhere", (), {"write": len})()).dump(state)
    return found


def _episodes(stages: Sequence[Rows]) -> list[list[Stage]]:
    episodes: dict[int, list[Stage]] = {}
    for rows in stages:
        for row, episode in enumerate(rows["episode"].tolist()):
            controls, cost = (
                (rows["controls"][row].tolist(), float(rows["cost"][row].sum())) if "cost" in rows else (None, 0.0)
            )
            stage = Stage(rows["seeds"][row : row + 1], controls, cost, bool(rows["done"][row]), rows["states"][row])
            episodes.setdefault(episode, []).append(stage)
    return list(episodes.values())


def compare_with_plain_loop(caller: Caller, seconds: float, is_thorough: bool = False) -> bool:
    """Compare the engine's episodes with the plain loop for about `seconds`, and raise if they differ.

    Return whether the simulator is reproducible for fixed seeds. If it is not, warn for numeric states and raise for
    all others.
    """
    name, end = type(caller.simulator).__name__, time.perf_counter() + seconds
    stages = trials.briefly(caller, seconds / 2, *((_THOROUGH_EPISODES, _THOROUGH_STAGES) if is_thorough else ()))
    if not (fault := _first_difference(caller, stages)):
        return True
    again = list(trials.play(caller, len(stages[0]["done"]), len(stages) - 1))
    costs = [np.concatenate([rows.get("cost", ()) for rows in play]) for play in (stages, again)]
    if costs[0].shape != costs[1].shape or not np.allclose(costs[0], costs[1], equal_nan=True):
        complaint = (
            f"{name} does not repeat itself on the same noise: draw from rng, random or np.random, "
            "and keep all that changes in the state"
        )
        if caller.shape is None:
            raise MapiError(complaint)
        warnings.warn(f"{complaint}. Until then its controls meet different noise, in one process", stacklevel=1)
        return False
    if _copies_exactly(caller, (pickled for rows in stages for pickled in rows["states"])):
        raise MapiError(
            f"{name} does not play in the engine as in a plain loop: {fault}. The engine copies states and plays many "
            "episodes in turn, so keep all that changes in the state, and do not rely on `is` or `id` across stages"
        )
    # A copied set may change its order, and a copied generator is reseeded, so only mean costs can be compared.
    _compare_means(caller, max(end - time.perf_counter(), 0))
    return True


def _copies_exactly(caller: Caller, pickles: Iterable[bytes]) -> bool:
    return "<generator>" not in caller.copier.met and not holds_sets(pickles)


def _first_difference(caller: Caller, stages: Sequence[Rows]) -> str | None:
    for episode in _episodes(stages):
        leaf = None
        for number, (ours, (state, cost, done)) in enumerate(zip(episode, plain_loop(caller, episode), strict=True)):
            if done != ours.done or not np.isclose(cost, ours.cost, 1e-5, 1e-30, equal_nan=True):
                ends = f"the episode ends {'only there' if done else 'only in the engine'}"
                what = ends if done != ours.done else f"the cost is {cost:.6g} there and {ours.cost:.6g} in the engine"
                return f"after {number} stages {what}{leaf or ''}"
            leaf = leaf or _differing_leaf(caller, state, ours.pickled, number)
    return None


def _differing_leaf(caller: Caller, state: Any, pickled: bytes, number: int) -> str | None:
    """Describe the first leaf that differs, to help locate a later difference in cost.

    A differing leaf is no error in itself: serial numbers differ, for example.
    """
    if caller.copier.dumps(state) != pickled and _copies_exactly(caller, [pickled]):
        both = [state, caller.copier.load(pickled)]
        for (_, name), column in Walk(infer(both, Rules()).root).columns(both).items():
            if not np.array_equal(column[0], column[1], equal_nan=True):
                return f", and {name} differs from stage {number} on"
    return None


def _compare_means(caller: Caller, seconds: float) -> None:
    """Warn if the base policy's mean cost differs significantly between the engine and a plain loop."""
    simulator, engine, plain = caller.simulator, list[float](), list[float]()
    if not simulator.defines("base_policy"):
        return
    with suppress(clock.OutOfTime), clock.deadline(seconds):
        for seed in range(_EPISODES):
            (episode,) = _episodes(list(trials.play(caller, 1, _STAGES, seed)))
            total, state = 0.0, None
            with generators.borrowed(caller.held), blaming(type(simulator).__name__):
                state, rng = _start(caller, episode[0].seed), np.random.default_rng(seed)
                for _ in range(min(_STAGES, simulator.horizon or _STAGES)):
                    if not simulator.terminal(state):
                        controls = np.ravel(simulator.base_policy(caller.copier.copy(state))).tolist()
                        state, cost = state_and_cost(simulator.step(state, controls, rng), simulator)
                        total += cost
            engine.append(sum(stage.cost for stage in episode))
            plain.append(total)
    if len(engine) >= _EPISODES // 4:
        error = math.sqrt((np.var(engine, ddof=1) + np.var(plain, ddof=1)) / len(engine))
        if abs(np.mean(engine) - np.mean(plain)) > _Z_THRESHOLD * error + 1e-5 * abs(np.mean(plain)):
            warnings.warn(
                f"{type(simulator).__name__}'s base policy costs {np.mean(plain):.4g} over {_STAGES} stages of a plain "
                f"loop, and {np.mean(engine):.4g} in the engine, which copies states and reseeds their generators",
                stacklevel=1,
            )
