"""Classifies Python values into sorts, and reads their content as a number, a label, items or attributes."""

import dataclasses
import datetime
import numbers
import os
import uuid
from collections import deque
from collections.abc import Mapping, Sequence, Set
from contextlib import suppress
from enum import Enum
from functools import cache, cached_property, partial
from itertools import chain
from types import BuiltinFunctionType, FunctionType, MethodType, ModuleType
from typing import Any, Literal

import numpy as np

from approx_mapi.contract.simulator import Simulator
from approx_mapi.runtime.generators import is_generator_type

Sort = Literal["none", "number", "time", "label", "list", "mapping", "object", "tool"]
"""A `tool` carries no state information: it is a random generator, a module, or the simulator itself."""

CALLABLES = (type, FunctionType, BuiltinFunctionType, MethodType, partial)
_EPOCH = datetime.datetime(1970, 1, 1)


class Fields(dict[str, Any]):
    """A dict that is always read as a record, whatever its keys and values look like."""


@cache
def _sort_of_type(kind: Any) -> Sort:
    if kind is type(None):
        return "none"
    if is_generator_type(kind) or issubclass(kind, ModuleType | Simulator):
        return "tool"
    if issubclass(kind, (Enum, str, bytes, os.PathLike, uuid.UUID, np.void, *CALLABLES)):
        return "label"
    if issubclass(kind, datetime.date | np.datetime64):
        return "time"
    if issubclass(kind, complex | np.complexfloating):
        return "list"
    if issubclass(kind, numbers.Number | np.bool_ | datetime.timedelta | datetime.time):
        return "number"
    if issubclass(kind, Mapping):
        return "mapping"
    if issubclass(kind, tuple) and hasattr(kind, "_fields"):
        return "object"
    if issubclass(kind, Sequence | Set | deque) or hasattr(kind, "__array__"):
        return "list"
    return "object" if kind.__dictoffset__ or _slots(kind) else "label"


def sort_of(value: Any) -> Sort:
    kind: Any = type(value)
    sort = _sort_of_type(kind)
    return sort_of(np.asarray(value)[()]) if sort == "list" and _is_0d_array(value) else sort


def _is_0d_array(value: Any) -> bool:
    return getattr(value, "ndim", None) == 0 and not isinstance(value, np.generic)


def label_of(value: Any) -> str:
    if isinstance(value, Enum):
        return str(value.name or value.value)
    if isinstance(value, CALLABLES):
        return getattr(getattr(value, "func", value), "__name__", "function")
    text = str(value.item() if isinstance(value, np.generic) else value)
    return type(value).__name__ if " at 0x" in text else text


def number_of(value: Any) -> float | int:
    """Return `value` as a number. Durations become seconds, and dates seconds since 1970 (UTC if they have a zone)."""
    if isinstance(value, datetime.datetime):
        return value.timestamp() if value.tzinfo else (value - _EPOCH).total_seconds()
    if isinstance(value, datetime.date):
        return (value - _EPOCH.date()).total_seconds()
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if isinstance(value, datetime.time):
        return datetime.datetime.combine(_EPOCH, value, datetime.UTC).timestamp()
    value = np.asarray(value)[()] if _is_0d_array(value) else value
    if isinstance(value, np.datetime64 | np.timedelta64):
        duration: Any = value - np.datetime64(0, "s") if isinstance(value, np.datetime64) else value
        is_calendar = np.datetime_data(duration.dtype)[0] in "YM"  # months have no fixed length
        return float((duration.astype("m8[s]") if is_calendar else duration) / np.timedelta64(1, "s"))
    return int(value) if isinstance(value, numbers.Integral | np.bool_) else float(value)


def items_of(value: Any) -> Any:
    """Return the items of a list, a set or a dict, in an order that is the same in every process."""
    if isinstance(value, Mapping):
        return [{"key": key, "value": item} for key, item in value.items()]
    if isinstance(value, Sequence):
        return value
    if isinstance(value, Set):
        with suppress(TypeError):
            return sorted(value)
        return sorted(
            value, key=lambda item: repr(attributes_of(item)) if sort_of(item) == "object" else label_of(item)
        )
    if isinstance(value, complex | np.complexfloating):
        return value.real, value.imag
    array = np.asarray(value)
    if array.dtype.names and array.ndim == 1:
        return [{name: row[name] for name in array.dtype.names} for row in array]
    return array


def _slots(kind: type) -> list[str]:
    declared = (vars(base).get("__slots__", ()) for base in kind.__mro__)
    return [
        name
        for slots in declared
        for name in ([slots] if isinstance(slots, str) else slots)
        if not name.startswith("__")
    ]


@cache
def derived_attributes(kind: Any) -> frozenset[str]:
    """Return the names of a class's cached properties, which only repeat what its other attributes hold."""
    return frozenset(
        name for base in kind.__mro__ for name, attribute in vars(base).items() if type(attribute) is cached_property
    )


def attributes_of(value: Any) -> dict[str, Any]:
    if isinstance(value, tuple):
        return value._asdict()  # type: ignore[attr-defined]
    declared = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
    attributes = {name: getattr(value, name, None) for name in chain(declared, _slots(type(value)))}
    derived = derived_attributes(value.__class__)
    return attributes | {
        name: attribute for name, attribute in getattr(value, "__dict__", {}).items() if name not in derived
    }
