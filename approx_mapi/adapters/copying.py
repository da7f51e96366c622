"""Copies of a simulator's states, as pickles that mean the same in every worker. They never reach a file."""

import io
import pickle
import random
import site
import sys
import sysconfig
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from enum import Enum
from functools import cache
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from approx_mapi.core import generators
from approx_mapi.errors import MapiError, describe

_ATOMS = frozenset({int, float, bool, str, bytes, type(None)})
_CONTAINERS = frozenset({list, tuple, dict, set, np.ndarray})
GENERATORS = {np.random.Generator: "<rng>", random.Random: "<random>", np.random.RandomState: "<np.random>"}
_LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")),
    *site.getsitepackages(),
    site.getusersitepackages(),
)
_EVERYONES: dict[str, Any] = {"<rng>": generators.RNG, "<random>": generators.PYTHON, "<np.random>": generators.LEGACY}
"""The generators, and every user's class met so far, for pickles that pass from one simulator to another."""


class _Table(dict[str, Any]):
    def __missing__(self, name: str) -> Any:
        return self.setdefault(name, _EVERYONES[name]) if name[0] != "<" else _EVERYONES[name]


class Template:
    """The attributes that objects of one class mostly have. A pickle holds only those that differ."""

    def __init__(self, kind: type, attributes: dict[str, Any]) -> None:
        self.kind, self.attributes = kind, attributes

    def __call__(self) -> Any:
        blank: Any = object.__new__(self.kind)
        vars(blank).update(self.attributes)
        return blank

    @staticmethod
    def fits(it: Any) -> bool:
        """Whether an object is no more than its attributes. `EzPickle` would build a fresh one from its arguments."""
        kind: Any = type(it)
        if "_ezpickle_args" in getattr(it, "__dict__", ()):
            return True
        own = ("__reduce_ex__", "__reduce__", "__getstate__", "__new__", "__setstate__", "__slots__")
        return hasattr(it, "__dict__") and not any(
            vars(base).get(name) for base in kind.__mro__[:-1] for name in own if base.__module__ != "typing"
        )


class Copier:
    """Pickles states, but only names what is in `table`: the user's classes, and objects that all states share.

    So classes from a notebook or a function need no import. A generator in a state becomes the engine's:
    a copy of its own would tell each rollout the future. `handles` are the ids of entries that cannot be pickled,
    such as windows, and that workers do without.
    """

    def __init__(self, table: Mapping[str, Any], handles: Collection[int] = (), learns: bool = True) -> None:
        self.table, self.handles = _Table(table, fill=_fill), handles
        self.names = {id(it): name for name, it in self.table.items() if it is not None}
        self.templates = {it.kind: it for it in table.values() if isinstance(it, Template)}
        self.learns = learns
        """A worker's does not: a name that it added would mean nothing elsewhere."""
        self.met: set[str] = set()
        self._learned: list[Any] = []
        self._loader = type("Loader", (pickle.Unpickler,), {"persistent_load": staticmethod(self.table.__getitem__)})

    def __reduce__(self) -> tuple[Any, ...]:
        def portable(it: Any) -> Any:
            if isinstance(it, Template):
                return Template(it.kind, {name: portable(value) for name, value in it.attributes.items()})
            return None if id(it) in self.handles else it

        return Copier, ({name: portable(it) for name, it in self.table.items() if name != "fill"}, (), False)

    def dumps(self, state: Any, aliases: Mapping[int, str] | None = None, with_generators: bool = False) -> bytes:
        """`aliases` give the ids of further objects that stand for entries of the table."""
        file = io.BytesIO()
        try:
            names = self.names | dict(aliases) if aliases else self.names
            _Dumper(file, self, names, {} if with_generators else GENERATORS).dump(state)
        except (pickle.PicklingError, TypeError, AttributeError, ValueError, RecursionError) as error:
            raise MapiError(
                f"the state cannot be copied ({describe(error)}): keep files, locks and running generators out of it"
            ) from None
        return file.getvalue()

    def loads(self, pickles: Any) -> list[Any]:
        loader, file = self._loader, io.BytesIO
        return [loader(file(it)).load() for it in pickles]

    def copy(self, state: Any) -> Any:
        return self.loads([self.dumps(state)])[0]

    def learn(self, definition: Any) -> str:
        """Add a class or a function to the table."""
        name = self.names[id(definition)] = name_of(definition)
        self.table.setdefault(name, definition)
        self._learned.append(definition)  # so that nothing else comes to have its id
        _EVERYONES[name] = definition
        return name


class _Dumper(pickle.Pickler):
    def __init__(self, file: io.BytesIO, copier: Copier, names: Mapping[int, str], replaced: Mapping[Any, str]) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self.copier, self.names, self.replaced = copier, names, replaced

    def persistent_id(self, it: Any) -> str | None:
        if (kind := type(it)) in _ATOMS:
            return None
        if (name := self.names.get(id(it))) is not None:
            self.copier.met.add(name)
            return name
        if kind in _CONTAINERS:
            return None
        if (isinstance(it, type) or (kind is FunctionType and _found(it))) and is_users(it.__module__):
            return self.copier.learn(it) if self.copier.learns else None
        return self.replaced.get(kind)

    def reducer_override(self, it: Any) -> Any:
        local = isinstance(it, FunctionType) or (isinstance(it, type) and is_users(it.__module__))
        if (local and not _found(it)) or isinstance(it, ModuleType):
            return cloudpickle.loads, (cloudpickle.dumps(it),)
        if (torch := sys.modules.get("torch")) and type(it) is torch.Tensor:  # its own pickle is a whole archive
            with suppress(TypeError, RuntimeError):
                return torch.from_numpy, (it.numpy(),)
        if (template := self.copier.templates.get(type(it))) and vars(it).keys() >= template.attributes.keys():
            usual = template.attributes
            differing = {name: value for name, value in vars(it).items() if usual.get(name, self) is not value}
            return template, (), differing, None, None, _fill
        if "_ezpickle_args" in getattr(it, "__dict__", ()):
            return Template(type(it), {}), (), vars(it), None, None, _fill
        return NotImplemented


def _fill(empty: Any, attributes: dict[str, Any]) -> None:
    vars(empty).update(attributes)


def _found(definition: Any) -> bool:
    """Whether its module holds it under its name."""
    holder: Any = sys.modules.get(getattr(definition, "__module__", ""))
    for part in getattr(definition, "__qualname__", "?").split("."):
        holder = getattr(holder, part, None)
    return holder is definition


def name_of(definition: Any) -> str:
    """The same name for a class whose file was loaded twice, by an import and by a config."""
    if not _found(definition):
        return f"{definition.__qualname__}@{id(definition)}"
    file = getattr(sys.modules[definition.__module__], "__file__", None)
    return f"{definition.__qualname__}@{Path(file).resolve() if file else definition.__module__}"


@cache
def is_users(module: str | None) -> bool:
    """Whether a module is neither Python's, nor installed, nor this package."""
    if module is None or module.partition(".")[0] in ("approx_mapi", *sys.builtin_module_names):
        return False
    file = getattr(sys.modules.get(module), "__file__", None)
    if file is None:
        return module == "__main__" or module not in sys.modules
    return module == "__main__" or (file.endswith(".py") and not file.startswith(_LIBRARIES))


@contextmanager
def lent(simulator: Any) -> Iterator[None]:
    """Lend the engine's generators to a simulator, in place of the global ones and of those that it holds."""
    attributes = vars(simulator)
    with generators.borrowed():
        own = {name: it for name, it in attributes.items() if type(it) in GENERATORS}
        attributes.update({name: _EVERYONES[GENERATORS[type(it)]] for name, it in own.items()})
        try:
            yield
        finally:
            attributes.update(own)


def surroundings(simulator: Any) -> dict[str, Any]:
    """What states may refer to, by name: the simulator, the classes of its modules, and objects known by identity."""
    table, kinds = {"simulator": simulator}, [kind for kind in type(simulator).__mro__ if is_users(kind.__module__)]
    modules = [sys.modules[kind.__module__] for kind in kinds if kind.__module__ in sys.modules]
    known = {id(simulator)}
    for index, holder in enumerate([simulator, *kinds, *modules]):
        for path, it in _contents(str(index), vars(holder), depth=3):
            if id(it) not in known and (type(it) is object or _is_known_by_identity(it)):
                table[path] = it
                known.add(id(it))
    for module in modules:
        table |= {name_of(it): it for it in vars(module).values() if isinstance(it, type) and is_users(it.__module__)}
    return table


def _is_known_by_identity(it: Any) -> bool:
    kind = type(it)
    compare: Callable[..., bool] = kind.__eq__
    return compare is object.__eq__ and is_users(kind.__module__) and not isinstance(it, type | Enum)


def _contents(path: str, it: Any, depth: int) -> Iterator[tuple[str, Any]]:
    yield path, it
    if depth and isinstance(it, Mapping | list | tuple) and len(it) <= 10_000:
        for place, (key, value) in enumerate(it.items() if isinstance(it, Mapping) else enumerate(it)):
            yield f"{path}.key{place}", key
            yield from _contents(f"{path}.{key if isinstance(key, str) else place}", value, depth - 1)
