"""Frees finished Mesa models. Imports no torch.

From Mesa 3.0 until its fix (github.com/mesa/mesa/issues/3179), the table `Agent._ids` keeps every model alive, and a
run makes millions. No other class's table is touched.
"""

import gc
import sys
import weakref
from dataclasses import dataclass
from typing import Any

_YOUNG_MODELS, _OLD_MODELS = 200, 2000
"""So many new models are worth a collection of the young objects, and so many that outlive those a full one."""


@dataclass
class _Lengths:
    """Of the table."""

    at_first: int
    """These entries may be the user's, and stay."""
    after_young_collection: int
    after_full_collection: int


_lengths: dict[int, _Lengths] = {}
"""By the table's id."""


def release() -> None:
    """Drop the new entries whose models nothing else refers to, so that nothing could look them up."""
    table = getattr(getattr(sys.modules.get("mesa"), "Agent", None), "_ids", None)
    if not isinstance(table, dict):
        return
    lengths = _lengths.setdefault(id(table), _Lengths(len(table), len(table), len(table)))
    if len(table) < lengths.after_young_collection + _YOUNG_MODELS:
        return
    if lengths.after_young_collection >= lengths.after_full_collection + _OLD_MODELS:
        _drop_unreachable(table, lengths.at_first, generation=2)
        lengths.after_full_collection = len(table)
    else:
        _drop_unreachable(table, lengths.after_young_collection, generation=1)
    lengths.after_young_collection = len(table)


def _drop_unreachable(table: dict[Any, Any], first: int, generation: int) -> None:
    entries = [(weakref.ref(model), table.pop(model)) for model in list(table)[first:]]
    try:
        gc.collect(generation)
    finally:
        table.update((model, counter) for reference, counter in entries if (model := reference()) is not None)
