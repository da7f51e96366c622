"""How a simulator's objects are laid out, worked out from samples. A layout is a tree of plain data:

numbers   `shape`, `dtype`: one number, or an array of fixed shape
label     `labels`: strings, enums and None
record    `fields`, reached `by` attribute, key, label or index
list      `item`, and `length` unless that varies; `keys` if it is a dict of like things under fixed keys
either    `options`: a node for each sort of value met in this place
"""

import dataclasses
import datetime
import numbers
import random
from collections import defaultdict, deque
from collections.abc import Collection, Mapping, Sequence, Set
from contextlib import suppress
from enum import Enum
from functools import cache
from itertools import chain
from types import BuiltinFunctionType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from approx_mapi.adapters.copying import is_users
from approx_mapi.adapters.simulator import Simulator

Node = dict[str, Any]

MOST_LABELS = 64
"""More labels than these are taken for names, and read as the bits of a hash."""
_MOST_KEYS = 24
_DEEPEST = 8
_SCRATCH = ("name", "action")
"""Of an environment's entities: what tells like ones apart, and what the next step overwrites."""
_NO_STATE = (type(None), Simulator, np.random.Generator, np.random.RandomState, random.Random, ModuleType, MethodType)


class Rules(NamedTuple):
    lengths: Collection[int] | None
    """The lengths, such as the team's size, at which a list that never varied is trusted not to. None is any."""
    prune: bool = False
    """Leave out what never varied."""


@cache
def _sort_of_type(kind: Any) -> str:
    if issubclass(kind, _NO_STATE):
        return "none"
    if issubclass(kind, Enum | str | bytes | type | FunctionType | BuiltinFunctionType):
        return "label"
    if issubclass(kind, numbers.Number | np.bool_ | datetime.date | datetime.timedelta):
        return "number"
    if issubclass(kind, Mapping):
        return "mapping"
    if issubclass(kind, tuple) and hasattr(kind, "_fields"):
        return "object"
    if issubclass(kind, Sequence | Set | deque) or hasattr(kind, "__array__"):
        return "list"
    return "object" if kind.__dictoffset__ or _slots(kind) else "label"


def sort_of(value: Any) -> str:
    kind: Any = type(value)
    sort = _sort_of_type(kind)
    if sort == "list" and getattr(value, "ndim", None) == 0:
        return "number"
    return "none" if isinstance(value, float | np.floating) and not np.isfinite(value) else sort


def label_of(value: Any) -> str:
    if isinstance(value, Enum):
        return str(value.name)
    if isinstance(value, type | FunctionType | BuiltinFunctionType):
        return value.__name__
    if sort_of(value) == "none":
        return "None"
    text = str(value.item() if isinstance(value, np.generic) else value)
    return type(value).__name__ if " at 0x" in text else text


def number_of(value: Any) -> float:
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if isinstance(value, datetime.date):
        return value.timestamp() if isinstance(value, datetime.datetime) else value.toordinal()
    return float(value)


def items_of(value: Any, keys: Sequence[str] | None = None) -> Any:
    """The items of a list, a set or a dict, in an order that is the same in every process."""
    if isinstance(value, Mapping):
        if keys is not None:
            labelled = {label_of(key): item for key, item in value.items()}
            return [labelled.pop(key, None) for key in keys] + list(labelled.values())
        return [{"key": key, "value": item} for key, item in value.items()]
    if isinstance(value, Set):
        with suppress(TypeError):
            return sorted(value)
        return sorted(
            value, key=lambda item: repr(attributes_of(item)) if sort_of(item) == "object" else label_of(item)
        )
    return np.asarray(value) if hasattr(value, "__array__") else value


def _slots(kind: type) -> list[str]:
    declared = (vars(base).get("__slots__", ()) for base in kind.__mro__)
    return [name for it in declared for name in ([it] if isinstance(it, str) else it) if not name.startswith("__")]


def attributes_of(value: Any) -> dict[str, Any]:
    if isinstance(value, tuple):
        return value._asdict()  # type: ignore[attr-defined]
    declared = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
    attributes = {name: getattr(value, name, None) for name in chain(declared, _slots(type(value)))}
    return attributes | getattr(value, "__dict__", {})


def infer(values: Sequence[Any], rules: Rules, above: tuple[Any, ...] = ()) -> Node | None:
    """The node that reads all `values`, or None if they hold nothing. `above` are the classes that they lie within."""
    groups = defaultdict(list)
    for value in values:
        groups[sort_of(value)].append(value)
    if not groups or len(above) > _DEEPEST or all(isinstance(value, _NO_STATE[1:]) for value in values):
        return None
    if set(groups) <= {"none", "label"}:
        return _label(values, rules)
    if len(groups) > 1:
        options = {sort: infer(groups[sort], rules, above) if sort != "none" else None for sort in sorted(groups)}
        return {"is": "either", "options": options}
    (sort,) = groups
    if sort == "object":
        return _object(values, rules, above)
    if sort == "mapping":
        return _mapping(values, rules, (*above, None))
    if sort == "list":
        return _list(values, rules, (*above, None))
    # A flag or a count of the state itself may yet change, under a better policy.
    return _numbers(values, rules.prune and (len(above) > 1 or isinstance(values[0], float)))


def _label(values: Sequence[Any], rules: Rules) -> Node | None:
    labels = set(map(label_of, values))
    if rules.prune and len(labels) == 1:
        return None
    for kind in {type(value) for value in values if isinstance(value, Enum)}:
        labels |= set(kind.__members__)
    return {"is": "label", "labels": sorted(labels) if len(labels) <= MOST_LABELS else None}


def _numbers(values: Sequence[Any], prune: bool) -> Node | None:
    array = np.array(values)
    if prune and (array == array[0]).all():
        return None
    dtype = {"b": "bool", "i": "int64", "u": "int64"}.get(array.dtype.kind, "float32")
    node: Node = {"is": "numbers", "shape": list(array.shape[1:]), "dtype": dtype}
    # Single precision would blur the minutes of a date.
    return node | {"origin": number_of(values[0])} if isinstance(values[0], datetime.date) else node


def _record(by: str, rows: Sequence[Mapping[str, Any]], rules: Rules, above: tuple[Any, ...]) -> Node | None:
    names = list(dict.fromkeys(chain.from_iterable(rows)))
    if any(list(row) != names for row in rows):
        names.sort()
    names = [name for name in names if not (rules.prune and len(above) > 1 and name in _SCRATCH)]
    fields = {name: infer([row.get(name) for row in rows], rules, above) for name in names}
    kept = {name: node for name, node in fields.items() if node is not None}
    return {"is": "record", "by": by, "fields": kept, "known": max(len(names), *map(len, rows))} if kept else None


def _object(values: Sequence[Any], rules: Rules, above: tuple[Any, ...]) -> Node | None:
    kinds = {type(value) for value in values}
    if kinds & set(above):  # a reference back, which would never end
        rows = [attributes_of(value) for value in values]
        rows = [{name: it for name, it in row.items() if sort_of(it) in ("number", "label")} for row in rows]
        return _record("attribute", rows, rules, above)
    if not rules.prune and not any(is_users(kind.__module__) for kind in kinds) and _are_one(values):
        return None
    rows = [attributes_of(value) | ({"__class__": type(value)} if len(kinds) > 1 else {}) for value in values]
    return _record("attribute", rows, rules, (*above, frozenset(kinds) if len(kinds) > 1 else kinds.pop()))


def _are_one(values: Sequence[Any]) -> bool:
    """Whether these are copies of one object of a library, such as a graph, but for what they have cached."""
    rows = [attributes_of(value) for value in values]
    names = [name for name in rows[0] if "cache" not in name and all(name in row for row in rows)]
    is_plain = isinstance(values[0], SimpleNamespace | tuple)
    return not is_plain and len({repr([row[name] for name in names]) for row in rows}) == 1


def _mapping(values: Sequence[Any], rules: Rules, above: tuple[Any, ...]) -> Node | None:
    rows = [{label_of(key): item for key, item in value.items()} for value in values]
    keys = list(dict.fromkeys(chain.from_iterable(rows)))
    sorts = {sort_of(key) for value in values for key in value}
    fixed = bool(keys) and all(len(row) == len(keys) == len(value) for row, value in zip(rows, values, strict=True))
    items = [item for row in rows for item in row.values()]
    alike = _are_like_things(items)
    if fixed and len(keys) > 1 and (alike or ("label" not in sorts and _are_alike(items))):
        item = infer(items, rules, above)
        return item and {"is": "list", "item": item, "length": len(keys), "keys": keys}
    if fixed or (sorts == {"label"} and len(keys) <= _MOST_KEYS and not alike and not _are_numbered(keys)):
        plain = all(type(key) is str for value in values for key in value)
        return _record("key" if plain else "label", rows, rules, above)
    return _varying([items_of(value) for value in values], rules, above)


def _are_numbered(keys: Sequence[str]) -> bool:
    return all(key[-1:].isdigit() for key in keys)


def _are_alike(items: Sequence[Any]) -> bool:
    return len({sort_of(item) for item in items} - {"none"}) <= 1


def _are_like_things(items: Sequence[Any]) -> bool:
    """Whether these are objects of one class, or dicts with the same keys."""
    forms = {(sort_of(it), frozenset(it) if isinstance(it, Mapping) else type(it)) for it in items if it is not None}
    return len(forms) == 1 and forms.pop()[0] in ("object", "mapping")


def _list(values: Sequence[Any], rules: Rules, above: tuple[Any, ...]) -> Node | None:
    lists = [items_of(value) for value in values]
    length = len(lists[0])
    if not length or any(len(it) != length for it in lists) or any(isinstance(it, Set) for it in values):
        return _varying(lists, rules, above)
    with suppress(ValueError, TypeError):
        if np.array(lists).dtype.kind in "biuf" and sort_of(np.array(lists[0], object).flat[0]) != "label":
            return _numbers(lists, rules.prune)
    items, is_tuple = list(chain.from_iterable(lists)), isinstance(values[0], tuple)
    places = {frozenset(sort_of(it[place]) for it in lists) for place in range(length)}
    mixed = not frozenset.intersection(*places)
    if length <= _MOST_KEYS and (mixed or (is_tuple and not _are_like_things(items))):
        return _record("index", [{str(place): item for place, item in enumerate(it)} for it in lists], rules, above)
    of_things = any(sort_of(item) in ("object", "mapping") for item in items)
    if of_things and not is_tuple and rules.lengths is not None and length not in rules.lengths:
        return _varying(lists, rules, above)
    item = infer(items, rules, above)
    return item and {"is": "list", "item": item, "length": length}


def _varying(lists: Sequence[Sequence[Any]], rules: Rules, above: tuple[Any, ...]) -> Node | None:
    item = infer(list(chain.from_iterable(lists)), rules, above)
    if rules.prune and item is None and len(set(map(len, lists))) == 1:
        return None
    return {"is": "list", "item": item, "length": None, "seen": any(map(len, lists))}


def is_settled(node: Node | None) -> bool:
    """Whether the samples showed an item of each list, and more than None in each place."""
    if node is None:
        return True
    parts = [node.get("item"), *node.get("fields", {}).values(), *node.get("options", {}).values()]
    return node.get("seen", True) and node.get("labels") != ["None"] and all(map(is_settled, parts))
