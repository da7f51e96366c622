"""Copies of a user's objects, and what the engine notes about them. The objects themselves stay as they are."""

import copy
import dataclasses
import weakref
from collections.abc import Callable
from types import MemberDescriptorType, SimpleNamespace
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, nn

T = TypeVar("T")


@dataclasses.dataclass
class Notes:
    """How the engine runs a problem."""

    memory_mb: int = 256
    compiler: Callable[[Callable[..., Any]], Callable[..., Any]] | None = None
    example: Any = None
    largest: int | None = None
    """The numbers in the largest tensor that a stage makes for one state."""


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
        vars(notes(changed)).update(vars(notes(original)))
    return changed


def subclass(kind: type, members: dict[str, Any]) -> type:
    """`kind` with other `members`, under the same name."""
    return type(kind)(kind.__name__, (kind,), {"__module__": kind.__module__, "__slots__": (), **members})


class Tables:
    """A holder of tensors that moves to a device together with its problem."""

    def to(self, device: torch.device | str) -> Self:
        return altered(self, **moved_attributes(self, device))


def moved_attributes(holder: object, device: torch.device | str, within: tuple[int, ...] = ()) -> dict[str, Any]:
    """Those attributes of `holder` and of its class that hold tensors elsewhere, on `device`."""
    held = {name: it for kind in reversed(type(holder).__mro__) for name, it in vars(kind).items() if name[:2] != "__"}
    held |= {name: getattr(holder, name, None) for name, it in held.items() if isinstance(it, MemberDescriptorType)}
    held |= getattr(holder, "__dict__", {})
    return {name: new for name, old in held.items() if (new := moved(old, device, (*within, id(holder)))) is not old}


def moved(value: Any, device: torch.device | str, within: tuple[int, ...] = ()) -> Any:
    """`value` with its tensors on `device`, however they are nested. What holds none to move is not copied."""
    if isinstance(value, int | float | str | type) or id(value) in within:
        return value
    if isinstance(value, Tensor | Tables):
        return value.to(device)
    if hasattr(value, "_as_problem"):  # a plain-Python simulator stays on the CPU
        return value
    within = (*within, id(value))
    if isinstance(value, nn.Module):
        elsewhere = any(it.to(device) is not it for it in (*value.parameters(), *value.buffers()))
        return copy.deepcopy(value).to(device) if elsewhere else value  # a module moves in place
    if isinstance(value, list | tuple | dict):
        items = value.items() if isinstance(value, dict) else enumerate(value)
        if not (changes := {key: new for key, old in items if (new := moved(old, device, within)) is not old}):
            return value
        changed: Any = list(value) if isinstance(value, tuple) else copy.copy(value)
        for key, new in changes.items():
            changed[key] = new
        return getattr(value, "_make", tuple)(changed) if isinstance(value, tuple) else changed
    if dataclasses.is_dataclass(value) or isinstance(value, SimpleNamespace):
        attributes = moved_attributes(value, device, within)
        return altered(value, **attributes) if attributes else value
    return value
