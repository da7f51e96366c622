"""The observations, masks and actions of a batch of worlds, as arrays with a row for each world."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from torch import Tensor

from approx_mapi.adapters.environments.protocols import Layout, Observer, joint_observers
from approx_mapi.adapters.environments.spaces import Actions, Part, columns_of, nested, observed_parts
from approx_mapi.errors import MapiError


def as_array(given: Any) -> np.ndarray:
    return given.detach().cpu().numpy() if isinstance(given, Tensor) else np.asarray(given)


class BatchLayout(Layout):
    """The layout for one world's observation space `seen` and action space `taken`.

    If `names` is given, both spaces have an entry for each observer that it names.
    """

    def __init__(self, seen: Any, taken: Any, names: list[Any] | None = None) -> None:
        self.seen, self.names = seen, names
        if names is None:
            (self.parts, self.unseen), self.actions = observed_parts(seen), Actions(taken)
            self.size = sum(part.size for part in self.parts)
            self.observers = joint_observers(seen, taken, self.parts, self.actions)
            return
        pairs = [(seen[name], taken[name]) for name in names]
        self.actions = Actions(spaces.Tuple([action_space for _, action_space in pairs]))
        self.parts, self.observers, self.size = [], [], 0
        for name, pair in zip(names, pairs, strict=True):
            parts = observed_parts(pair[0], (name,))[0]
            agents = len(Actions(pair[1]).counts)
            self.observers.append(Observer(columns_of(parts, self.size), agents, pairs.index(pair)))
            self.parts += parts
            self.size += sum(part.size for part in parts)

    def numbers(self, observations: Any) -> np.ndarray:
        """Flatten a batch of observations into a new array [worlds, size]."""
        return _joined(observations, self.parts, "observation", np.float32)

    def observations(self, numbers: np.ndarray, convert: Callable[[np.ndarray], Any]) -> Any:
        """Invert `numbers`, applying `convert` to each array. Non-numeric parts become None."""
        arrays = map(convert, _split(numbers, self.parts))
        return nested(self.seen, lambda space: next(arrays) if Part((), space).is_numeric else None)

    def action(self, values: np.ndarray, convert: Callable[[np.ndarray], Any]) -> Any:
        """Convert `values` [worlds, agents] to a batch of actions with the structure of `actions.space`."""
        arrays = map(convert, _split(values, self.actions.parts))
        return nested(self.actions.space, lambda space: next(arrays))

    def controls(self, actions: Any) -> np.ndarray:
        """Convert a batch of the environment's actions to controls [worlds, agents]."""
        return self.actions.controls(_joined(actions, self.actions.parts, "action", np.float64))

    def allowed(self, observations: Any, info: Any) -> np.ndarray | None:
        """Return the action mask [worlds, agents, controls], or None. An agent with an empty mask may do anything."""
        sources = (source for source in (observations, info) if isinstance(source, Mapping))
        if (given := next((source["action_mask"] for source in sources if "action_mask" in source), None)) is None:
            return None
        given = given if isinstance(given, Mapping | tuple) else as_array(given)
        exists = self.actions.exists
        if isinstance(given, np.ndarray) and given.dtype != object and exists.all() and given[0].size == exists.size:
            allowed = given.astype(bool).reshape(-1, *exists.shape) | self.actions.is_real[:, None]
        else:
            masks = _by_world(given)
            allowed = np.stack([exists if mask is None else self.actions.mask(mask) for mask in masks])
        return allowed | (exists & ~allowed.any(2, keepdims=True))


def _by_world(nest: Any) -> Sequence[Any]:
    """Split nested arrays [worlds, ...] into one nested structure for each world."""
    if isinstance(nest, Mapping):
        return [dict(zip(nest, own, strict=True)) for own in _by_world(tuple(nest.values()))]
    return list(zip(*map(_by_world, nest), strict=True)) if isinstance(nest, tuple) else nest


def _joined(nest: Any, parts: Sequence[Part], root: str, dtype: type) -> np.ndarray:
    """Flatten the `parts` of `nest` and concatenate them into [worlds, total size]."""
    columns: list[np.ndarray] = []
    for part in parts:
        try:
            given = nest
            for key in part.path:
                given = given[key]
            array: np.ndarray = as_array(given).astype(dtype, copy=False)
        except (LookupError, TypeError, ValueError):
            raise MapiError(f"{part.name(root)} is missing, or is not numbers; its space is {part.space}") from None
        worlds = len(columns[0]) if columns else len(array) if array.ndim else 0
        if not worlds or array.shape[:1] != (worlds,) or array.size != worlds * part.size:
            wanted = ", ".join(["worlds", *map(str, part.space.shape)])
            raise MapiError(f"{part.name(root)} has the shape {list(array.shape)}, and a batch has [{wanted}]")
        columns.append(array.reshape(worlds, part.size))
    return np.concatenate(columns, 1)


def _split(numbers: np.ndarray, parts: Sequence[Part]) -> list[np.ndarray]:
    edges = itertools.pairwise(itertools.accumulate((part.size for part in parts), initial=0))
    return [
        numbers[:, first:end].astype(part.space.dtype).reshape(len(numbers), *part.space.shape)
        for (first, end), part in zip(edges, parts, strict=True)
    ]
