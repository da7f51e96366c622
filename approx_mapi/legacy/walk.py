"""Reads states for checkpoints of format 2, with that format's leaf names and with 0 for missing values."""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np

from approx_mapi.leaves.paths import Path
from approx_mapi.leaves.schema import Node, Rules, infer
from approx_mapi.leaves.values import number_of
from approx_mapi.leaves.walk import PRESENT, Parts, Walk, Where

_MAX_CODES = 11
"""A leaf with more labels than this is one-hot encoded."""
_HASH_BITS = 8


def upgraded_state_schema(state_schema: dict[str, Any], example: Any) -> dict[str, Any]:
    """Upgrade a state schema of format 2. That format has no node for a numeric state, so infer one from `example`."""
    state, things = upgraded(state_schema["state"]), upgraded(state_schema["things"])
    if state_schema["numbers"]:
        state = infer([example if isinstance(example, dict) else np.array(example, float)], Rules()).root
    return state_schema | {"state": state, "things": things, "is_upgraded": True}


def upgraded(node: Node | None) -> Node | None:
    """Return a node of format 2 with the keys that the current format requires."""
    if node is None:
        return None
    node = node | {"item": upgraded(node.get("item")), "is_time": False, "gaps": False}
    for part in {"fields", "options"} & set(node):
        node[part] = {name: upgraded(child) for name, child in node[part].items()}
    if fields := node.get("fields"):
        has_all = node["by"] != "attribute" and node["known"] == len(fields)
        node["names"] = list(fields) if has_all else None
        node["optional"] = [
            name
            for name, field in fields.items()
            if "none" in field.get("options", ()) or "None" in (field.get("labels") or ())
        ]
    return node


class Format2Walk(Walk):
    missing = 0

    def __init__(self, root: Node | None, strict: bool = False) -> None:
        super().__init__(root, strict)
        self._keys: dict[Path, tuple[str, str]] = {}

    def key(self, group: Path, path: Path) -> tuple[str, str]:
        kind = (self._name(group, 0) or "items") if group else ""
        is_numbers = self.nodes.get(path, {}).get("dtype") == "float64"
        name = self._name(path, len(group)) or ("value" if group else "values" if is_numbers else "state")
        name = f"{kind}.{name}" if group else name
        while path not in self._keys and (
            (kind, name) in self._keys.values() or (name.rpartition(".")[2] == "present" and path[-1] != PRESENT)
        ):
            name += "_"
        return self._keys.setdefault(path, (kind, name))

    def _name(self, path: Path, start: int) -> str:
        words = []
        for place, (how, name) in list(enumerate(path))[start:]:
            options = self.nodes.get(path[:place], {}).get("options", {})
            if how not in ("item", "value", "given", "option") or sum(map(bool, options.values())) > 1:
                words.append(name.replace(" ", "_") if how == "fact" else name.strip("_").replace(".", "_") or "_")
        name = "_".join(words)
        return f"part{name}" if name[:1].isdigit() else name

    def sort_of(self, value: Any) -> str:
        is_gap = isinstance(value, float | np.floating) and not np.isfinite(value)
        return "none" if is_gap else {"time": "number", "tool": "none"}.get(sort := super().sort_of(value), sort)

    def numbers(self, node: Node, values: Sequence[Any], where: Where) -> Parts:
        (array,) = super().numbers(node, values, where).values()
        if node["dtype"] == "float64":
            return {where.path: array}
        array = np.nan_to_num(array, nan=0, posinf=0, neginf=0)
        return {where.path: array.astype(np.float32) if array.dtype.kind == "f" else array}

    def one_by_one(self, value: Any, node: Node, shape: tuple[int, ...], where: Where) -> Any:
        if isinstance(value, datetime.date):
            number = value.timestamp() if isinstance(value, datetime.datetime) else value.toordinal()
            return number - node.get("origin", 0)
        if value is None:
            self.warn(where, "was a number in all sampled states, and is None")
        return number_of(value) if self.sort_of(value) == "number" else super().one_by_one(value, node, shape, where)

    def label(self, node: Node, values: Sequence[Any], where: Where) -> Parts:
        (codes,) = (
            super().label(node, [None if self.sort_of(value) == "none" else value for value in values], where).values()
        )
        if node["labels"] is None:
            return {where.path: (codes[:, None] >> np.arange(_HASH_BITS)) % 2 == 1}
        count = len(node["labels"])
        return {where.path: codes if count <= _MAX_CODES else codes[:, None] == np.arange(count + 1)}

    def summands(self, node: Node, column: np.ndarray) -> np.ndarray:
        return column.astype(np.float32)
