"""Seed the random generators that a user's code may draw from, and restore them afterwards. Imports no torch."""

import pickle
import random
import sys
import threading
from collections.abc import Collection, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np

KINDS = frozenset({"random", "numpy", "spawn", "held"})
"""The sources that a call may draw from: the `random` module; `np.random` or the call's `rng`; generators spawned from
`rng`; and generators held by the simulator, the state or torch."""

_BITS = np.random.PCG64(0)
RNG = np.random.Generator(_BITS)
PYTHON: random.Random = random.random.__self__  # type: ignore[attr-defined]
LEGACY: np.random.RandomState = np.random.random.__self__  # type: ignore[attr-defined]

_global_bits, _set_global_bits = np.random.get_bit_generator, np.random.set_bit_generator  # type: ignore[attr-defined]
_LOCK = threading.RLock()
_SEED_MULTIPLIER = 0x9E3779B97F4A7C15F39CC0605CEDC835
"""A large odd number that scatters consecutive seeds over 128 bits."""
_INCREMENT = _BITS.state["state"]["inc"]


_SEEDABLE = (random.Random, np.random.Generator, np.random.RandomState, np.random.BitGenerator)
_held: list[Any] = []
_serial = [0, 0]
"""The current call's seed, which advances for each generator seeded, and the total number of calls to `reseed`."""


def is_generator_type(kind: type) -> bool:
    return issubclass(kind, _SEEDABLE) or (kind.__module__.startswith("torch") and kind.__name__ == "Generator")


@contextmanager
def borrowed(held: Sequence[Any] = (), source: np.random.BitGenerator = _BITS) -> Iterator[None]:
    """Make `np.random` draw from `source`, by default `RNG`'s bits. Restore the global and `held` generators after."""
    torch_seeding = sys.modules.get("approx_mapi.runtime.seeding")
    with _LOCK, torch_seeding.redirected() if torch_seeding else nullcontext():
        python, bits, ours, outer = random.getstate(), _global_bits(), _BITS.state, _held.copy()
        legacy: Any = np.random.get_state(legacy=False)
        _held[:] = [*held, *_torch_generators()]
        others = list(map(_position, _held))
        _set_global_bits(source)
        try:
            yield
        finally:
            for generator, position in zip(_held, others, strict=True):
                _set_position(generator, position)
            _BITS.state, _held[:] = ours, outer
            random.setstate(python)
            _set_global_bits(bits)
            if legacy["has_gauss"]:  # switching bit generators has dropped the cached normal sample
                np.random.set_state(legacy)


def borrowed_for_making() -> AbstractContextManager[None]:
    """Like `borrowed`, but with NumPy's default MT19937, whose state a library may save now and restore later."""
    return borrowed(source=np.random.MT19937(0))


def positions() -> dict[str, Any]:
    """Return a snapshot of the generators' states for each of `KINDS`."""
    spawned = _BITS.seed_seq.n_children_spawned  # type: ignore[attr-defined]
    held = _serial[1], [pickle.dumps(_position(generator)) for generator in _held]
    return {"random": random.getstate(), "numpy": _BITS.state, "spawn": spawned, "held": held}


def moved(since: dict[str, Any]) -> frozenset[str]:
    """Return the kinds of generator that have been drawn from since the `positions` snapshot `since`."""
    return frozenset(kind for kind, position in positions().items() if position != since[kind])


def seeding(seeds: np.ndarray, kinds: Collection[str] = KINDS) -> Iterator[np.random.Generator]:
    """For each of `seeds`, seed the generators of `kinds` and yield the call's `rng`. Use this inside `borrowed`."""
    python, numpy, spawn, held = (kind in kinds for kind in ("random", "numpy", "spawn", "held"))
    numbers = {"state": 0, "inc": _INCREMENT}
    position: Any = {"bit_generator": "PCG64", "state": numbers, "has_uint32": 0, "uinteger": 0}
    for seed in seeds.tolist():
        if python:
            random.seed(seed)
        if numpy:
            numbers["state"] = (seed + 1) * _SEED_MULTIPLIER % 2**128
            _BITS.state = position
            _set_global_bits(_BITS)  # discards the normal sample that the previous call cached
        if held:
            _serial[0] = seed
            for generator in _held:
                _seed(generator)
        yield np.random.default_rng(seed) if spawn else RNG


def reseed(generator: Any, attributes: dict[str, Any]) -> None:
    """Restore the `attributes` of a copied state's generator, and seed it from the current call's seed."""
    getattr(generator, "__dict__", {}).update(attributes)
    _serial[1] += 1
    _seed(generator)


def _seed(generator: Any) -> None:
    """Advance the current call's seed, and seed `generator` with it."""
    _serial[0] = (_serial[0] + 1) * _SEED_MULTIPLIER % 2**128 >> 66
    bits = getattr(generator, "bit_generator", generator)
    if isinstance(bits, np.random.BitGenerator):
        bits.state = type(bits)(_serial[0]).state
    elif isinstance(generator, random.Random | np.random.RandomState):
        if isinstance(generator, random.Random) and type(generator).seed is not random.Random.seed:
            random.Random.seed(generator, _serial[0])
        generator.seed(_serial[0] % 2**32)
    else:
        generator.manual_seed(_serial[0])


def _position(generator: Any) -> Any:
    """Return the state of a Python, NumPy or torch generator, in the form that `_set_position` takes."""
    bits = getattr(generator, "bit_generator", generator)
    if isinstance(bits, np.random.BitGenerator):
        return bits.state
    if isinstance(generator, random.Random):  # a subclass may keep its own state in attributes
        return random.Random.getstate(generator), {
            name: value for name, value in vars(generator).items() if isinstance(value, int)
        }
    return generator.get_state(legacy=False) if isinstance(bits, _SEEDABLE) else generator.get_state().numpy().tobytes()


def _set_position(generator: Any, position: Any) -> None:
    bits = getattr(generator, "bit_generator", generator)
    if isinstance(bits, np.random.BitGenerator):
        bits.state = position
    elif isinstance(generator, random.Random):
        random.Random.setstate(generator, position[0])
        vars(generator).update(position[1])
    else:
        generator.set_state(position if isinstance(bits, _SEEDABLE) else _as_bytes(position))


def _as_bytes(position: bytes) -> Any:
    return sys.modules["torch"].from_numpy(np.frombuffer(position, np.uint8).copy())


def _torch_generators() -> list[Any]:
    """Return a list of the generator that torch's random functions use. It is empty if torch is not imported."""
    if seeding := sys.modules.get("approx_mapi.runtime.seeding"):
        return [seeding.generator()]
    return [sys.modules["torch"].default_generator] if "torch" in sys.modules else []


def seed_globals(seed: int) -> None:
    """Seed the global generators, as for one call of a simulator."""
    next(seeding(np.array([seed])))
