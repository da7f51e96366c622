"""A batch of states as columns of numbers, read along their schema one attribute at a time.

Numbers keep their precision, a label becomes its code, and what is missing is NaN. A list of things gives columns
[batch, n, ...], padded to the longest list. A list within each of those things is a list of its own, whose `owner`
is that thing's place.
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
"""By the name of their list, which is empty outside any, and by their own."""

HASHES = 2**12
"""The codes of labels that are too many to list."""
_COUNTED_LABELS = 16
_CURE = "let `initial` sometimes give such a state, or describe the state with `things`"
_READERS = {"numbers": "numbers", "label": "label", "record": "_record", "either": "_either"}
PRESENT, ORDER, OWNER = Step("fact", "present"), Step("fact", "order"), Step("fact", "owner")


@dataclass(slots=True)
class Where:
    path: Path
    rows: np.ndarray  # [values]: each value's row of the batch, in rising order
    owners: np.ndarray | None  # [values]: the place of the thing that holds it, if it lies in a list

    def within(self, step: Step) -> "Where":
        return Where((*self.path, step), self.rows, self.owners)

    def __str__(self) -> str:
        name = name_of(self.path)
        return name if name.startswith("state") else f"state.{name}"


class Walk:
    """A state that does not fit the schema gives a warning or, if it is from outside and `strict`, an error."""

    missing: Any = np.nan

    def __init__(self, root: Node | None, strict: bool = False) -> None:
        self.root, self.strict = root, strict
        self.nodes: dict[Path, Node] = {}

    def columns(self, states: Sequence[Any]) -> Columns:
        return {
            self.key(group, path): it for group, parts in self._groups(states).items() for path, it in parts.items()
        }

    def key(self, group: Path, path: Path) -> tuple[str, str]:
        return name_of(group[:-1]) if group else "", name_of(path)

    def leaves(self) -> dict[str, Leaf]:
        """What each column stands for."""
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
        return {(): self._read(self.root, states, Where((), np.arange(len(states)), None))} | self.lists

    def _read(self, node: Node | None, values: Sequence[Any], where: Where) -> Parts:
        """The columns [values, ...] of `values`. Those of lists of things go to `lists` instead."""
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
            array = np.array([self.one_by_one(it, node, shape[1:], where) for it in values], float).reshape(shape)
        if array.dtype.kind == "f" and np.count_nonzero(np.isfinite(array)) < array.size:
            if not node["gaps"]:
                self.warn(where, "was a finite number in all sampled states, and is None, NaN or infinite")
            return {where.path: array.astype(float)}
        typed = array.astype(node["dtype"], copy=False)
        # What was whole in the samples may not stay so.
        return {where.path: typed if typed is array or (typed == array).all() else array.astype(float)}

    def one_by_one(self, value: Any, node: Node, shape: tuple[int, ...], where: Where) -> Any:
        """The slow way, for dates, fractions, huge integers and surprises."""
        sort, expected = sort_of(value), "list" if shape else "time" if node["is_time"] else "number"
        if sort == expected and not shape:
            return number_of(value) - node.get("origin", 0)
        if sort == expected:
            self._require_length(len(value), shape[0], where)
            return [self.one_by_one(it, node, shape[1:], where) for it in items_of(value)]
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
            new = f" {texts[codes.argmax()]!r}" * self.strict  # else there could be a warning for each
            self.warn(where, f"has a value{new} that no sampled state had, and the networks see all those as one")
        return {where.path: codes}

    def _record(self, node: Node, values: Sequence[Any], where: Where) -> Parts:
        by, optional, parts = node["by"], node["optional"], Parts()
        if by == "label":
            values = [
                {label_of(key): it for key, it in value.items()} if hasattr(value, "items") else value
                for value in values
            ]
        # A defaultdict would make up what is missing.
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
                    others = "".join(f", and has {it!r}" for it in self._unknown(node, values)[:1])
                    self.object_to(where, f"lacks {name!r}, which all sampled states had{others}")
            parts |= self._read(field, column, inner)
        if unknown := self._unknown(node, values if self.strict else _largest(values, by)):
            self.warn(where, f"has {unknown[0]!r}, which no sampled state had and the networks do not see")
        return parts

    def _unknown(self, node: Node, values: Sequence[Any]) -> list[str]:
        """The fields of `values` that the schema does not know of."""
        if node["names"] is None:
            return []
        known = set(node["names"])
        names: Iterable[Any] = chain.from_iterable(it for it in values if hasattr(it, "keys"))
        if node["by"] == "attribute":
            with suppress(TypeError):
                if known.issuperset(chain.from_iterable(map(vars, values))):
                    return []
            names = (
                it
                for one in values
                for it in getattr(one, "__dict__", ())
                if it not in derived_attributes(one.__class__)
            )
        elif node["by"] == "index":
            names = range(max((len(it) for it in values if hasattr(it, "__len__")), default=0))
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
            if sort != next(it for it in options if it != "none"):  # which the other flags tell
                parts[(*where.path, Step("fact", f"is {sort}"))] = is_chosen
            owners = None if where.owners is None else where.owners[chosen]
            within = Where((*where.path, Step(how, sort)), where.rows[chosen], owners)
            for path, column in self._read(option, [values[index] for index in chosen.tolist()], within).items():
                parts[path] = _scattered(column, chosen, (len(values),), self.missing)
        return parts

    def _list(self, node: Node, values: Sequence[Any], where: Where) -> Parts:
        length, lists, item = node["length"], values, node["item"]
        if set(map(type, values)) != {list}:
            lists = [self._items(node, it, where) for it in values]
        counts = np.fromiter(map(len, lists), np.int64, len(lists))
        if length is not None and (counts != length).any():
            self._require_length(max(counts.max(), length), length, where)
            self.object_to(where, f"had {length} items in all sampled states, and now has fewer")
            lists, counts = [[*it, *[None] * (length - len(it))] for it in lists], np.full_like(counts, length)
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
            return {path: it.reshape(len(values), length, *it.shape[1:]) for path, it in items.items()}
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
        self.lists[path] = {path: _scattered(it, slots, (self.batch, width), 0) for path, it in items.items()}
        return summary

    def _items(self, node: Node, value: Any, where: Where) -> Any:
        if sort_of(value) not in ("list", "mapping"):
            self.object_to(where, f"was a list or a dict in all sampled states, and is a {type(value).__name__}")
            return ()
        if "keys" not in node or not hasattr(value, "keys"):
            return items_of(value)
        is_entry = node["item"].get("by") == "entry"
        labelled = {label_of(key): {"key": key, "value": it} if is_entry else it for key, it in value.items()}
        if lacking := [key for key in node["keys"] if key not in labelled]:
            self.object_to(where, f"lacks {lacking[0]!r}, which all sampled states had")
        items = [labelled.pop(key, None) for key in node["keys"]]
        if labelled:
            self.warn(where, f"has {next(iter(labelled))!r}, which no sampled state had and the networks do not see")
        return items

    def _summary(self, items: Parts, depth: int, starts: np.ndarray, counts: np.ndarray, path: Path) -> Parts:
        """What a thing's own row says of a list that it holds."""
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
        """Numbers add up, and a few labels are counted."""
        if "labels" in node and 0 < len(node["labels"] or ()) <= _COUNTED_LABELS:
            return (column[..., None] == np.arange(len(node["labels"]))).astype(float)
        if "labels" in node or node.get("is_time"):
            return None
        return np.where(np.isfinite(column), column.astype(float, copy=False), 0.0)

    def _require_length(self, found: int, expected: int, where: Where) -> None:
        if found != expected:
            raise MapiError(f"{where} had {expected} items in all sampled states, and now has {found}: {_CURE}")

    def object_to(self, where: Where, what: str) -> None:
        if self.strict:
            raise MapiError(f"{where} {what}")
        self.warn(where, what)

    def warn(self, where: Where, what: str) -> None:
        warnings.warn(f"{where} {what}: {_CURE}", stacklevel=1)


def joined(batches: Sequence[Columns]) -> Columns:
    """One batch from several, whose lists are padded to the longest."""
    return {key: (_padded if key[0] else np.concatenate)([it[key] for it in batches]) for key in batches[0]}


def _padded(arrays: Sequence[np.ndarray]) -> np.ndarray:
    shape = (sum(map(len, arrays)), max(it.shape[1] for it in arrays), *arrays[0].shape[2:])
    stacked, start = np.zeros(shape, np.result_type(*{it.dtype for it in arrays})), 0
    for array in arrays:
        stacked[start : (start := start + len(array)), : array.shape[1]] = array
    return stacked


def _largest(values: Sequence[Any], by: str) -> list[Any]:
    """The value with the most fields, which is where one would be new."""
    try:
        sizes = list(map(len, map(vars, values) if by == "attribute" else values))
    except TypeError:
        return []
    return [values[sizes.index(max(sizes))]] if sizes else []


def _holds_records(node: Node | None) -> bool:
    return node is not None and (node["is"] == "record" or any(map(_holds_records, node.get("options", {}).values())))


def _scattered(column: np.ndarray, slots: np.ndarray, shape: tuple[int, ...], filling: float) -> np.ndarray:
    """[*shape, ...], with `column` at the flat `slots`, which rise, and `filling` elsewhere."""
    if len(slots) == (size := math.prod(shape)):
        spread = column.astype(float, copy=False) if filling else column
    else:
        spread = np.empty((size, *column.shape[1:]), float if filling else column.dtype)
        spread.fill(filling)
        spread[slots] = column
    return spread.reshape(shape + column.shape[1:])


def _or_none(get: Callable[[Any], Any], value: Any) -> Any:
    try:
        return get(value)
    except (AttributeError, LookupError, TypeError):
        return None
