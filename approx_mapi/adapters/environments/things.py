"""Validates what an `Environment`'s `things` returns for single observations, and stacks it into batches."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from approx_mapi.contract.things import Things
from approx_mapi.errors import MapiError


def checked_things(kinds: Any, agents: int) -> dict[str, Things]:
    """Validate the things of one observation, and return them with copied arrays."""
    if not isinstance(kinds, Mapping) or not kinds or not all(isinstance(kind, Things) for kind in kinds.values()):
        raise MapiError("things must return a dict with a Things for each kind")
    checked = {}
    for name, kind in kinds.items():
        arrays = {key: _numbers(f"{name}.{key}", value) for key, value in fields_of(kind).items()}
        counts = {len(array) for array in arrays.values() if array.ndim}
        if len(counts) > 1 or (kind.agents and counts - {agents}):
            wanted = f"each of the {agents} numbers of an action" if kind.agents else "each thing"
            raise MapiError(f"things ({name}): {', '.join(arrays)} must each hold one entry for {wanted}")
        checked[name] = with_fields(kind, arrays)
    return checked


def batched_things(each: Sequence[Mapping[str, Things]], device: torch.device) -> dict[str, Things]:
    """Stack the things of several observations, padding shorter lists with absent things."""
    batched = {}
    for name, first in each[0].items():
        rows = [fields_of(kinds[name]) if name in kinds else {} for kinds in each]
        if any(row.keys() != rows[0].keys() for row in rows) or any(len(kinds) != len(each[0]) for kinds in each):
            raise MapiError(f"things ({name}) must give the same kinds and attributes for every observation")
        if not (first.agents or first.is_grid or "present" in rows[0]) and any(map(np.ndim, rows[0].values())):
            for row in rows:
                row["present"] = np.ones(next(len(array) for array in row.values() if array.ndim), bool)
        batched[name] = with_fields(first, {key: _stacked([row[key] for row in rows]).to(device) for key in rows[0]})
    return batched


def fields_of(kind: Things) -> dict[str, Any]:
    given = {"at": kind.at, "present": kind.present}
    return {key: value for key, value in given.items() if value is not None} | kind.attributes


def with_fields(kind: Things, fields: Mapping[str, Any]) -> Things:
    things = Things(agents=kind.agents, **fields)
    things.is_grid = kind.is_grid
    return things


def _numbers(name: str, value: Any) -> np.ndarray:
    try:
        array = np.array(value)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "biuf":
        raise MapiError(f"things ({name}) must be numbers, with the same shape for each thing")
    return array.astype({"b": bool, "f": np.float32}.get(array.dtype.kind, np.int64))


def _stacked(arrays: Sequence[np.ndarray]) -> Tensor:
    """Pad and stack `arrays` into [batch, ...]. Empty arrays are ignored when choosing the entries' shape and dtype."""
    if arrays[0].ndim == 0:
        return torch.from_numpy(np.stack(arrays))
    filled = [array for array in arrays if len(array)] or arrays
    longest, dtype = max(filled, key=len), np.result_type(*{array.dtype for array in filled})
    stacked = np.zeros((len(arrays), max(len(longest), 1), *longest.shape[1:]), dtype)
    for row, array in zip(stacked, arrays, strict=True):
        if len(array):
            row[: len(array)] = array
    return torch.from_numpy(stacked)
