"""Copies of an environment: what they share, and how a live one from outside becomes such a copy."""

import pickle
from collections.abc import Iterator
from typing import Any

import cloudpickle
import numpy as np

from approx_mapi.adapters.simulators.copying import Copier, Template, Uncopyable

_LARGE_BYTES, _LARGE_ARRAY_BYTES = 1_000, 256_000
"""From here on, sharing a table pays. An array is quick to copy."""
_IMMUTABLE = (int, float, str, bytes, type(None), np.number, np.bool_)
_DESCRIPTIONS = ("gymnasium.spaces", "gymnasium.envs.registration")


def layers(env: Any) -> list[Any]:
    """The wrappers from the outside in, and last the environment itself."""
    found = [env]
    while found[-1] is not getattr(env, "unwrapped", env):
        inner = vars(found[-1]).get("env", vars(found[-1]).get("aec_env"))
        found.append(env.unwrapped if inner is None else inner)
    return found


def is_description(it: Any) -> bool:
    """Whether this is one of Gymnasium's spaces or specs, or a container of nothing else."""
    if isinstance(it, dict | list | tuple):
        return len(it) > 0 and all(map(is_description, it.values() if isinstance(it, dict) else it))
    return any(base.__module__.startswith(_DESCRIPTIONS) for base in type(it).__mro__)


def snapshot(env: Any) -> dict[str, tuple[Any, bytes | None]]:
    """The attributes of all layers, named `depth.attribute`, each with its pickle."""
    return {name: (it, _pickled(it)) for name, it in _attributes(env).items()}


class EnvironmentCopier(Copier):
    """Copies share descriptions, what cannot be pickled, and large tables that episodes left as they were `before`."""

    def __init__(self, env: Any, before: dict[str, tuple[Any, bytes | None]]) -> None:
        now = _attributes(env)
        kept = {name: pickled for name, (it, pickled) in before.items() if name in now and now[name] is it}
        self.constants = {name: it for name, it in kept.items() if it and it == _pickled(now[name])}
        """The pickles of the attributes that no episode changed."""
        self.variables = now.keys() - self.constants.keys()
        tables = [
            name
            for name, it in self.constants.items()
            if len(it) > (_LARGE_ARRAY_BYTES if isinstance(now[name], np.ndarray) else _LARGE_BYTES)
            and not (is_description(now[name]) or isinstance(now[name], _IMMUTABLE))
        ]
        table = {
            name: now[name] for name, it in kept.items() if name in tables or it is None or is_description(now[name])
        }
        shared, handles = set(map(id, table.values())), {id(now[name]) for name, it in kept.items() if it is None}
        for it in _objects(env, shared):
            fixed = {name: one for name, one in vars(it).items() if isinstance(one, _IMMUTABLE) or id(one) in shared}
            table.setdefault(f"like {type(it).__module__}.{type(it).__qualname__}", Template(type(it), fixed))
        super().__init__(table | {"nothing": None}, handles, tables)

    def adopted(self, env: Any) -> tuple[Any, list[str]]:
        """A copy of a live environment, and the names of the data in which it differs from the one that was tried."""
        own = _attributes(env)
        data = [name for name, it in own.items() if name in self.constants and not is_description(it)]
        data = [name for name in data if isinstance(own[name], float) or not isinstance(own[name], _IMMUTABLE)]
        pickles = {name: _pickled(own[name]) for name in data}
        others = [name for name, it in pickles.items() if it not in (None, self.constants[name])]
        aliases = {id(it): name for name, it in own.items() if name in self.table and name not in others}
        aliases.pop(id(None), None)
        try:
            return self.load(self.dumps(env, aliases)), [name.partition(".")[2] for name in others]
        except Uncopyable:  # it has drawn itself, and holds a window
            windows = [name for name, it in own.items() if name not in self.table and _pickled(it) is None]
            if any(name in self.variables for name in windows):
                raise
        copy = self.load(self.dumps(env, aliases | {id(own[name]): "nothing" for name in windows}))
        for name in (it for it in windows if it in self.constants):
            depth, _, attribute = name.partition(".")
            vars(layers(copy)[int(depth)])[attribute] = pickle.loads(self.constants[name])
        return copy, [name.partition(".")[2] for name in others]


def _attributes(env: Any) -> dict[str, Any]:
    nest = layers(env)
    named = {f"{depth}.{name}": it for depth, layer in enumerate(nest) for name, it in vars(layer).items()}
    return {name: it for name, it in named.items() if not any(it is layer for layer in nest)}


def _pickled(value: Any) -> bytes | None:
    try:
        return cloudpickle.dumps(value)
    except (pickle.PicklingError, TypeError, AttributeError, ValueError) as error:
        return b"" if isinstance(error.__cause__, RecursionError) else None


def _objects(root: Any, skipped: set[int]) -> Iterator[Any]:
    """The objects within `root` that are no more than their attributes."""
    waiting, met = [root], set(skipped)
    while waiting:
        it = waiting.pop()
        if id(it) not in met and not callable(it):
            met.add(id(it))
            if isinstance(it, list | tuple | dict):
                waiting.extend(it.values() if isinstance(it, dict) else it)
            elif Template.fits(it):
                waiting.extend(vars(it).values())
                yield it
