"""Frees the simulated objects that a class's table keeps alive, as Mesa's does with each model. Imports no torch."""

import gc
import sys
import time
import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 30.0
"""Seconds between two searches for tables."""
_YOUNG_KEYS, _OLD_KEYS = 200, 2000
"""So many new keys are worth a collection of the young objects, and so many that outlive those a full one."""


@dataclass
class _Watched:
    table: dict[Any, Any]
    first: int
    """What it held when it was first seen may be the user's, and stays."""
    after_young: int
    after_full: int


class _Watch:
    def __init__(self) -> None:
        self.due, self.pause, self.tables = 0.0, _FIRST_PAUSE, dict[int, _Watched]()


_watch = _Watch()


def release() -> None:
    """Drop the new entries whose keys nothing else refers to, so that nothing could look them up."""
    if (now := time.perf_counter()) >= _watch.due:
        _watch.tables = {id(it): _watch.tables.get(id(it)) or _Watched(it, *[len(it)] * 3) for it in _tables()}
        _watch.due, _watch.pause = now + _watch.pause, min(2 * _watch.pause, _LONGEST_PAUSE)
    for it in _watch.tables.values():
        if len(it.table) >= it.after_young + _YOUNG_KEYS and _is_instance(next(reversed(it.table))):
            is_full = it.after_young >= it.after_full + _OLD_KEYS
            _drop_unreachable(it.table, it.first if is_full else it.after_young, 2 if is_full else 1)
            it.after_young, it.after_full = len(it.table), len(it.table) if is_full else it.after_full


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


def _drop_unreachable(table: dict[Any, Any], first: int, generation: int) -> None:
    entries = [(weakref.ref(key), table.pop(key)) for key in list(table)[first:] if _is_instance(key)]
    try:
        gc.collect(generation)
    finally:
        table.update((key, value) for reference, value in entries if (key := reference()) is not None)
