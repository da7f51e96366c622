"""Which of a problem's tables an exported program holds as constants."""

import sys
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from approx_mapi.adapters.simulators.copying import contents, is_users

_DEPTH = 5


def embedded_tables(problem: Any, constants: Sequence[Tensor]) -> list[str]:
    """The names and shapes of those tables of `problem`, of its classes and of their modules that are `constants`."""
    found = (f"{name} {list(table.shape)}" for name, table in _tables(problem) if _is_among(table, constants))
    return [name.replace("._parameters.", ".").replace("._modules.", ".") for name in found]


def _tables(problem: Any) -> Iterator[tuple[str, Tensor | np.ndarray]]:
    while (inner := getattr(problem, "inner", None)) is not None and not is_users(type(problem).__module__):
        problem = inner
    kinds = [kind for kind in type(problem).__mro__ if is_users(kind.__module__)]
    modules = [sys.modules[kind.__module__] for kind in kinds if kind.__module__ in sys.modules]
    holders = [("self", problem), *((kind.__name__, vars(kind)) for kind in kinds)]
    # A script may hold the policy too, whose own tables are not the user's.
    for module in modules:
        holders += [
            (name, it) for name, it in vars(module).items() if not type(it).__module__.startswith("approx_mapi")
        ]
    met = set[int]()
    for root, holder in holders:
        for name, value in contents(root, holder, _DEPTH, True, met):
            if isinstance(value, Tensor | np.ndarray):
                yield name, value


def _is_among(table: Tensor | np.ndarray, constants: Sequence[Tensor]) -> bool:
    """A tensor is embedded as it is. An array becomes a tensor first, which may be a view or a converted copy."""
    if isinstance(table, Tensor):
        memory = table.untyped_storage().data_ptr()
        return table.numel() > 0 and any(constant.untyped_storage().data_ptr() == memory for constant in constants)
    arrays = (constant.detach().numpy() for constant in constants if constant.dtype != torch.bfloat16)
    return table.dtype.kind in "biuf" and any(
        np.may_share_memory(table, array) or (table.size > 1 and np.array_equal(table.astype(array.dtype), array))
        for array in arrays
    )
