"""Probability tables for crack growth and detection, from the fatigue model or from the user."""

import base64
import io
import zipfile
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from approx_mapi.config.files import MAX_TEXT_BYTES, read_bytes
from approx_mapi.errors import MapiError, describe

STAGES = 30
MAX_BYTES = 2**26
_MAX_PACKED = MAX_TEXT_BYTES * 3 // 4
"""The size limit of packed tables, which leaves room for the other settings in a run's config.yaml."""

_BINS = 30
_CRACKS = 1_000_000
_LEAST_DEPTH, _FAILED_DEPTH = 1e-4, 20.0
_EXPONENT = 3.5
"""The exponent m of Paris's law."""


class Cracks(NamedTuple):
    """Probability tables over bins of crack size. The last bin is "failed"."""

    transition: np.ndarray  # [ages, bins, bins]
    start: np.ndarray  # [bins]
    detection: np.ndarray  # [bins]


@cache
def fatigue_tables() -> Cracks:
    """Estimate the tables by counting the bin transitions of a million cracks simulated under Paris's law."""
    random, power = np.random.default_rng(0), 1 - _EXPONENT / 2
    edges = np.geomspace(_LEAST_DEPTH, _FAILED_DEPTH, _BINS - 1)
    counts = np.zeros((STAGES, _BINS, _BINS))
    for _ in range(_CRACKS // (size := 20_000)):  # in chunks that fit in the CPU cache
        depth, stress = random.exponential(size=size), random.normal(70, 10, size)
        yearly = power * random.lognormal(-35.2, 0.5, size) * (np.sqrt(np.pi) * stress) ** _EXPONENT * 1e6
        # Under the law, depth ** power is linear in time, so every year's depth follows directly from the initial one.
        bracket = (depth**power + np.arange(STAGES + 1)[:, None] * yearly).astype(np.float32).clip(min=1e-9)
        place = (np.log(bracket) / power - float(np.log(edges[0]))) / float(np.log(edges[1] / edges[0]))
        bins = (place + 1).clip(0, _BINS - 1).astype(np.int16)
        for age, moves in enumerate(bins[:-1] * _BINS + bins[1:]):
            counts[age] += np.bincount(moves, minlength=_BINS**2).reshape(_BINS, _BINS)
    start = counts[0].sum(1) / _CRACKS
    counts += np.eye(_BINS) * (counts.sum(2, keepdims=True) == 0)
    middles = np.r_[edges[0] / 2, (edges[:-1] + edges[1:]) / 2, _FAILED_DEPTH + 1]
    return Cracks(counts / counts.sum(2, keepdims=True), start, 1 - np.exp(-middles / 8))


def packed(tables: Path | Mapping[str, Any]) -> dict[str, str]:
    """Compress tables from a file or a mapping into base64 text, so that settings store the data and not a path."""
    if isinstance(tables, Path):
        cracks = _read(read_bytes(tables, MAX_BYTES), f"problem.tables: {tables}")
    elif set(tables) == {"npz"}:
        return {"npz": str(tables["npz"])}
    else:
        cracks = _checked(tables, "problem.tables")
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **cracks._asdict())
    text = base64.b64encode(buffer.getvalue()).decode()
    if len(text) > _MAX_PACKED:
        raise MapiError(
            f"problem.tables: packed, they take {len(text):,} bytes of at most {_MAX_PACKED:,}; use fewer bins"
        )
    return {"npz": text}


def unpacked(tables: Mapping[str, str]) -> Cracks:
    try:
        data = base64.b64decode(tables["npz"], validate=True)
    except ValueError:
        raise MapiError("problem.tables: the packed tables are damaged; name their .npz file again") from None
    return _read(data, "problem.tables")


def _read(data: bytes, source: str) -> Cracks:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise ValueError(f"it unpacks to over {MAX_BYTES:,} bytes")
        with np.load(io.BytesIO(data), allow_pickle=False) as file:
            arrays = {name: file[name] if name in Cracks._fields else None for name in file.files}
    except Exception as error:  # a malformed archive can raise many kinds of exception
        raise MapiError(f"{source} is not an .npz file of numbers, as numpy.savez writes ({describe(error)})") from None
    return _checked(arrays, source)


def _checked(arrays: Mapping[str, Any], source: str) -> Cracks:
    if missing := [name for name in Cracks._fields if name not in arrays]:
        raise MapiError(f"{source} lacks {' and '.join(missing)}; it holds {', '.join(arrays) or 'nothing'}")
    transition, start, detection = (_probabilities(arrays[name], f"{source}: {name}") for name in Cracks._fields)
    if transition.ndim != 3 or not 2 <= transition.shape[1] == transition.shape[2]:
        raise MapiError(f"{source}: transition must be [ages, bins, bins] with 2 bins or more, got {transition.shape}")
    if len(transition) < STAGES:
        raise MapiError(f"{source}: transition needs a matrix for each of {STAGES} ages, got {len(transition)}")
    for name, vector in (("start", start), ("detection", detection)):
        if vector.shape != transition.shape[2:]:
            raise MapiError(
                f"{source}: {name} must be [{transition.shape[2]}], as transition's bins, got {vector.shape}"
            )
    for name, table in (("transition", transition[:STAGES]), ("start", start)):
        if len(wrong := np.argwhere(np.abs(table.sum(-1) - 1) > 1e-4)):
            row = tuple(wrong[0].tolist())
            raise MapiError(f"{source}: {name}{list(row) or ''} must sum to 1, got {table[row].sum():.6g}")
    return Cracks(transition[:STAGES], start, detection)


def _probabilities(values: Any, name: str) -> np.ndarray:
    try:
        probabilities = np.asarray(values).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        raise MapiError(f"{name} must be a rectangular array of real numbers") from None
    if not ((probabilities >= 0) & (probabilities <= 1 + 1e-6)).all():
        raise MapiError(f"{name} must hold probabilities from 0 to 1, and no NaN")
    return probabilities.clip(max=1).astype(np.float32)
