"""Operations on batches of states, and checks on states that the user supplies."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from approx_mapi.errors import MapiError

T = TypeVar("T")
State = Any
"""A NamedTuple of tensors whose first axis is the batch. Fields after the first may be `Opaque`."""


class Opaque(ABC):
    """A state field that is not a tensor, such as a simulator's objects. It is immutable and stays in host memory."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def __getitem__(self, rows: Tensor | slice | int) -> Self:
        """Return the given rows. An integer index gives a batch of one."""

    @abstractmethod
    def followed_by(self, others: Sequence[Self]) -> Self: ...

    @property
    @abstractmethod
    def nbytes(self) -> int: ...

    @property
    def shape(self) -> torch.Size:
        return torch.Size([len(self)])

    def numel(self) -> int:
        """Return the number of 8-byte elements that would take the same memory."""
        return self.nbytes // 8

    def to(self, *where: Any) -> Self:
        return self

    cpu = clone = to


def batch_size(state: State) -> int:
    return state[0].shape[0]


def fields_of(state: Any) -> Mapping[str, Any] | None:
    """Return the fields of a named tuple or a mapping, or None for anything else."""
    fields = state._asdict() if hasattr(state, "_asdict") else state
    return fields if isinstance(fields, Mapping) else None


def mapped(function: Callable[..., Tensor], *trees: T) -> T:
    """Apply `function` to each tensor of a nested tuple, or to the corresponding tensors of several."""
    first: Any = trees[0]
    if not isinstance(first, tuple):
        return None if first is None else function(*trees)  # type: ignore[return-value]
    parts = [mapped(function, *branches) for branches in zip(*trees, strict=True)]
    return type(first)(*parts) if hasattr(first, "_fields") else tuple(parts)  # type: ignore[return-value]


def leaves(tree: Any) -> list[Tensor]:
    return [leaf for part in tree for leaf in leaves(part)] if isinstance(tree, tuple) else [tree] * (tree is not None)


def map_fields(function: Callable[[Tensor], Tensor], state: State) -> State:
    return type(state)(*(function(field) for field in state))


def take(state: State, rows: Tensor | slice) -> State:
    """Return the states at `rows`."""
    if isinstance(rows, slice):
        return map_fields(lambda field: field[rows], state)
    return map_fields(lambda field: take_rows(field, rows), state)


def _is_batch_last(tensor: Tensor) -> bool:
    """Return whether the batch axis is innermost in memory, a layout that problems use to vectorise over the batch."""
    return tensor.dim() > 1 and tensor.stride(0) == 1


def take_rows(tensor: Tensor, rows: Tensor) -> Tensor:
    """Return `tensor[rows]`, preserving a batch-last memory layout."""
    if isinstance(tensor, Opaque):
        return tensor[rows]
    if _is_batch_last(tensor):
        stored = tensor.transpose(0, -1)
        return stored.gather(-1, rows.expand(*stored.shape[:-1], -1)).transpose(0, -1)
    return tensor.index_select(0, rows)


def concatenate(states: Sequence[State]) -> State:
    if len(states) == 1:
        return states[0]
    return type(states[0])(*(_join(fields) for fields in zip(*states, strict=True)))


def _join(tensors: Sequence[Any]) -> Any:
    """Concatenate one field of several batches, preserving a batch-last memory layout."""
    if isinstance(tensors[0], Opaque):
        return tensors[0].followed_by(tensors[1:])
    if _is_batch_last(tensors[0]):
        return torch.cat([tensor.transpose(0, -1) for tensor in tensors], -1).transpose(0, -1)
    return torch.cat(list(tensors))


def select(condition: Tensor, chosen: State, otherwise: State) -> State:
    """Return the rows of `chosen` where `condition` [batch] is true, and the rows of `otherwise` elsewhere."""

    def pick(one: Any, other: Any) -> Any:
        if isinstance(one, Opaque):
            return one.followed_by([other])[torch.arange(len(one)) + len(one) * ~condition.cpu()]
        return torch.where(condition.view(-1, *[1] * (one.dim() - 1)), one, other)

    return type(chosen)(*(pick(*pair) for pair in zip(chosen, otherwise, strict=True)))


def with_width(table: Tensor, controls: int, filling: float = 0) -> Tensor:
    """Truncate or pad axis 2 of `table` [batch, agents, controls, ...] to `controls`. Option lists vary in length."""
    if (missing := controls - table.shape[2]) <= 0:
        return table[:, :, :controls] if missing else table
    return torch.cat([table, table.new_full((*table.shape[:2], missing, *table.shape[3:]), filling)], 2)


def as_tensor(values: Any) -> Any:
    """Convert a numeric array to a tensor, sharing its memory if torch can. Return anything else unchanged."""
    if not isinstance(values, np.ndarray | np.generic) or values.dtype.kind not in "biuf":
        return values
    shareable = isinstance(values, np.ndarray) and values.flags.writeable and min(values.strides, default=0) >= 0
    return torch.from_numpy(values if shareable else np.array(values, order="C"))


def as_tensors(state: State) -> State:
    """Return `state` with its arrays converted to tensors."""
    return map_fields(as_tensor, state) if isinstance(state[0], np.ndarray) else state


def slices(length: int, size: int) -> list[slice]:
    """Split `length` rows into near-equal slices of at most `size` rows. Zero rows give one empty slice."""
    count = max(1, -(-length // size))
    return [slice(length * index // count, length * (index + 1) // count) for index in range(count)]


def checked_field(name: str, values: Any, like: Tensor) -> Tensor:
    """Convert `values` to a tensor with the dtype of `like`, checking the values and all axes but the batch."""
    if isinstance(like, Opaque) and isinstance(values, Opaque):
        return values
    try:
        tensor = values.detach() if isinstance(values, Tensor) else torch.from_numpy(np.array(values))
    except (TypeError, ValueError, RuntimeError):
        raise MapiError(f"{name}: expected a rectangular array of numbers") from None
    if tensor.dim() != like.dim() or tensor.shape[1:] != like.shape[1:]:
        wanted = ", ".join(["batch", *map(str, like.shape[1:])])
        raise MapiError(f"{name}: expected shape [{wanted}], got {list(tensor.shape)}")
    converted = tensor.to(like.dtype)
    if not (tensor.isfinite().all() and converted.isfinite().all()):
        raise MapiError(f"{name}: holds NaN or infinity")
    if not like.is_floating_point() and (converted.double() != tensor.double()).any():
        kind = "true or false" if like.dtype == torch.bool else "whole numbers in range"
        raise MapiError(f"{name}: expected {kind}")
    return converted


def checked_state(state: State) -> State:
    """Return `state` after checking that its fields have the same batch size."""
    for name, field in state._asdict().items():
        if len(field) != batch_size(state):
            raise MapiError(f"{name}: has {len(field)} rows, but {state._fields[0]} has {batch_size(state)}")
    return state


def require(name: str, holds: Tensor, complaint: str) -> None:
    """Raise a `MapiError` that names the field and the first bad row, unless `holds` [batch, ...] is all true."""
    if not holds.all():
        raise MapiError(f"{name}: row {int((~holds).nonzero()[0, 0])} {complaint}")
