"""Flatten many tensors into one vector, so that arithmetic or communication on them is a single operation."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor


def as_vector(tensors: Iterable[Tensor]) -> Tensor:
    return torch.cat([tensor.detach().flatten() for tensor in tensors])


def shaped_like(vector: Tensor, tensors: Sequence[Tensor]) -> list[Tensor]:
    """Split `vector` into views with the shapes of `tensors`."""
    parts = vector.split([tensor.numel() for tensor in tensors])
    return [part.view_as(tensor) for part, tensor in zip(parts, tensors, strict=True)]


def copy_into(tensors: Sequence[Tensor], vector: Tensor) -> None:
    for tensor, part in zip(tensors, shaped_like(vector, tensors), strict=True):
        tensor.detach().copy_(part)
