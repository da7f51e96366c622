"""The engine's randomness.

An episode's noise is a hash of its key and the stage. Two policies that share keys therefore get common
random numbers, however their batches are chunked and whichever episodes have ended.
"""

import math
import operator
from contextlib import AbstractContextManager, suppress
from functools import lru_cache
from hashlib import blake2b
from typing import Any

import torch
from torch import Tensor

from approx_mapi.runtime.constants import constant
from approx_mapi.runtime.seeding import generator_state as generator_state
from approx_mapi.runtime.seeding import seeded_with

_BELOW_ONE = 1 - 2**-24


def seeded(*labels: object) -> AbstractContextManager[None]:
    """Seed torch from `labels` for the block, regardless of other threads, and restore the caller's random state."""
    return seeded_with(int.from_bytes(blake2b(repr(_plain(labels)).encode(), digest_size=7).digest()))


def _plain(label: Any) -> Any:
    """Convert NumPy and torch integers to ints, so that equal labels have the same `repr`."""
    if isinstance(label, tuple):
        return tuple(map(_plain, label))
    with suppress(TypeError):
        return operator.index(label)
    return label


def new_keys(count: int, device: torch.device) -> Tensor:
    """Return keys [count] of independent noise streams."""
    return torch.randint(-(2**31), 2**31, (count,), dtype=torch.int32, device=device)


def _mix(bits: Tensor) -> Tensor:
    # The multipliers and shifts are those of Chris Wellons's lowbias32 hash.
    bits = (bits ^ ((bits >> 16) & 0xFFFF)) * 0x7FEB352D
    return (bits ^ ((bits >> 15) & 0x1FFFF)) * (0x846CA68B - 2**32)


def salts(stage: int, size: int, device: torch.device, stages: int = 1) -> Tensor:
    """Return a salt for each noise value [stages * size] of `stages` consecutive stages, starting at `stage`."""
    return _mix(torch.arange(stage * size + 1, (stage + stages) * size + 1, dtype=torch.int32, device=device))


def uniform(keys: Tensor, salt: Tensor) -> Tensor:
    """Return uniform noise [batch, size] on [0, 1) by hashing `keys` with `salt`. It is stored batch-last."""
    return ((_mix(keys ^ salt[:, None]) >> 8).float() * 2**-24 + 0.5).T


@lru_cache
def _lattice(samples: int, size: int) -> tuple[int, ...]:
    """Return a Korobov generating vector. Every entry is coprime to `samples`."""
    root = next(n for n in range(round(0.618 * samples), 2 * samples + 1) if math.gcd(n, samples) == 1)
    return tuple(pow(root, power, samples) for power in range(size))


def stratified(count: int, samples: int, size: int, device: torch.device) -> Tensor:
    """Return noise [count * samples, size] from randomly shifted lattices, stored batch-last.

    Each vector is uniform, and in each coordinate a state's samples fill every stratum once.
    """
    generator = constant(_lattice(samples, size), torch.long, device)
    points = (generator[:, None] * torch.arange(samples, device=device) % samples).float() / samples
    shifted = points[:, None, :] + torch.rand(size, count, 1, dtype=torch.float32, device=device)
    return shifted.frac().clamp(max=_BELOW_ONE).flatten(1).T
