"""Python's and NumPy's global generators, lent to a user's code and seeded for each call. Imports no torch."""

import ctypes
import random
import sys
import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

KINDS = frozenset({"random", "numpy", "spawn"})
"""What a call may draw from: `random`; `np.random` or its `rng`; generators that it spawns from `rng`."""

_BITS = np.random.PCG64(0)
RNG = np.random.Generator(_BITS)
PYTHON: random.Random = random.random.__self__  # type: ignore[attr-defined]
LEGACY: np.random.RandomState = np.random.random.__self__  # type: ignore[attr-defined]

_global_bits, _set_global_bits = np.random.get_bit_generator, np.random.set_bit_generator  # type: ignore[attr-defined]
_LOCK = threading.RLock()
_WORDS = 624  # of a Mersenne Twister, which also keeps an index into them
_MULTIPLIERS = np.random.PCG64(1).random_raw(_WORDS // 2 + 1) | np.uint64(1)
_SPREAD, _INCREMENT = 0x9E3779B97F4A7C15F39CC0605CEDC835, _BITS.state["state"]["inc"]


@contextmanager
def borrowed() -> Iterator[None]:
    """Make `np.random` draw from `RNG`, and afterwards leave all global generators as they were."""
    with _LOCK:
        python, bits, ours = random.getstate(), _global_bits(), _BITS.state
        legacy = np.random.get_state(legacy=False)
        _set_global_bits(_BITS)
        try:
            yield
        finally:
            _BITS.state = ours
            random.setstate(python)
            _set_global_bits(bits)
            np.random.set_state(legacy)


def positions() -> dict[str, Any]:
    """Where each kind of generator stands."""
    spawned = _BITS.seed_seq.n_children_spawned  # type: ignore[attr-defined]
    return {"random": random.getstate(), "numpy": _BITS.state, "spawn": spawned}


def moved(since: dict[str, Any]) -> frozenset[str]:
    """The kinds that were drawn from."""
    return frozenset(kind for kind, position in positions().items() if position != since[kind])


def seeding(seeds: np.ndarray, kinds: Collection[str] = KINDS) -> Iterator[np.random.Generator]:
    """Within `borrowed`: for each of `seeds` in turn, seed the generators of `kinds` and give the call's `rng`."""
    python, numpy, spawn = ("random" in kinds), ("numpy" in kinds), ("spawn" in kinds)
    twisters, size = _twisters(seeds if python else seeds[:0]), 4 * (1 + _WORDS)
    numbers = {"state": 0, "inc": _INCREMENT}
    position: Any = {"bit_generator": "PCG64", "state": numbers, "has_uint32": 0, "uinteger": 0}
    for start, seed in zip(range(0, len(seeds) * (size + 4), size + 4), seeds.tolist(), strict=True):
        if python and _TWISTER is not None:
            _TWISTER[:] = twisters[start : start + size]
            PYTHON.gauss_next = None  # type: ignore[attr-defined]
        elif python:
            random.setstate((random.Random.VERSION, (*twisters[start + 4 : start + size].cast("I"), 0), None))
        if numpy:
            numbers["state"] = (seed + 1) * _SPREAD % 2**128
            _BITS.state = position
            _set_global_bits(_BITS)  # forgets the spare normal number of the last call
        yield np.random.default_rng(seed) if spawn else RNG


def _twisters(seeds: np.ndarray) -> memoryview:
    """For each seed: an index of 0, a twister's words, and a spare word."""
    spread = (seeds.astype(np.uint64) + np.uint64(1)) * _MULTIPLIERS[0]
    words = (spread ^ (spread >> np.uint64(32)))[:, None] * _MULTIPLIERS
    words ^= words >> np.uint64(32)
    words.view(np.uint32)[:, 0] = 0
    return words.reshape(-1).view(np.uint8).data


def _twister_memory() -> memoryview | None:
    """The index and the words of `random`'s generator, if they lie where CPython has always kept them.

    `random.seed` takes as long as a small simulator's step, and writing here a tenth of that.
    `random.setstate` gives the same numbers.
    """
    *words, index = random.getstate()[1]
    expected, head = np.array([index, *words], np.uint32).tobytes(), object.__basicsize__
    if sys.implementation.name != "cpython" or type(PYTHON).__basicsize__ < head + len(expected):
        return None
    memory = memoryview((ctypes.c_char * len(expected)).from_address(id(PYTHON) + head)).cast("B")
    return memory if memory == expected else None


_TWISTER = _twister_memory()
