"""Batches of network inputs: nested tuples of tensors whose first axis is the batch."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")


def mapped(function: Callable[..., Tensor], *trees: T) -> T:
    """`function` of each tensor of one tree, or of the corresponding ones of several."""
    first: Any = trees[0]
    if not isinstance(first, tuple):
        return None if first is None else function(*trees)  # type: ignore[return-value]
    parts = [mapped(function, *branches) for branches in zip(*trees, strict=True)]
    return type(first)(*parts) if hasattr(first, "_fields") else tuple(parts)  # type: ignore[return-value]


def leaves(tree: Any) -> list[Tensor]:
    return [leaf for part in tree for leaf in leaves(part)] if isinstance(tree, tuple) else [tree] * (tree is not None)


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
