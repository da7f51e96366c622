"""The random generators that a user's code may draw from, borrowed and seeded for each call. Imports no torch."""

import pickle
import random
import sys
import threading
from collections.abc import Collection, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np

KINDS = frozenset({"random", "numpy", "spawn", "held"})
"""What a call may draw from: `random`; `np.random` or its `rng`; generators that it spawns from `rng`; and others,
which the simulator or the state holds, or torch does."""

_BITS = np.random.PCG64(0)
RNG = np.random.Generator(_BITS)
PYTHON: random.Random = random.random.__self__  # type: ignore[attr-defined]
LEGACY: np.random.RandomState = np.random.random.__self__  # type: ignore[attr-defined]

_global_bits, _set_global_bits = np.random.get_bit_generator, np.random.set_bit_generator  # type: ignore[attr-defined]
_LOCK = threading.RLock()
_SPREAD, _INCREMENT = 0x9E3779B97F4A7C15F39CC0605CEDC835, _BITS.state["state"]["inc"]


_SEEDABLE = (random.Random, np.random.Generator, np.random.RandomState, np.random.BitGenerator)
_held: list[Any] = []
_serial = [0, 0]
"""The seed of the call under way, and how many of a state's own generators have been seeded in all."""


def is_generator_type(kind: type) -> bool:
    return issubclass(kind, _SEEDABLE) or (kind.__module__.startswith("torch") and kind.__name__ == "Generator")


@contextmanager
def borrowed(held: Sequence[Any] = (), source: np.random.BitGenerator = _BITS) -> Iterator[None]:
    """Make `np.random` draw from `RNG`, and afterwards leave all global generators, and those `held`, as they were."""
    torch_seeding = sys.modules.get("approx_mapi.runtime.seeding")
    with _LOCK, torch_seeding.redirected() if torch_seeding else nullcontext():
        python, bits, ours, outer = random.getstate(), _global_bits(), _BITS.state, _held.copy()
        legacy: Any = np.random.get_state(legacy=False)
        _held[:] = [*held, *_torchs()]
        others = list(map(_position, _held))
        _set_global_bits(source)
        try:
            yield
        finally:
            for generator, position in zip(_held, others, strict=True):
                _move(generator, position)
            _BITS.state, _held[:] = ours, outer
            random.setstate(python)
            _set_global_bits(bits)
            if legacy["has_gauss"]:  # a spare normal number, which the change of generators has dropped
                np.random.set_state(legacy)


def borrowed_for_making() -> AbstractContextManager[None]:
    """`borrowed`, with NumPy's usual kind of generator. A library may keep its state now, and set that again later."""
    return borrowed(source=np.random.MT19937(0))


def positions() -> dict[str, Any]:
    """Where each kind of generator stands."""
    spawned = _BITS.seed_seq.n_children_spawned  # type: ignore[attr-defined]
    held = _serial[1], [pickle.dumps(_position(it)) for it in _held]
    return {"random": random.getstate(), "numpy": _BITS.state, "spawn": spawned, "held": held}


def moved(since: dict[str, Any]) -> frozenset[str]:
    """The kinds that were drawn from."""
    return frozenset(kind for kind, position in positions().items() if position != since[kind])


def seeding(seeds: np.ndarray, kinds: Collection[str] = KINDS) -> Iterator[np.random.Generator]:
    """Within `borrowed`: for each of `seeds` in turn, seed the generators of `kinds` and give the call's `rng`."""
    python, numpy, spawn, held = (kind in kinds for kind in ("random", "numpy", "spawn", "held"))
    numbers = {"state": 0, "inc": _INCREMENT}
    position: Any = {"bit_generator": "PCG64", "state": numbers, "has_uint32": 0, "uinteger": 0}
    for seed in seeds.tolist():
        if python:
            random.seed(seed)
        if numpy:
            numbers["state"] = (seed + 1) * _SPREAD % 2**128
            _BITS.state = position
            _set_global_bits(_BITS)  # forgets the spare normal number of the last call
        if held:
            _serial[0] = seed
            for generator in _held:
                _seed(generator)
        yield np.random.default_rng(seed) if spawn else RNG


def reseed(generator: Any, attributes: dict[str, Any]) -> None:
    """Give the copy of a state's generator its `attributes`, and noise of the call under way in place of its own."""
    getattr(generator, "__dict__", {}).update(attributes)
    _serial[1] += 1
    _seed(generator)


def _seed(generator: Any) -> None:
    _serial[0] = (_serial[0] + 1) * _SPREAD % 2**128 >> 66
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
    bits = getattr(generator, "bit_generator", generator)
    if isinstance(bits, np.random.BitGenerator):
        return bits.state
    if isinstance(generator, random.Random):  # a subclass may keep its own state in attributes
        return random.Random.getstate(generator), {k: it for k, it in vars(generator).items() if isinstance(it, int)}
    return generator.get_state(legacy=False) if isinstance(bits, _SEEDABLE) else generator.get_state().numpy().tobytes()


def _move(generator: Any, position: Any) -> None:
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


def _torchs() -> list[Any]:
    """The generator of torch's random functions, if anything has imported torch."""
    if seeding := sys.modules.get("approx_mapi.runtime.seeding"):
        return [seeding.generator()]
    return [sys.modules["torch"].default_generator] if "torch" in sys.modules else []
