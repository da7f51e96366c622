"""Batches of network inputs: nested tuples of tensors whose first axis is the batch."""

from collections.abc import Sequence
from typing import TypeVar

import torch
from torch import Tensor

from approx_mapi.contract.states import mapped

T = TypeVar("T")


def rows_of(tree: T, rows: Tensor | slice) -> T:
    return mapped(lambda it: it[rows] if isinstance(rows, slice) else it.index_select(0, rows), tree)


def joined(trees: Sequence[T]) -> T:
    """One batch, stored row by row so that a minibatch is quick to draw. Shorter sets are padded with absent rows."""

    def join(*tensors: Tensor) -> Tensor:
        first = tensors[0]
        shape = [sum(map(len, tensors)), *map(max, zip(*(it.shape[1:] for it in tensors), strict=True))]
        whole = (torch.empty if all(it.shape[1:] == first.shape[1:] for it in tensors) else torch.zeros)(
            shape, dtype=first.dtype, device=first.device
        )
        for part, tensor in zip(whole.split(list(map(len, tensors))), tensors, strict=True):
            part[tuple(map(slice, tensor.shape))] = tensor
        return whole

    return mapped(join, *trees)
