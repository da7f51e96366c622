"""Trial steps that test whether a vectorised environment is reproducible, and whether two instances can coexist."""

import warnings
from contextlib import suppress

import numpy as np

from approx_mapi.adapters.batches.libraries import Library, Stepped
from approx_mapi.adapters.batches.running import RunningBatch
from approx_mapi.adapters.environments.pool import Findings, Lease, Pool
from approx_mapi.errors import MapiError, blaming

_STEPS = 3
_NO_WORLDS = np.zeros(0, int)


def examined(library: Library, pool: Pool) -> Findings:
    lease = RunningBatch(library, pool, 0).lease
    if not library.steps_ended_worlds:
        _require_partial_resets(library, pool, lease)
    first = _played(library, pool, lease)
    repeats, coexists = _agree(first, _played(library, pool, lease)), False
    if not repeats:
        warnings.warn(
            "the environment does not repeat its episodes from a seed, as with running statistics or a cursor into "
            "data. Each figure is for the first episodes of a new instance",
            stacklevel=1,
        )
        return Findings(repeats=False, coexists=False)
    with suppress(MapiError):  # without a second instance, the run is only slower
        coexists = _agree(first, _played(library, pool, lease, RunningBatch(library, pool, 1)))
    if not coexists:
        pool.close()
    return Findings(coexists=coexists)


def _played(library: Library, pool: Pool, lease: Lease, beside: RunningBatch | None = None) -> np.ndarray:
    """Return the flattened observations and rewards of a few steps from seed 0, interleaved with steps of `beside`."""
    batch = RunningBatch(library, pool, 0, lease)
    seen = [batch.shown.numbers]
    for seed in range(_STEPS):
        if beside is not None:
            _step(beside, seed)
        stepped = _step(batch, seed)
        seen += [stepped.shown.numbers, stepped.rewards.copy()]
    return np.concatenate(seen, axis=None)


def _step(batch: RunningBatch, seed: int) -> Stepped:
    return batch.step(_NO_WORLDS, np.zeros((0, 1)), seed)


def _require_partial_resets(library: Library, pool: Pool, lease: Lease) -> None:
    """Raise if a reset ignores its mask, since that would silently cut short the episodes of all other worlds."""
    batch = RunningBatch(library, pool, 0, lease)
    before = _step(batch, 0).shown.numbers[1:]
    with library.own_generators(batch.generators, 0), blaming("the environment"):
        after = library.restart(lease.env, np.arange(library.worlds) == 0).numbers[1:]
    if not _agree(before, after):
        raise MapiError(
            "with autoreset disabled, reset(options={'reset_mask': mask}) must leave the other worlds and their "
            "observations as they are"
        )


def _agree(one: np.ndarray, other: np.ndarray) -> bool:
    return np.allclose(one, other, rtol=1e-4, atol=1e-5, equal_nan=True)
