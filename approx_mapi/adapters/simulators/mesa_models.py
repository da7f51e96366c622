"""Frees finished Mesa models. Imports no torch.

In some versions of Mesa 3 (github.com/mesa/mesa/issues/3179), the table `Agent._ids` keeps every model alive, and a
run creates millions of models. Only that table is modified.
"""

import gc
import sys
import weakref
from dataclasses import dataclass
from typing import Any

_YOUNG_MODELS = 200
"""This many new models trigger a garbage collection of the young generations."""
_OLD_MODELS = 2000
"""This many survivors of those collections trigger a full collection."""


@dataclass
class _Lengths:
    """The length of the table when it was first seen, and after the latest collections."""

    at_first: int
    """The entries that existed at first may be the user's, and are never dropped."""
    after_young_collection: int
    after_full_collection: int


_lengths: dict[int, _Lengths] = {}
"""The recorded lengths, keyed by the table's id."""


def release() -> None:
    """Drop the new entries whose models nothing else refers to. No code could look those up again."""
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
