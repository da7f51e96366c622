"""Frees the simulated objects that a class's table keeps alive, as Mesa's does with each model. Imports no torch."""

import gc
import sys
import time
import weakref
from collections.abc import Iterator
from typing import Any

_PAUSE_SECONDS, _SHARE = 2.0, 0.01
_NEW_KEYS = 200
"""A table that has gained fewer is not worth a collection."""


class _Watch:
    def __init__(self) -> None:
        self.due = time.perf_counter() + _PAUSE_SECONDS
        self.first_sizes: dict[int, int] = {}
        """By a table's id. What it held when it was first seen may be the user's, and stays."""
        self.sizes: dict[int, int] = {}


_watch = _Watch()


def release() -> None:
    """Now and then, drop the new entries whose keys nothing else refers to, so that nothing could look them up."""
    if (started := time.perf_counter()) < _watch.due:
        return
    for table in _tables():
        first = _watch.first_sizes.setdefault(id(table), len(table))
        if len(table) >= _watch.sizes.setdefault(id(table), first) + _NEW_KEYS:
            _drop_unreachable(table, first)
            _watch.sizes[id(table)] = len(table)
    _watch.due = started + max(_PAUSE_SECONDS, (time.perf_counter() - started) / _SHARE / 3)


def _tables() -> Iterator[dict[Any, Any]]:
    """The dicts that classes hold, outside Python's own library and torch, whose keys are objects."""
    kinds, met = [object], set()
    while kinds:
        for kind in type.__subclasses__(kinds.pop()):
            if id(kind) not in met:
                met.add(id(kind))
                kinds.append(kind)
                if str(vars(kind).get("__module__")).partition(".")[0] not in _NOT_SIMULATORS:
                    tables = [it for it in vars(kind).values() if isinstance(it, dict)]
                    yield from (it for it in tables if not it or _is_instance(next(reversed(it))))


_NOT_SIMULATORS = frozenset({*sys.stdlib_module_names, "torch", "sympy", "numpy", "scipy", "matplotlib", "approx_mapi"})


def _is_instance(key: Any) -> bool:
    """Whether `key` is equal only to itself."""
    kind: Any = type(key)
    return kind.__eq__ is object.__eq__ and bool(kind.__weakrefoffset__) and not callable(key)


def _drop_unreachable(table: dict[Any, Any], first: int) -> None:
    entries = [(weakref.ref(key), table.pop(key)) for key in list(table)[first:] if _is_instance(key)]
    try:
        gc.collect()
    finally:
        table.update((key, value) for reference, value in entries if (key := reference()) is not None)
