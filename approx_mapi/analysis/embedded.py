"""Find which of a problem's tensors and arrays an exported program has embedded as constants."""

import sys
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from approx_mapi.adapters.simulators.copying import contents, is_users

_DEPTH = 5


def embedded_tables(problem: Any, constants: Sequence[Tensor]) -> list[str]:
    """Return the name and shape of each table of `problem`, its classes or their modules that is among `constants`."""
    found = (f"{name} {list(table.shape)}" for name, table in _tables(problem) if _is_among(table, constants))
    return [name.replace("._parameters.", ".").replace("._modules.", ".") for name in found]


def _tables(problem: Any) -> Iterator[tuple[str, Tensor | np.ndarray]]:
    while (inner := getattr(problem, "inner", None)) is not None and not is_users(type(problem).__module__):
        problem = inner
    kinds = [kind for kind in type(problem).__mro__ if is_users(kind.__module__)]
    modules = [sys.modules[kind.__module__] for kind in kinds if kind.__module__ in sys.modules]
    holders = [("self", problem), *((kind.__name__, vars(kind)) for kind in kinds)]
    # A script's globals may include the policy, whose tables are not the user's.
    for module in modules:
        holders += [
            (name, value)
            for name, value in vars(module).items()
            if not type(value).__module__.startswith("approx_mapi")
        ]
    visited = set[int]()
    for root, holder in holders:
        for name, value in contents(root, holder, _DEPTH, True, visited):
            if isinstance(value, Tensor | np.ndarray):
                yield name, value


def _is_among(table: Tensor | np.ndarray, constants: Sequence[Tensor]) -> bool:
    """Return whether `table` is in `constants`. A tensor shares its storage; an array may be a converted copy."""
    if isinstance(table, Tensor):
        memory = table.untyped_storage().data_ptr()
        return table.numel() > 0 and any(constant.untyped_storage().data_ptr() == memory for constant in constants)
    arrays = (constant.detach().numpy() for constant in constants if constant.dtype != torch.bfloat16)
    return table.dtype.kind in "biuf" and any(
        np.may_share_memory(table, array) or (table.size > 1 and np.array_equal(table.astype(array.dtype), array))
        for array in arrays
    )
