"""Copies of an environment: which attributes they share, and how the user's live environment becomes a copy."""

import pickle
from collections.abc import Iterator
from typing import Any

import cloudpickle
import numpy as np

from approx_mapi.adapters.simulators.copying import Copier, Template, Uncopyable

_LARGE_BYTES, _LARGE_ARRAY_BYTES = 1_000, 256_000
"""The pickle sizes above which a constant attribute is shared. Arrays are quick to copy, so their limit is higher."""
_IMMUTABLE = (int, float, str, bytes, type(None), np.number, np.bool_)
_DESCRIPTIONS = ("gymnasium.spaces", "gymnasium.envs.registration")


def layers(env: Any) -> list[Any]:
    """Return the wrappers from the outside in, followed by the environment itself."""
    found = [env]
    while found[-1] is not getattr(env, "unwrapped", env):
        inner = vars(found[-1]).get("env", vars(found[-1]).get("aec_env"))
        found.append(env.unwrapped if inner is None else inner)
    return found


def is_description(obj: Any) -> bool:
    """Return whether the argument is a Gymnasium space or spec, or a non-empty container of only those."""
    if isinstance(obj, dict | list | tuple):
        return len(obj) > 0 and all(map(is_description, obj.values() if isinstance(obj, dict) else obj))
    return any(base.__module__.startswith(_DESCRIPTIONS) for base in type(obj).__mro__)


def snapshot(env: Any) -> dict[str, tuple[Any, bytes | None]]:
    """Return the attributes of all layers, keyed by `depth.attribute`, each with its pickle."""
    return {name: (value, _pickled(value)) for name, value in _attributes(env).items()}


class EnvironmentCopier(Copier):
    """A copier whose copies share spaces, specs, unpicklable attributes, and large tables unchanged since `before`."""

    def __init__(self, env: Any, before: dict[str, tuple[Any, bytes | None]]) -> None:
        now = _attributes(env)
        kept = {name: pickled for name, (value, pickled) in before.items() if name in now and now[name] is value}
        self.constants = {name: pickled for name, pickled in kept.items() if pickled and pickled == _pickled(now[name])}
        """The pickles of the attributes that no episode changed."""
        self.variables = now.keys() - self.constants.keys()
        tables = [
            name
            for name, pickled in self.constants.items()
            if len(pickled) > (_LARGE_ARRAY_BYTES if isinstance(now[name], np.ndarray) else _LARGE_BYTES)
            and not (is_description(now[name]) or isinstance(now[name], _IMMUTABLE))
        ]
        table = {
            name: now[name]
            for name, pickled in kept.items()
            if name in tables or pickled is None or is_description(now[name])
        }
        shared, handles = (
            set(map(id, table.values())),
            {id(now[name]) for name, pickled in kept.items() if pickled is None},
        )
        for obj in _objects(env, shared):
            fixed = {
                name: value for name, value in vars(obj).items() if isinstance(value, _IMMUTABLE) or id(value) in shared
            }
            table.setdefault(f"like {type(obj).__module__}.{type(obj).__qualname__}", Template(type(obj), fixed))
        super().__init__(table | {"nothing": None}, handles, tables)

    def adopted(self, env: Any) -> tuple[Any, list[str]]:
        """Return a copy of a live environment, and the names of its constants that differ from the trial instance's."""
        own = _attributes(env)
        data = [name for name, value in own.items() if name in self.constants and not is_description(value)]
        data = [name for name in data if isinstance(own[name], float) or not isinstance(own[name], _IMMUTABLE)]
        pickles = {name: _pickled(own[name]) for name in data}
        others = [name for name, pickled in pickles.items() if pickled not in (None, self.constants[name])]
        aliases = {id(value): name for name, value in own.items() if name in self.table and name not in others}
        aliases.pop(id(None), None)
        try:
            return self.load(self.dumps(env, aliases)), [name.partition(".")[2] for name in others]
        except Uncopyable:  # the environment has rendered, and holds a window
            windows = [name for name, value in own.items() if name not in self.table and _pickled(value) is None]
            if any(name in self.variables for name in windows):
                raise
        copy = self.load(self.dumps(env, aliases | {id(own[name]): "nothing" for name in windows}))
        for name in (window for window in windows if window in self.constants):
            depth, _, attribute = name.partition(".")
            vars(layers(copy)[int(depth)])[attribute] = pickle.loads(self.constants[name])
        return copy, [name.partition(".")[2] for name in others]


def _attributes(env: Any) -> dict[str, Any]:
    nest = layers(env)
    named = {f"{depth}.{name}": value for depth, layer in enumerate(nest) for name, value in vars(layer).items()}
    return {name: value for name, value in named.items() if not any(value is layer for layer in nest)}


def _pickled(value: Any) -> bytes | None:
    """Return the pickle of `value`: empty if the value is nested too deeply, and None if it cannot be pickled."""
    try:
        return cloudpickle.dumps(value)
    except (pickle.PicklingError, TypeError, AttributeError, ValueError) as error:
        return b"" if isinstance(error.__cause__, RecursionError) else None


def _objects(root: Any, skipped: set[int]) -> Iterator[Any]:
    """Yield the objects within `root` whose whole state is their attributes."""
    waiting, met = [root], set(skipped)
    while waiting:
        value = waiting.pop()
        if id(value) not in met and not callable(value):
            met.add(id(value))
            if isinstance(value, list | tuple | dict):
                waiting.extend(value.values() if isinstance(value, dict) else value)
            elif Template.fits(value):
                waiting.extend(vars(value).values())
                yield value
