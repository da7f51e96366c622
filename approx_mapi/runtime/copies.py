"""Copies of a user's objects, and what the engine notes about them. The objects themselves stay as they are."""

import copy
import dataclasses
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


@dataclasses.dataclass
class Notes:
    """How the engine runs a problem."""

    memory_mb: int | None = None
    compiler: Callable[[Callable[..., Any]], Callable[..., Any]] | None = None
    example: Any = None
    largest: int | None = None
    """The numbers in the largest tensor that a stage makes for one state."""
    on_cpu: Any = None
    """A copy on the CPU of a problem that lives on a GPU."""


_NOTES: dict[int, Notes] = {}
"""By identity, since a dataclass cannot be hashed."""


def notes(problem: object) -> Notes:
    if id(problem) not in _NOTES:
        _NOTES[id(problem)] = Notes()
        weakref.finalize(problem, _NOTES.pop, id(problem), None)
    return _NOTES[id(problem)]


def altered(original: T, **attributes: Any) -> T:
    """A shallow copy with other attributes. Works on frozen dataclasses, slots and properties too."""
    changed, kind = copy.copy(original), type(original)
    if hidden := {name: None for name in attributes if isinstance(getattr(kind, name, None), property)}:
        object.__setattr__(changed, "__class__", subclass(kind, hidden))
    for name, value in attributes.items():
        object.__setattr__(changed, name, value)
    if id(original) in _NOTES:
        vars(notes(changed)).update(vars(notes(original)), on_cpu=None)
    return changed


def subclass(kind: type, members: dict[str, Any]) -> type:
    """`kind` with other `members`, under the same name."""
    return type(kind)(kind.__name__, (kind,), {"__module__": kind.__module__, "__slots__": (), **members})
