"""A batch of objects as columns of numbers, read along their layout one attribute at a time.

A list of things becomes `kind.attribute` [batch, n, ...] and, if its length varies, `kind.present` and
`kind.order`. A list within each of those things is a kind too, whose `owner` is that thing's place.
"""

import warnings
import zlib
from collections.abc import Callable, Mapping, Sequence
from itertools import chain
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

import numpy as np

from approx_mapi.adapters.layout import Node, items_of, label_of, number_of, sort_of
from approx_mapi.errors import MapiError

Columns = dict[str, np.ndarray]
_Path = tuple[str, ...]
_Parts = dict[_Path, np.ndarray]

_MOST_CODES = 11
"""More labels than these become a flag each."""
_HASH_BITS = 8
_CURE = "let `initial` sometimes give such a state, or describe the state with `things`"


class _Where(NamedTuple):
    path: _Path
    rows: np.ndarray  # [values]: each value's row of the batch, in rising order
    owners: np.ndarray | None  # [values]: the place of the thing that holds it, if it lies in a list

    def __str__(self) -> str:
        return ".".join(("state", *self.path))


def read(node: Node | None, states: Sequence[Any]) -> Columns:
    """The columns [batch, ...] of `states`."""
    reader = _Reader(len(states))
    plain = reader.read(node, states, _Where((), np.arange(len(states)), None))
    columns = _named(plain, "state")
    for path, parts in reader.kinds.items():
        kind = _name(path) or "items"
        columns |= {f"{kind}.{name}": column for name, column in _named(parts, "value").items()}
    return columns


def joined(batches: Sequence[Columns]) -> Columns:
    """One batch from several, whose lists are padded to the longest."""
    return {name: _stacked([batch[name] for batch in batches], "." in name) for name in batches[0]}


def trimmed(columns: Columns) -> Columns:
    """Without the places at the end of a list that no state fills."""
    masks = {name.partition(".")[0]: mask for name, mask in columns.items() if name.endswith(".present")}
    sizes = {kind: 1 + int(np.flatnonzero(mask.any(0)).max(initial=0)) for kind, mask in masks.items()}
    return {name: it[:, : sizes.get(name.partition(".")[0])] if "." in name else it for name, it in columns.items()}


def _stacked(arrays: Sequence[np.ndarray], padded: bool) -> np.ndarray:
    if not padded:
        return np.concatenate(arrays)
    shape = (sum(map(len, arrays)), max(it.shape[1] for it in arrays), *arrays[0].shape[2:])
    stacked, start = np.zeros(shape, np.result_type(*{it.dtype for it in arrays})), 0
    for array in arrays:
        stacked[start : (start := start + len(array)), : array.shape[1]] = array
    return stacked


def _name(path: _Path) -> str:
    name = "_".join(part.strip("_").replace(".", "_") or "_" for part in path)
    return f"part{name}" if name[:1].isdigit() else name


def _named(parts: _Parts, nameless: str) -> Columns:
    columns: Columns = {}
    for path, column in parts.items():
        name = _name(path) or nameless
        while name in columns or (name == "present" and path != ("_present",)):
            name += "_"
        columns[name] = column
    return columns


class _Reader:
    def __init__(self, batch: int) -> None:
        self.batch = batch
        self.kinds: dict[_Path, _Parts] = {}

    def read(self, node: Node | None, values: Sequence[Any], where: _Where) -> _Parts:
        """The columns [values, ...] of `values`. Those of lists of things go to `kinds` instead."""
        return {} if node is None else getattr(self, f"_{node['is']}")(node, values, where)

    def _numbers(self, node: Node, values: Sequence[Any], where: _Where) -> _Parts:
        shape = (len(values), *node["shape"])
        try:
            array = np.array(values) if len(values) else np.zeros(shape, node["dtype"])
        except ValueError:
            array = np.array([])
        if array.dtype.kind not in "biuf" or array.shape != shape:
            array = np.array([_as_numbers(value, shape[1:], where) for value in values])
        if "origin" in node:
            array = np.where(array == 0, 0, array - node["origin"])
        if array.dtype.kind == "f":
            array = np.nan_to_num(array, nan=0, posinf=0, neginf=0)
        typed = array.astype(node["dtype"], copy=False)
        # What was whole in the samples may not stay so.
        exact = typed is array or node["dtype"] == "float32" or (typed == array).all()
        return {(): typed if exact else array.astype(np.float32)}

    def _label(self, node: Node, values: Sequence[Any], where: _Where) -> _Parts:
        texts = [value if type(value) is str else label_of(value) for value in values]
        if (labels := node["labels"]) is None:
            hashes = np.array([zlib.crc32(text.encode()) for text in texts], np.int64)
            return {(): (hashes[:, None] >> np.arange(_HASH_BITS)) % 2 == 1}
        known, other = {label: code for code, label in enumerate(labels)}, len(labels)
        codes = np.array([known.get(text, other) for text in texts], np.int64)
        if labels == ["None"] and codes.any():
            _warn(where, "was None in all sampled states, so the networks see only that it is set")
        return {(): codes if other <= _MOST_CODES else codes[:, None] == np.arange(other + 1)}

    def _record(self, node: Node, values: Sequence[Any], where: _Where) -> _Parts:
        by = node["by"]
        parts: _Parts = {}
        if by == "label":
            values = [{label_of(key): it for key, it in (value or {}).items()} for value in values]
        if by != "attribute" and any(len(value or ()) > node["known"] for value in values):
            _warn(where, "has entries that no sampled state had, and the networks do not see them")
        for name, field in node["fields"].items():
            get: Callable[[Any], Any] = (
                attrgetter(name) if by == "attribute" else itemgetter(int(name) if by == "index" else name)
            )
            try:
                column = list(map(get, values))
            except (AttributeError, LookupError, TypeError):
                column = [_or_none(get, value) for value in values]
            inner = self.read(field, column, _Where((*where.path, name), where.rows, where.owners))
            parts |= {(name, *path): it for path, it in inner.items()}
        return parts

    def _either(self, node: Node, values: Sequence[Any], where: _Where) -> _Parts:
        options, sorts = node["options"], np.array([sort_of(value) for value in values], str)
        several = sum(option is not None for option in options.values()) > 1
        parts: _Parts = {}
        for sort, option in options.items():
            chosen, prefix = np.flatnonzero(sorts == sort), (sort,) * several
            parts["is", sort] = sorts == sort
            owners = None if where.owners is None else where.owners[chosen]
            within = _Where((*where.path, *prefix), where.rows[chosen], owners)
            for path, column in self.read(option, [values[index] for index in chosen.tolist()], within).items():
                parts[(*prefix, *path)] = _scattered(column, chosen, (len(values),))
        del parts["is", next(sort for sort in options if sort != "none")]  # the other flags tell
        return parts

    def _list(self, node: Node, values: Sequence[Any], where: _Where) -> _Parts:
        length, lists = node["length"], values
        if set(map(type, values)) != {list}:
            lists = [items_of(it, node.get("keys")) if sort_of(it) in ("list", "mapping") else () for it in values]
        counts = np.fromiter(map(len, lists), np.int64, len(lists))
        if length is not None and (counts != length).any():
            if counts.max() > length:
                raise MapiError(
                    f"{where} had {length} items in all sampled states, and now has {counts.max()}: {_CURE}"
                )
            lists, counts = [[*it, *[None] * (length - len(it))] for it in lists], np.full_like(counts, length)
        if not node.get("seen", True) and counts.any():
            _warn(where, "was empty in all sampled states, so the networks see only its length")
        rows = where.rows.repeat(counts)
        totals = np.bincount(rows, minlength=self.batch)
        places = np.arange(len(rows)) - (totals.cumsum() - totals)[rows]
        items = self.read(node["item"], list(chain.from_iterable(lists)), _Where(where.path, rows, places))
        if length is not None and (where.owners is not None or not _holds_records(node["item"])):
            return {path: it.reshape(len(values), length, *it.shape[1:]) for path, it in items.items()}
        summary, width = {}, length or max(1, totals.max(initial=0))
        if length is None:
            starts = counts.cumsum() - counts
            if where.owners is not None:
                summary = _summary(items, starts, counts)
                items["owner",] = where.owners.repeat(counts)
            order = (np.arange(len(rows)) - starts.repeat(counts)).astype(np.float32)
            items = {("_present",): np.ones(len(rows), bool), **items}
            items |= {("_order",): order} if node.get("ordered", True) else {}
        slots = rows * width + places
        self.kinds[where.path] = {path: _scattered(it, slots, (self.batch, width)) for path, it in items.items()}
        return summary


def _holds_records(node: Node | None) -> bool:
    return node is not None and (node["is"] == "record" or any(map(_holds_records, node.get("options", {}).values())))


def _summary(items: _Parts, starts: np.ndarray, counts: np.ndarray) -> _Parts:
    """What a thing's own row says of a list that it holds."""
    summary: _Parts = {("count",): counts.astype(np.float32)}
    filled = np.flatnonzero(counts)
    for path, column in items.items():
        totals = np.add.reduceat(column.astype(np.float32), starts[filled]) if len(filled) else column.astype("f")
        summary[("first", *path)] = _scattered(column[starts[filled]], filled, counts.shape)
        summary[("total", *path)] = _scattered(totals, filled, counts.shape)
    return summary


def _scattered(column: np.ndarray, slots: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Zeros [*shape, ...], with `column` at the flat `slots`."""
    spread = np.zeros((int(np.prod(shape)), *column.shape[1:]), column.dtype)
    spread[slots] = column
    return spread.reshape(*shape, *column.shape[1:])


def _as_numbers(value: Any, shape: tuple[int, ...], where: _Where) -> Any:
    """The slow way, for dates, fractions, huge integers and surprises."""
    sort = sort_of(value)
    if sort == ("list" if shape else "number"):
        if shape and len(value) != shape[0]:
            raise MapiError(f"{where} had {shape[0]} items in all sampled states, and now has {len(value)}: {_CURE}")
        return [_as_numbers(it, shape[1:], where) for it in items_of(value)] if shape else number_of(value)
    if sort != "none":
        _warn(where, f"held numbers in all sampled states, so a {type(value).__name__} there is read as 0")
    return np.zeros(shape)


def _or_none(get: Callable[[Any], Any], value: Any) -> Any:
    try:
        return get(value)
    except (AttributeError, LookupError, TypeError):
        return None


def _warn(where: _Where, what: str) -> None:
    warnings.warn(f"{where} {what}: {_CURE}", stacklevel=1)


def things_as_rows(things: Any) -> dict[str, list[dict[str, Any]]]:
    """One state's `Things`, each kind as a list of dicts. The values of the whole team are a list of one."""
    if not isinstance(things, Mapping) or not all(hasattr(it, "attributes") for it in things.values()):
        raise MapiError("things must return a dict with a Things for each kind")
    rows = {}
    for kind, it in things.items():
        given = {"at": it.at, "present": it.present, **it.attributes}
        given = {name: value for name, value in given.items() if value is not None or name in it.attributes}
        if is_teams(it):
            rows[kind] = [given]
            continue
        try:
            rows[kind] = [dict(zip(given, row, strict=True)) for row in zip(*given.values(), strict=True)]
        except (TypeError, ValueError):
            raise MapiError(f"things ({kind}): {', '.join(given)} must each hold one entry for each thing") from None
    return rows


def is_teams(things: Any) -> bool:
    """Whether a `Things` holds values of the whole team."""
    values = [*things.attributes.values(), *([] if things.at is None else [things.at])]
    return bool(values) and things.at is None and all(sort_of(it) not in ("list", "mapping") for it in values)
