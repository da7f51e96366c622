"""Modified copies of a user's objects, and the engine's metadata about them. The originals are never changed."""

import copy
import dataclasses
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


@dataclasses.dataclass
class Notes:
    """The engine's settings and cached values for one problem."""

    memory_mb: int | None = None
    compiler: Callable[[Callable[..., Any]], Callable[..., Any]] | None = None
    """Wraps a function in `torch.compile`, if the problem is compiled."""
    example: Any = None
    """The cached result of `Problem.example`."""
    largest: int | None = None
    """The number of elements in the largest tensor that a stage creates, per state."""
    on_cpu: Any = None
    """A copy on the CPU of a problem that lives on a GPU."""


_NOTES: dict[int, Notes] = {}
"""Keyed by `id`, because a problem may be an unhashable dataclass."""


def notes(problem: object) -> Notes:
    """Return the notes of `problem`, creating them on first use. They are dropped when the problem is collected."""
    if id(problem) not in _NOTES:
        _NOTES[id(problem)] = Notes()
        weakref.finalize(problem, _NOTES.pop, id(problem), None)
    return _NOTES[id(problem)]


def altered(original: T, **attributes: Any) -> T:
    """Return a shallow copy with `attributes` replaced. This also works on frozen dataclasses, slots and properties."""
    changed, kind = copy.copy(original), type(original)
    if hidden := {name: None for name in attributes if isinstance(getattr(kind, name, None), property)}:
        object.__setattr__(changed, "__class__", subclass(kind, hidden))
    for name, value in attributes.items():
        object.__setattr__(changed, name, value)
    if id(original) in _NOTES:
        vars(notes(changed)).update(vars(notes(original)), on_cpu=None)
    return changed


def subclass(kind: type, members: dict[str, Any]) -> type:
    """Return a subclass of `kind` that has the same name and overrides `members`."""
    return type(kind)(kind.__name__, (kind,), {"__module__": kind.__module__, "__slots__": (), **members})
