"""The schema of a simulator's states, inferred from samples. It is a tree of plain data with these nodes:

numbers   `shape`, `dtype`: one number or date, or an array of fixed shape; `gaps` if it may be None, NaN or infinite
label     `labels`: the strings, enum members and None that were seen; None if they are too many to list
record    `fields`, reached `by` attribute, key, label, index or entry; `names` lists every field that was seen
list      `item`, and `length` unless that varies; `keys` if it is a dict with fixed keys
either    `options`: a node for each sort of value that was seen at this path
"""

from collections import defaultdict, deque
from collections.abc import Callable, Collection, Mapping, Sequence, Set
from contextlib import suppress
from enum import Enum
from itertools import chain
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from approx_mapi.leaves.aliases import aliases
from approx_mapi.leaves.paths import Path, Step, name_of
from approx_mapi.leaves.values import CALLABLES, Fields, attributes_of, items_of, label_of, number_of, sort_of

Node = dict[str, Any]

_FEW_LABELS, _MAX_LABELS = 64, 2047
"""Between these counts, labels are listed only if they recur, as place names do and serial numbers do not."""
_MAX_KEYS = 24
"""A tuple, or a dict whose keys vary, is read as a list rather than a record if it has more entries than this."""
_MAX_DEPTH = 8
_LARGE_TABLE = 256
"""A constant array with more elements is left out, unless it holds only integer or boolean zeros."""
_HUGE_TABLE = 2**15
EXACT_INTEGERS = 2**53
"""float64 represents every integer up to this magnitude exactly."""
_NUMPY_RNG_KEYS = {"bit_generator", "state"}
_CONSTANT = "was the same in all sampled states"


class Rules(NamedTuple):
    lengths: Collection[int] | None = None
    """The lengths, such as the team size, at which a list of objects may count as fixed. None allows any length."""
    prunes: bool = False
    """Whether to leave out constant leaves. Flags and counts are kept, because a better policy may change them."""
    is_users: Callable[[str], bool] = lambda module: True


class Schema(NamedTuple):
    root: Node | None
    unseen: dict[str, str]
    """The reason why each omitted leaf was left out, by leaf name."""
    is_settled: bool
    """Whether the samples suffice: no list was always empty, no leaf always None, and no label set looks incomplete."""


def infer(states: Sequence[Any], rules: Rules) -> Schema:
    """Return a schema that fits all `states`. Fields and labels keep the order in which they were first seen."""
    repeated, roots = aliases(states), frozenset(map(id, states))
    first = _Inference(rules, frozenset(), repeated, roots)
    first.node(states, (), ())
    # The second pass knows all labels: a dict's keys identify things if they also occur as values.
    second = _Inference(
        rules, frozenset(label for node in first.labels for label in node["labels"] or ()), repeated, roots
    )
    root = second.node(states, (), ())
    _share_labels(second.labels)
    return Schema(root, second.unseen, second.is_settled)


def _share_labels(nodes: Sequence[Node]) -> None:
    """Give leaves with overlapping labels one common label list, so that a code means the same in each."""
    groups: list[list[Node]] = []
    for node in (node for node in nodes if node["labels"]):
        own = set(node["labels"]) - {"None"}
        overlapping = [group for group in groups if any(own.intersection(member["labels"]) for member in group)]
        groups = [group for group in groups if group not in overlapping] + [[*chain.from_iterable(overlapping), node]]
    for group in groups:
        labels = list(dict.fromkeys(label for node in group for label in node["labels"]))
        for node in group:
            node["labels"] = labels


class _Inference:
    def __init__(self, rules: Rules, known_labels: Set[str], repeated: Mapping[Path, str], roots: Set[int]) -> None:
        self.rules, self.known_labels, self.repeated, self.roots = rules, known_labels, repeated, roots
        self.labels: list[Node] = []
        self.unseen: dict[str, str] = {}
        self.is_settled = True

    def node(self, values: Sequence[Any], path: Path, above: tuple[Any, ...]) -> Node | None:
        """Return the node for `values`, or None if they are left out. `above` holds the enclosing objects' classes."""
        groups: dict[str, list[Any]] = defaultdict(list)
        for value in values:
            groups[sort_of(value)].append(value)
        sorts = set(groups) - {"none"}
        if not values or sorts == {"tool"}:
            return self._left_out(path, "is a random generator, a module or the simulator") if values else None
        if path in self.repeated:
            return self._left_out(path, f"holds the same objects as {self.repeated[path]}, where they are read")
        if path and sorts == {"object"} and all(id(value) in self.roots for value in values):
            return self._left_out(path, "is the state itself")
        if sorts == {"mapping"} and all(mapping.keys() >= _NUMPY_RNG_KEYS for mapping in groups["mapping"]):
            return self._left_out(path, "is the position of a random generator")
        if len(above) > _MAX_DEPTH:
            return self._left_out(path, f"lies more than {_MAX_DEPTH} levels deep")
        if _is_one_table(values):
            return self._left_out(path, _CONSTANT)
        if sorts <= {"label"}:
            return self._label(values, path)
        if len(sorts) == 1 and (array := _as_array(groups[sort := sorts.pop()], sort)) is not None:
            return self._numbers(array, path, sort == "time", "none" in groups)
        if len(groups) > 1:
            how = "given" if len(groups) == 2 and "none" in groups else "option"
            options = {
                option: self.node(groups[option], (*path, Step(how, option)), above)
                for option in groups
                if option != "none"
            }
            return {"is": "either", "options": options | ({"none": None} if "none" in groups else {})}
        if isinstance(values[0], list | dict | set | deque) and getattr(values[0], "__dict__", None):
            self._left_out(path, f"is read as a container, without its attributes {', '.join(vars(values[0]))}")
        if sort == "object":
            return self._object(values, path, above)
        return (self._mapping if sort == "mapping" else self._list)(values, path, (*above, None))

    def _left_out(self, path: Path, reason: str) -> Any:
        self.unseen[name_of(path)] = reason

    def _label(self, values: Sequence[Any], path: Path) -> Node | None:
        members = (
            label_of(member) for kind in dict.fromkeys(map(type, values)) if issubclass(kind, Enum) for member in kind
        )
        seen = dict.fromkeys(map(label_of, values))
        if self.rules.prunes and len(seen) == 1:
            return self._left_out(path, _CONSTANT)
        if opaque := [value for value in values if isinstance(value, CALLABLES[1:]) or " at 0x" in str(value)[:200]]:
            self._left_out(path, f"is a {type(opaque[0]).__name__}, of which only the name is read")
        labels = list(dict.fromkeys([*members, *seen]))
        recur = len(labels) <= _MAX_LABELS and seen.keys() == set(map(label_of, values[: 3 * len(values) // 4]))
        self.is_settled &= labels != ["None"] and (recur or len(labels) > len(values) / 8)
        is_listed = len(labels) <= _FEW_LABELS or recur or len(labels) < min(len(values) / 8, _MAX_LABELS)
        self.labels.append({"is": "label", "labels": labels if is_listed else None})
        return self.labels[-1]

    def _numbers(self, array: np.ndarray, path: Path, is_time: bool, has_none: bool) -> Node | None:
        dtype = {"b": "bool", "i": "int64", "u": "int64"}.get(array.dtype.kind, "float64")
        is_needless = np.size(array[0]) > _LARGE_TABLE or (self.rules.prunes and (array.ndim > 1 or dtype == "float64"))
        if is_needless and not has_none and (array == array[0]).all() and (np.any(array[0]) or dtype == "float64"):
            return self._left_out(path, _CONSTANT)
        node = {"is": "numbers", "shape": list(array.shape[1:]), "dtype": dtype, "is_time": is_time}
        finite = array[np.isfinite(array.astype(float))]
        if array.dtype.kind in "iuO" and finite.size and max(int(finite.max()), -int(finite.min())) > EXACT_INTEGERS:
            node["origin"] = int(finite[0])
        return node | {"gaps": has_none or finite.size < array.size}

    def _record(self, by: str, rows: Sequence[Mapping[str, Any]], path: Path, above: tuple[Any, ...]) -> Node | None:
        names = list(dict.fromkeys(chain.from_iterable(rows)))
        optional = [name for name in names if not all(name in row for row in rows)]
        fields = {}
        for name in names:
            inner = (*path, Step(by + "?" * (name in optional), name))
            if (node := self.node([row.get(name) for row in rows], inner, above)) is not None:
                fields[name] = node
        return {"is": "record", "by": by, "fields": fields, "names": names, "optional": optional} if fields else None

    def _object(self, values: Sequence[Any], path: Path, above: tuple[Any, ...]) -> Node | None:
        kinds = frozenset(map(type, values))
        rows = [attributes_of(value) | ({"__class__": type(value)} if len(kinds) > 1 else {}) for value in values]
        # Unrelated namespaces share one class, so they are compared by identity to detect a cycle.
        marks = frozenset(id(value) if type(value) is SimpleNamespace else type(value) for value in values)
        if any(marks & ancestor for ancestor in above if ancestor):
            links = {name for row in rows for name, value in row.items() if not _is_plain(value)}
            for name in sorted(links):
                self._left_out((*path, Step("attribute", name)), "leads on from an object like one that holds it")
            node = self._record(
                "attribute", [{key: value for key, value in row.items() if key not in links} for row in rows], path, ()
            )
            return node and node | {"names": [*node["names"], *sorted(links)]}
        is_plain = isinstance(values[0], SimpleNamespace | tuple)
        if not (is_plain or self.rules.prunes or any(self.rules.is_users(kind.__module__) for kind in kinds)):
            texts = {repr([value for name, value in row.items() if not name.startswith("__")]) for row in rows}
            if len(texts) == 1:  # a library's object, such as a graph
                return self._left_out(path, _CONSTANT)
        return self._record("attribute", rows, path, (*above, marks))

    def _mapping(self, values: Sequence[Any], path: Path, above: tuple[Any, ...]) -> Node | None:
        rows = [{label_of(key): item for key, item in value.items()} for value in values]
        keys = list(dict.fromkeys(chain.from_iterable(rows)))
        has_labels = {sort_of(key) for value in values for key in value} == {"label"}
        is_fixed = bool(keys) and all(
            len(row) == len(keys) == len(value) for row, value in zip(rows, values, strict=True)
        )
        items = [item for row in rows for item in row.values()]
        names_things = len(keys) > 1 and (not has_labels or 2 * len(self.known_labels & set(keys)) > len(keys))
        are_things = _are_like_things(items) or (names_things and len(set(map(sort_of, items)) - {"none"}) <= 1)
        if isinstance(values[0], Fields):
            return self._record("key", rows, path, above)
        if is_fixed and len(keys) > 1 and are_things:
            if names_things and keys != list(map(str, range(len(keys)))):
                item = self._entries(values, path, above)
            else:
                item = self.node(items, (*path, Step("value")), above)
            return item and {"is": "list", "item": item, "length": len(keys), "keys": keys}
        is_record = has_labels and len(keys) <= min(_MAX_KEYS, len(items) / 2) and not are_things
        if is_fixed or is_record:
            are_strings = all(type(key) is str for value in values for key in value)
            return self._record("key" if are_strings else "label", rows, path, above)
        return self._varying(self._entries(values, path, above), values, path)

    def _entries(self, values: Sequence[Any], path: Path, above: tuple[Any, ...]) -> Node | None:
        return self._record(
            "entry", [entry for value in values for entry in items_of(value)], (*path, Step("item")), above
        )

    def _list(self, values: Sequence[Any], path: Path, above: tuple[Any, ...]) -> Node | None:
        lists = [items_of(value) for value in values]
        items, length, is_tuple = list(chain.from_iterable(lists)), len(lists[0]), isinstance(values[0], tuple)
        is_fixed = length > 0 and all(len(row) == length for row in lists) and not isinstance(values[0], Set)
        if is_fixed and length <= _MAX_KEYS:
            is_mixed = not set.intersection(*({sort_of(row[place]) for row in lists} for place in range(length)))
            if is_mixed or (is_tuple and not _are_like_things(items) and len(set(map(type, items)) - {type(None)}) > 1):
                return self._record(
                    "index", [dict(zip(map(str, range(length)), row, strict=True)) for row in lists], path, above
                )
        item = self.node(items, (*path, Step("item")), above)
        if not is_tuple and self.rules.lengths is not None and length not in self.rules.lengths:
            is_fixed &= not any(sort_of(element) in ("object", "mapping") for element in items)
        return (
            item and {"is": "list", "item": item, "length": length} if is_fixed else self._varying(item, values, path)
        )

    def _varying(self, item: Node | None, lists: Sequence[Any], path: Path) -> Node | None:
        """Return the node for a list of varying length."""
        lengths = {len(items_of(row)) for row in lists}
        if self.rules.prunes and item is None and len(lengths) == 1:
            return self._left_out(path, _CONSTANT)
        if not (seen := any(lengths)):
            self._left_out(path, "was empty in all sampled states, so only its length is read")
        self.is_settled &= seen
        return {"is": "list", "item": item, "length": None, "seen": seen, "ordered": not isinstance(lists[0], Set)}


def _is_one_table(values: Sequence[Any]) -> bool:
    """Return whether all states share one large array. Stacking a copy for each state would exhaust memory."""
    first = values[0]
    is_large = isinstance(first, np.ndarray) and first.size > _HUGE_TABLE
    return is_large and len(values) > 1 and all(value is first for value in values)


def _as_array(values: Sequence[Any], sort: str) -> np.ndarray | None:
    """Return an array [values, ...] if `values` are numbers, dates or numeric lists of one shape, or else None."""
    if sort in ("number", "time"):
        return np.array([value if isinstance(value, bool | np.bool_) else number_of(value) for value in values])
    with suppress(ValueError, TypeError, RuntimeError):
        if sort == "list" and (array := np.array(values)).dtype.kind in "biuf" and array.size:
            has_enums = not hasattr(values[0], "dtype") and any(
                isinstance(element, Enum) for element in np.array(values[:8], object).flat
            )
            return None if has_enums else array
    return None


def _is_plain(value: Any) -> bool:
    sort = sort_of(value)
    return all(map(_is_plain, value)) if type(value) is tuple else sort in ("number", "time", "label", "none")


def _are_like_things(items: Sequence[Any]) -> bool:
    """Return whether `items` are objects of one class, or dicts with the same keys."""
    forms = {
        (sort_of(item), frozenset(item) if isinstance(item, Mapping) else type(item))
        for item in items
        if item is not None
    }
    return len(forms) == 1 and forms.pop()[0] in ("object", "mapping")
