"""Converts a batch of states to columns of numbers by following their schema, one attribute at a time.

Numbers keep their precision, a label becomes its integer code, and a missing value becomes NaN. A list of things gives
columns [batch, n, ...], padded to the longest list. Lists nested in those things are joined into a separate list, whose
`owner` column holds the index of the containing thing.
"""

import math
import warnings
import zlib
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from operator import attrgetter, itemgetter
from typing import Any

import numpy as np

from approx_mapi.contract.things import Leaf
from approx_mapi.errors import MapiError
from approx_mapi.leaves.paths import Path, Step, name_of, rows_of, source_of
from approx_mapi.leaves.schema import Node
from approx_mapi.leaves.values import derived_attributes, items_of, label_of, number_of, sort_of

Parts = dict[Path, np.ndarray]
Columns = dict[tuple[str, str], np.ndarray]
"""Arrays keyed by (list name, leaf name). The list name is empty for a leaf outside any list."""

HASHES = 2**12
"""The number of hash buckets for labels that are too many to list."""
_MAX_COUNTED_LABELS = 16
_ADVICE = "let `initial` sometimes give such a state, or describe the state with `things`"
_READERS = {"numbers": "numbers", "label": "label", "record": "_record", "either": "_either"}
PRESENT, ORDER, OWNER = Step("fact", "present"), Step("fact", "order"), Step("fact", "owner")


@dataclass(slots=True)
class Where:
    path: Path
    rows: np.ndarray  # [values]: each value's row in the batch, in ascending order
    owners: np.ndarray | None  # [values]: the index of the thing that holds each value; None outside a list

    def within(self, step: Step) -> "Where":
        return Where((*self.path, step), self.rows, self.owners)

    def __str__(self) -> str:
        name = name_of(self.path)
        return name if name.startswith("state") else f"state.{name}"


class Walk:
    """Reads states by a schema. A mismatch warns; with `strict` (user-supplied states), a structural one raises."""

    missing: Any = np.nan

    def __init__(self, root: Node | None, strict: bool = False, reads_things: bool = False) -> None:
        """With `reads_things`, each value is itself a thing, so its row summarises the lists that it holds."""
        self.root, self.strict, self.reads_things = root, strict, reads_things
        self.nodes: dict[Path, Node] = {}

    def columns(self, states: Sequence[Any]) -> Columns:
        return {
            self.key(group, path): column
            for group, parts in self._groups(states).items()
            for path, column in parts.items()
        }

    def key(self, group: Path, path: Path) -> tuple[str, str]:
        return name_of(group[:-1]) if group else "", name_of(path)

    def leaves(self) -> dict[str, Leaf]:
        """Return the description of each column, by leaf name."""
        leaves = {}
        for group, parts in self._groups([]).items():
            rows = rows_of(group, any(path[len(group) :][:1] and path[len(group)].how == "entry" for path in parts))
            for path, column in parts.items():
                node, (kind, name), own = self.nodes.get(path, {}), self.key(group, path), path[len(group) :]
                has_gaps = node.get("gaps", False) or any(step.how == "given" for step in path)
                source, is_exact = source_of(own if rows else path, "it" if rows else "state")
                labels = node.get("labels", ())
                leaves[name] = Leaf(
                    source=source,
                    rows=rows,
                    is_exact=is_exact and bool(rows or not (group or (has_gaps and column.ndim > 1))),
                    kind=kind,
                    role=own[0].name if own in ((PRESENT,), (ORDER,), (OWNER,)) else "",
                    labels=tuple(labels or ()),
                    codes=HASHES if labels is None else len(labels) + bool(labels),
                    has_gaps=has_gaps,
                    is_time=node.get("is_time", False),
                    origin=node.get("origin", 0),
                )
        return leaves

    def _groups(self, states: Sequence[Any]) -> dict[Path, Parts]:
        self.batch = len(states)
        self.lists: dict[Path, Parts] = {}
        rows = np.arange(len(states))
        return {(): self._read(self.root, states, Where((), rows, rows if self.reads_things else None))} | self.lists

    def _read(self, node: Node | None, values: Sequence[Any], where: Where) -> Parts:
        """Return the columns [values, ...] of `values`. Columns of lists of things are stored in `self.lists`."""
        if node is None:
            return {}
        self.nodes[where.path] = node
        return getattr(self, _READERS.get(node["is"], "_list"))(node, values, where)

    def numbers(self, node: Node, values: Sequence[Any], where: Where) -> Parts:
        shape, origin = (len(values), *node["shape"]), node.get("origin", 0)
        try:
            array = np.array(() if node["is_time"] or origin else values)
        except (ValueError, TypeError):
            array = np.array(())
        if array.dtype.kind not in "biuf" or array.shape != shape:
            array = np.array([self.one_by_one(value, node, shape[1:], where) for value in values], float).reshape(shape)
        if array.dtype.kind == "f" and np.count_nonzero(np.isfinite(array)) < array.size:
            if not node["gaps"]:
                self.warn(where, "was a finite number in all sampled states, and is None, NaN or infinite")
            return {where.path: array.astype(float)}
        typed = array.astype(node["dtype"], copy=False)
        # A leaf that was an integer in all samples may be fractional here.
        return {where.path: typed if typed is array or (typed == array).all() else array.astype(float)}

    def one_by_one(self, value: Any, node: Node, shape: tuple[int, ...], where: Where) -> Any:
        """Convert one value. This is the slow path, for dates, fractions, huge integers and unexpected types."""
        sort, expected = sort_of(value), "list" if shape else "time" if node["is_time"] else "number"
        if sort == expected and not shape:
            return number_of(value) - node.get("origin", 0)
        if sort == expected:
            self._require_length(len(value), shape[0], where)
            return [self.one_by_one(item, node, shape[1:], where) for item in items_of(value)]
        if sort != "none":
            self.object_to(where, f"was a {expected} in all sampled states, and is a {type(value).__name__}")
        return np.full(shape, self.missing) if shape else self.missing

    def label(self, node: Node, values: Sequence[Any], where: Where) -> Parts:
        texts = [value if type(value) is str else label_of(value) for value in values]
        if (labels := node["labels"]) is None:
            return {where.path: np.array([zlib.crc32(text.encode()) % HASHES for text in texts], np.int64)}
        known, other = {label: code for code, label in enumerate(labels)}, len(labels)
        codes = np.array([known.get(text, other) for text in texts], np.int64)
        if labels == ["None"] and codes.any():
            self.warn(where, "was None in all sampled states, so the networks see only that it is set")
        elif (codes == other).any():
            new = f" {texts[codes.argmax()]!r}" * self.strict  # omitted, or each label would warn
            self.warn(where, f"has a value{new} that no sampled state had, and the networks see all those as one")
        return {where.path: codes}

    def _record(self, node: Node, values: Sequence[Any], where: Where) -> Parts:
        by, optional, parts = node["by"], node["optional"], Parts()
        if by == "label":
            values = [
                {label_of(key): item for key, item in value.items()} if hasattr(value, "items") else value
                for value in values
            ]
        # Convert to plain dicts, because a defaultdict would create the missing keys.
        is_guarded = self.strict and by == "key" and set(map(type, values)) != {dict}
        for name, field in node["fields"].items():
            get: Callable[[Any], Any] = (
                attrgetter(name) if by == "attribute" else itemgetter(int(name) if by == "index" else name)
            )
            inner = where.within(Step(by + "?" * (name in optional), name))
            try:
                column = list(map(get, map(dict, values) if is_guarded else values))
            except (AttributeError, LookupError, TypeError, ValueError):
                column = [_or_none(get, value) for value in values]
                if name not in optional:
                    others = "".join(f", and has {extra!r}" for extra in self._unknown(node, values)[:1])
                    self.object_to(where, f"lacks {name!r}, which all sampled states had{others}")
            parts |= self._read(field, column, inner)
        if unknown := self._unknown(node, values if self.strict else _largest(values, by)):
            self.warn(where, f"has {unknown[0]!r}, which no sampled state had and the networks do not see")
        return parts

    def _unknown(self, node: Node, values: Sequence[Any]) -> list[str]:
        """Return the names of the fields of `values` that are not in the schema."""
        if node["names"] is None:
            return []
        known = set(node["names"])
        names: Iterable[Any] = chain.from_iterable(value for value in values if hasattr(value, "keys"))
        if node["by"] == "attribute":
            with suppress(TypeError):
                if known.issuperset(chain.from_iterable(map(vars, values))):
                    return []
            names = (
                name
                for value in values
                for name in getattr(value, "__dict__", ())
                if name not in derived_attributes(value.__class__)
            )
        elif node["by"] == "index":
            names = range(max((len(value) for value in values if hasattr(value, "__len__")), default=0))
        return [str(name) for name in names if name not in known and str(name) not in known]

    def sort_of(self, value: Any) -> str:
        return sort_of(value)

    def _either(self, node: Node, values: Sequence[Any], where: Where) -> Parts:
        options, sorts = node["options"], [self.sort_of(value) for value in values]
        if others := set(sorts) - set(options):
            self.object_to(where, f"is a {others.pop()}, which it was in no sampled state")
        how = "given" if len(options) == 2 and "none" in options else "option"
        parts: Parts = {}
        for sort, option in options.items():
            chosen = (is_chosen := np.array([own == sort for own in sorts], bool)).nonzero()[0]
            if sort != next(candidate for candidate in options if candidate != "none"):  # the first sort needs no flag
                parts[(*where.path, Step("fact", f"is {sort}"))] = is_chosen
            owners = None if where.owners is None else where.owners[chosen]
            within = Where((*where.path, Step(how, sort)), where.rows[chosen], owners)
            for path, column in self._read(option, [values[index] for index in chosen.tolist()], within).items():
                parts[path] = _scattered(column, chosen, (len(values),), self.missing)
        return parts

    def _list(self, node: Node, values: Sequence[Any], where: Where) -> Parts:
        length, lists, item = node["length"], values, node["item"]
        if set(map(type, values)) != {list}:
            lists = [self._items(node, value, where) for value in values]
        counts = np.fromiter(map(len, lists), np.int64, len(lists))
        if length is not None and (counts != length).any():
            self._require_length(max(counts.max(), length), length, where)
            self.object_to(where, f"had {length} items in all sampled states, and now has fewer")
            lists, counts = [[*row, *[None] * (length - len(row))] for row in lists], np.full_like(counts, length)
        if not node.get("seen", True) and counts.any():
            self.warn(where, "was empty in all sampled states, so the networks see only its length")
        rows = where.rows.repeat(counts)
        slots = places = np.arange(longest := len(rows))
        if self.batch != 1:
            totals = np.bincount(rows, minlength=self.batch)
            places, longest = places - (totals.cumsum() - totals)[rows], totals.max(initial=0)
        path = (*where.path, Step("value" if "keys" in node and item.get("by") != "entry" else "item"))
        items = self._read(item, list(chain.from_iterable(lists)), Where(path, rows, places))
        if length is not None and (where.owners is not None or not _holds_records(item)):
            return {path: column.reshape(len(values), length, *column.shape[1:]) for path, column in items.items()}
        summary, width = {}, length or max(1, longest)
        if length is None:
            starts = counts.cumsum() - counts
            if where.owners is not None:
                summary = self._summary(items, len(path), starts, counts, where.path)
                items[(*path, OWNER)] = where.owners.repeat(counts)
            items = {(*path, PRESENT): np.ones(len(rows), bool), **items}
            if node.get("ordered", True):
                items[(*path, ORDER)] = (np.arange(len(rows)) - starts.repeat(counts)).astype(np.float32)
        slots = slots if self.batch == 1 else rows * width + places
        self.lists[path] = {path: _scattered(column, slots, (self.batch, width), 0) for path, column in items.items()}
        return summary

    def _items(self, node: Node, value: Any, where: Where) -> Any:
        if sort_of(value) not in ("list", "mapping"):
            self.object_to(where, f"was a list or a dict in all sampled states, and is a {type(value).__name__}")
            return ()
        if "keys" not in node or not hasattr(value, "keys"):
            return items_of(value)
        is_entry = node["item"].get("by") == "entry"
        labelled = {label_of(key): {"key": key, "value": item} if is_entry else item for key, item in value.items()}
        if lacking := [key for key in node["keys"] if key not in labelled]:
            self.object_to(where, f"lacks {lacking[0]!r}, which all sampled states had")
        items = [labelled.pop(key, None) for key in node["keys"]]
        if labelled:
            self.warn(where, f"has {next(iter(labelled))!r}, which no sampled state had and the networks do not see")
        return items

    def _summary(self, items: Parts, depth: int, starts: np.ndarray, counts: np.ndarray, path: Path) -> Parts:
        """Return the columns that summarise a nested list in its owner's row: the count, first item and totals."""
        summary: Parts = {(*path, Step("fact", "count")): counts.astype(np.float32)}
        filled = counts.nonzero()[0]
        for inner, column in items.items():
            first, total = ((*path, Step("fact", fact), *inner[depth:]) for fact in ("first", "total"))
            node = self.nodes[first] = self.nodes.get(inner, {})
            summary[first] = _scattered(column[starts[filled]], filled, counts.shape, self.missing)
            if (terms := self.summands(node, column)) is not None:
                totals = np.add.reduceat(terms, starts[filled]) if len(filled) else terms
                summary[total] = _scattered(totals, filled, counts.shape, 0)
        return summary

    def summands(self, node: Node, column: np.ndarray) -> np.ndarray | None:
        """Return the terms of a list's total: numbers, or one-hot labels if those are few. Otherwise return None."""
        if "labels" in node and 0 < len(node["labels"] or ()) <= _MAX_COUNTED_LABELS:
            return (column[..., None] == np.arange(len(node["labels"]))).astype(float)
        if "labels" in node or node.get("is_time"):
            return None
        return np.where(np.isfinite(column), column.astype(float, copy=False), 0.0)

    def _require_length(self, found: int, expected: int, where: Where) -> None:
        if found != expected:
            raise MapiError(f"{where} had {expected} items in all sampled states, and now has {found}: {_ADVICE}")

    def object_to(self, where: Where, what: str) -> None:
        """Report a mismatch with the schema: raise if `strict`, and otherwise warn."""
        if self.strict:
            raise MapiError(f"{where} {what}")
        self.warn(where, what)

    def warn(self, where: Where, what: str) -> None:
        warnings.warn(f"{where} {what}: {_ADVICE}", stacklevel=1)


def joined(batches: Sequence[Columns]) -> Columns:
    """Concatenate batches, padding their lists to the longest."""
    return {key: (_padded if key[0] else np.concatenate)([batch[key] for batch in batches]) for key in batches[0]}


def _padded(arrays: Sequence[np.ndarray]) -> np.ndarray:
    shape = (sum(map(len, arrays)), max(array.shape[1] for array in arrays), *arrays[0].shape[2:])
    stacked, start = np.zeros(shape, np.result_type(*{array.dtype for array in arrays})), 0
    for array in arrays:
        stacked[start : (start := start + len(array)), : array.shape[1]] = array
    return stacked


def _largest(values: Sequence[Any], by: str) -> list[Any]:
    """Return a list of just the value with the most fields, which is the likeliest to have a new one."""
    try:
        sizes = list(map(len, map(vars, values) if by == "attribute" else values))
    except TypeError:
        return []
    return [values[sizes.index(max(sizes))]] if sizes else []


def _holds_records(node: Node | None) -> bool:
    return node is not None and (node["is"] == "record" or any(map(_holds_records, node.get("options", {}).values())))


def _scattered(column: np.ndarray, slots: np.ndarray, shape: tuple[int, ...], fill_value: float) -> np.ndarray:
    """Return an array [*shape, ...] with `column` at the ascending flat indices `slots`, and `fill_value` elsewhere."""
    if len(slots) == (size := math.prod(shape)):
        scattered = column.astype(float, copy=False) if fill_value else column
    else:
        scattered = np.empty((size, *column.shape[1:]), float if fill_value else column.dtype)
        scattered.fill(fill_value)
        scattered[slots] = column
    return scattered.reshape(shape + column.shape[1:])


def _or_none(get: Callable[[Any], Any], value: Any) -> Any:
    try:
        return get(value)
    except (AttributeError, LookupError, TypeError):
        return None
