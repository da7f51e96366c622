"""Many tensors as one vector, so that arithmetic on them, or sending them, is one operation."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor


def as_vector(tensors: Iterable[Tensor]) -> Tensor:
    return torch.cat([it.detach().flatten() for it in tensors])


def shaped_like(vector: Tensor, tensors: Sequence[Tensor]) -> list[Tensor]:
    """Views of `vector`, one for each of the `tensors` that it stands for."""
    parts = vector.split([it.numel() for it in tensors])
    return [part.view_as(tensor) for part, tensor in zip(parts, tensors, strict=True)]


def copy_into(tensors: Sequence[Tensor], vector: Tensor) -> None:
    for tensor, part in zip(tensors, shaped_like(vector, tensors), strict=True):
        tensor.detach().copy_(part)
