"""Small constant tensors, cached per device, because an upload to a GPU waits for all the work queued before it."""

from functools import lru_cache
from typing import Any

import torch
from torch import Tensor


def constant(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return nested tuples of numbers as a cached tensor. It is shared, so callers must not modify it."""
    if torch.compiler.is_compiling():  # a traced tensor belongs to its trace
        return torch.tensor(values, dtype=dtype, device=device)
    return _cached(values, dtype, device)


@lru_cache(maxsize=4096)
def _cached(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):  # a later caller may need gradients
        return torch.tensor(values, dtype=dtype, device=device)
