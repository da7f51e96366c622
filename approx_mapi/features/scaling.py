"""Scale attributes to columns that start near 0 and vary by about 1. Tensors are batch-last."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from approx_mapi.errors import MapiError
from approx_mapi.features.schema import Attribute
from approx_mapi.runtime.constants import constant

_LOG_GAIN = 20


class _Layout(NamedTuple):
    """The layout of the columns, which are built in three groups: scaled numbers, logarithms, and one-hot flags."""

    logged: tuple[int, ...]
    """The input number that each logarithm is computed from."""
    flagged: tuple[int, ...]
    """The input number that each flag is computed from."""
    levels: tuple[int, ...]
    """The level that each flag tests for."""
    order: tuple[int, ...]
    """The permutation that groups the columns by attribute. It is empty if they are already in order."""


def scaled(attributes: Sequence[Attribute], numbers: Mapping[str, Tensor], present: Tensor | None = None) -> Tensor:
    """Scale the `numbers` [batch, n, k] of `attributes` to [columns, n, batch], in a few batched operations.

    The numbers of things that are not `present` [batch, n] are read as 0, since a NaN would survive a later mask.
    """
    for attribute in attributes:
        if (found := numbers[attribute.name].shape[2]) != len(attribute.low):
            raise MapiError(f"things: '{attribute.name}' had {len(attribute.low)} numbers in training, not {found}")
    parts = [numbers[attribute.name].transpose(0, 2).float() for attribute in attributes]
    raw = torch.cat(parts) if len(parts) > 1 else parts[0].contiguous()
    raw = raw if present is None else raw.where(present.bool().T, 0)
    scales = tuple(
        tuple(number for attribute in attributes for number in getattr(attribute, name)) for name in ("low", "spread")
    )
    low, spread = constant(scales, torch.float32, raw.device)[..., None, None]
    layout = _layout(
        tuple((len(attribute.low), attribute.heavy, attribute.levels, attribute.step) for attribute in attributes)
    )

    def picked(columns: Tensor, index: tuple[int, ...]) -> Tensor:
        return columns.index_select(0, constant(index, torch.long, raw.device))

    above = raw - low
    groups = [above / spread]
    if layout.logged:
        groups.append(picked(groups[0], layout.logged).clamp_(min=0).mul_(_LOG_GAIN).log1p_())
    if layout.flagged:
        levels = constant(layout.levels, torch.float32, raw.device)[:, None, None]
        groups.append(picked(above, layout.flagged).sub_(levels).abs_().neg_().add_(1).clamp_(min=0))
    columns = torch.cat(groups) if len(groups) > 1 else groups[0]
    return picked(columns, layout.order) if layout.order else columns


@lru_cache(maxsize=1024)
def _layout(forms: tuple[tuple[int, bool, int, int], ...]) -> _Layout:
    """Return the layout for attributes described as (width, has a logarithm, number of levels, level spacing)."""
    count = sum(width for width, *_ in forms)
    logarithms = sum(width for width, is_heavy, *_ in forms if is_heavy)
    logged, flagged, levels, order, first = list[int](), list[int](), list[int](), list[int](), 0
    for width, is_heavy, level_count, step in forms:
        own = range(first, first := first + width)
        order += own
        if is_heavy:
            order += range(count + len(logged), count + len(logged) + width)
            logged += own
        for level in range(level_count):
            order += range(count + logarithms + len(flagged), count + logarithms + len(flagged) + width)
            flagged += own
            levels += [level * step] * width
    return _Layout(tuple(logged), tuple(flagged), tuple(levels), () if order == sorted(order) else tuple(order))
