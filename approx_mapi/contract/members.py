"""A user's members of the contract: their values as plain data, and their spelling."""

import inspect
from abc import ABC
from collections.abc import Iterator
from difflib import get_close_matches
from types import CodeType
from typing import Any

import numpy as np
from torch import Tensor

from approx_mapi.errors import MapiError

_ATTRIBUTES = ("control_counts", "control_ranges", "discount", "horizon", "noise_size", "maximize", "average")


def plain_attributes(given: Any) -> dict[str, Any]:
    """The attributes of the contract that `given` has, with Python's numbers in place of NumPy's."""
    return {name: _plain(getattr(given, name)) for name in _ATTRIBUTES if hasattr(given, name)}


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic | Tensor):
        value = value.tolist()
    return tuple(map(_plain, value)) if isinstance(value, list | tuple) else value


def is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(is_plain, value))
    return not isinstance(value, np.ndarray | np.generic | Tensor)


def require_spelling(given: Any, contract: type) -> None:
    """Refuse a member that is nearly one of the `contract`, and that nothing uses: it would silently do nothing."""
    if fault := _misspelt(type(given), contract):
        raise MapiError(f"{type(given).__name__} has '{fault[0]}', which nothing uses; did you mean '{fault[1]}'?")


def _misspelt(kind: type, contract: type) -> tuple[str, str] | None:
    users = [it for it in kind.__mro__ if it not in (ABC, object) and not it.__module__.startswith("approx_mapi.")]
    members = {name: member for it in users for name, member in vars(it).items()}
    used = {name for member in members.values() for name in _names_in(member)}
    names = [name for name in (*vars(contract), *contract.__annotations__) if name[0] != "_"]
    for name, member in members.items():
        if name[0] != "_" and name not in names and name not in used:
            is_method = inspect.isroutine(member)
            free = [it for it in names if it not in members and callable(getattr(contract, it, None)) == is_method]
            if close := get_close_matches(name.lower(), [it for it in free if it not in used], n=1, cutoff=0.8):
                return name, close[0]
    return None


def _names_in(member: Any) -> Iterator[str]:
    """The attributes and globals that a method's code names."""
    function = inspect.unwrap(getattr(member, "fget", None) or getattr(member, "func", member))
    code = member if isinstance(member, CodeType) else getattr(function, "__code__", None)
    if isinstance(code, CodeType):
        yield from code.co_names
        for constant in code.co_consts:
            if isinstance(constant, CodeType):
                yield from _names_in(constant)
