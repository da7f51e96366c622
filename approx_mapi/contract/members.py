"""Converting a user's problem attributes to plain Python values, and catching misspelt member names."""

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
    """Return the contract's attributes of `given`, with arrays and tensors converted to Python numbers and tuples."""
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
    """Reject an unused member whose name nearly matches one of `contract`, since it would silently do nothing."""
    if fault := _misspelt(type(given), contract):
        raise MapiError(f"{type(given).__name__} has '{fault[0]}', which nothing uses; did you mean '{fault[1]}'?")


def _misspelt(kind: type, contract: type) -> tuple[str, str] | None:
    """Return the first misspelt member name of the class `kind` and its likely correction, or None."""
    user_classes = [
        base for base in kind.__mro__ if base not in (ABC, object) and not base.__module__.startswith("approx_mapi.")
    ]
    members = {name: member for base in user_classes for name, member in vars(base).items()}
    used = {name for member in members.values() for name in _names_in(member)}
    names = [name for name in (*vars(contract), *contract.__annotations__) if name[0] != "_"]
    for name, member in members.items():
        if name[0] != "_" and name not in names and name not in used:
            is_method = inspect.isroutine(member)
            unset = [
                known
                for known in names
                if known not in members and callable(getattr(contract, known, None)) == is_method
            ]
            if close := get_close_matches(
                name.lower(), [known for known in unset if known not in used], n=1, cutoff=0.8
            ):
                return name, close[0]
    return None


def _names_in(member: Any) -> Iterator[str]:
    """Yield the attribute and global names that a method's code refers to."""
    function = inspect.unwrap(getattr(member, "fget", None) or getattr(member, "func", member))
    code = member if isinstance(member, CodeType) else getattr(function, "__code__", None)
    if isinstance(code, CodeType):
        yield from code.co_names
        for constant in code.co_consts:
            if isinstance(constant, CodeType):
                yield from _names_in(constant)
