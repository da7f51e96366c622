"""Batches of network inputs: nested tuples of tensors whose first axis is the batch."""

from collections.abc import Sequence
from typing import TypeVar

import torch
from torch import Tensor

from approx_mapi.contract.states import mapped

T = TypeVar("T")


def rows_of(tree: T, rows: Tensor | slice) -> T:
    return mapped(lambda tensor: tensor[rows] if isinstance(rows, slice) else tensor.index_select(0, rows), tree)


def joined(trees: Sequence[T]) -> T:
    """Concatenate batches in row-major layout, so that minibatches are quick to draw. Shorter sets are zero-padded."""

    def join(*tensors: Tensor) -> Tensor:
        first = tensors[0]
        shape = [sum(map(len, tensors)), *map(max, zip(*(tensor.shape[1:] for tensor in tensors), strict=True))]
        batch = (torch.empty if all(tensor.shape[1:] == first.shape[1:] for tensor in tensors) else torch.zeros)(
            shape, dtype=first.dtype, device=first.device
        )
        for part, tensor in zip(batch.split(list(map(len, tensors))), tensors, strict=True):
            part[tuple(map(slice, tensor.shape))] = tensor
        return batch

    return mapped(join, *trees)
