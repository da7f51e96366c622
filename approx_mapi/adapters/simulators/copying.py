"""Copies a simulator's states as pickles that mean the same in every worker. They are never written to a file."""

import copy
import io
import pickle
import pickletools
import random
import site
import sys
import sysconfig
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from enum import Enum
from functools import cache, reduce
from pathlib import Path
from types import BuiltinMethodType, FunctionType, MethodType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from approx_mapi.errors import MapiError, describe
from approx_mapi.leaves.values import attributes_of, sort_of
from approx_mapi.runtime import generators

_ATOMS = frozenset({int, float, bool, str, bytes, type(None)})
_CONTAINERS = frozenset({list, tuple, dict, set, frozenset, bytearray})
_GENERATORS: dict[type, str] = {
    np.random.Generator: "<rng>",
    np.random.RandomState: "<np.random>",
    random.Random: "<random>",
    random.SystemRandom: "<random>",
}
_MAX_RECURSION = 10_000
"""The recursion limit for states with long chains of linked objects. Much more would overflow the C stack."""
_CHECK_TIME_FRACTION = 0.02
"""The fraction of the time that `Copier.require_unchanged` may take."""
_LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")),
    *site.getsitepackages(),
    site.getusersitepackages(),
)
_GLOBAL_TABLE: dict[str, Any] = {
    "<rng>": generators.RNG,
    "<random>": generators.PYTHON,
    "<np.random>": generators.LEGACY,
}
"""The global generators and every user class or function seen so far, for pickles that pass between simulators."""


class Uncopyable(MapiError):
    def __init__(self, cause: str, cure: str) -> None:
        super().__init__(cause, cure)
        self.cause, self.cure = cause, cure

    def __str__(self) -> str:
        return f"the state cannot be copied ({self.cause}): {self.cure}"


class _Table(dict[str, Any]):
    def __missing__(self, name: str) -> Any:
        return self.setdefault(name, _GLOBAL_TABLE[name]) if name[0] != "<" else _GLOBAL_TABLE[name]


class Template:
    """The usual attribute values of one class's objects. A pickle stores only the attributes that differ from them."""

    def __init__(self, kind: type, attributes: dict[str, Any]) -> None:
        self.kind, self.attributes = kind, attributes

    def __call__(self) -> Any:
        blank: Any = object.__new__(self.kind)
        vars(blank).update(self.attributes)
        return blank

    @staticmethod
    def fits(obj: Any) -> bool:
        """Return whether an object can be rebuilt from its `__dict__` alone."""
        kind: Any = type(obj)
        if _is_ezpickle(kind):
            return True
        own = ("__reduce_ex__", "__reduce__", "__getstate__", "__new__", "__setstate__", "__slots__")
        return hasattr(obj, "__dict__") and not any(
            vars(base).get(name) for base in kind.__mro__[:-1] for name in own if base.__module__ != "typing"
        )


class Copier:
    """Pickles states, storing only a name for each entry of `table`: the user's classes and all shared objects.

    Classes defined in a notebook or a function therefore need not be importable. A generator in a state is replaced or
    reseeded by the engine, because an exact copy would reveal the future noise to each rollout. `handles` are the ids
    of entries that cannot be pickled, such as windows, which become None in workers. `watched` names the entries that
    no step may change.
    """

    def __init__(
        self,
        table: Mapping[str, Any],
        handles: Collection[int] = (),
        watched: Collection[str] = (),
        learns: bool = True,
    ) -> None:
        self.table, self.handles, self.watched = _Table(table, fill=_fill), handles, list(watched)
        self.names = {id(entry): name for name, entry in self.table.items() if entry is not None}
        self.templates = {entry.kind: entry for entry in table.values() if isinstance(entry, Template)}
        self.learns = learns
        """Whether new classes and functions join the table. False in a worker, whose names no other process knows."""
        self.met: set[str] = set()
        """The names of the entries that states have referred to, plus `<generator>` if a state held a generator."""
        self._learned: list[Any] = []
        self._contents: dict[str, bytes] = {}
        self._next_guard = 0.0
        self._shares_containers = not _CONTAINERS.isdisjoint(map(type, table.values()))
        lookups: dict[str, Any] = {"persistent_load": self.table.__getitem__, "find_class": cache(self._global)}
        self._loader = type(
            "Loader", (pickle.Unpickler,), {name: staticmethod(lookup) for name, lookup in lookups.items()}
        )

    def __reduce__(self) -> tuple[Any, ...]:
        def portable(obj: Any) -> Any:
            if isinstance(obj, Template):
                return Template(obj.kind, {name: portable(value) for name, value in obj.attributes.items()})
            return None if id(obj) in self.handles else obj

        table = {name: portable(entry) for name, entry in self.table.items() if name != "fill"}
        return Copier, (table, (), self.watched, False)

    def dumps(self, state: Any, aliases: Mapping[int, str] | None = None, with_generators: bool = False) -> bytes:
        """Pickle `state`. `aliases` maps the ids of further objects to the table entries that replace them."""
        file, names = io.BytesIO(), self.names | dict(aliases) if aliases else self.names
        try:
            dumper = _SharingDumper if self._shares_containers or aliases else _Dumper
            dumper(file, self, names, with_generators).dump(state)
        except (pickle.PicklingError, TypeError, AttributeError, ValueError, RecursionError) as error:
            if not isinstance(error, RecursionError) and not isinstance(error.__cause__, RecursionError):
                raise Uncopyable(describe(error), "keep files, locks and running generators out of it") from None
            if (limit := sys.getrecursionlimit()) >= _MAX_RECURSION:
                raise Uncopyable("its objects are linked too deeply", "let them refer to each other by index") from None
            sys.setrecursionlimit(_MAX_RECURSION)
            try:
                return self.dumps(state, aliases, with_generators)
            finally:
                sys.setrecursionlimit(limit)
        return file.getvalue()

    def load(self, pickled: bytes) -> Any:
        return self._loader(io.BytesIO(pickled)).load()

    def _global(self, module: str, name: str) -> Any:
        found = pickle.Unpickler(io.BytesIO()).find_class(module, name.partition(".")[0])
        found = reduce(getattr, name.split(".")[1:], found)
        return self.table.__getitem__ if found is _entry else found

    def copy(self, state: Any) -> Any:
        return self.load(self.dumps(state))

    def content(self, name: str) -> bytes:
        """Return a pickle of the current contents of the shared object `name`."""
        entry = self.table[name]
        return self.dumps(attributes_of(entry) if sort_of(entry) in ("object", "label") else copy.copy(entry))

    def require_unchanged(self) -> None:
        """Raise if a step has changed a watched shared object. Most calls skip the check, to bound its cost."""
        if (began := time.perf_counter()) < self._next_guard:
            return
        for name in self.watched:
            if self._contents.setdefault(name, now := self.content(name)) != now:
                raise MapiError(
                    f"a step changed '{name.partition('.')[2]}', which all states share since trial episodes left it "
                    "as it was: make it anew at the start of each episode"
                )
        self._next_guard = began + (time.perf_counter() - began) / _CHECK_TIME_FRACTION

    def learn(self, definition: Any) -> str:
        """Add a class or a function to the table, and return its name."""
        name = self.names[id(definition)] = name_of(definition)
        self.table.setdefault(name, definition)
        self._learned.append(definition)  # kept alive, so that its id is not reused
        _GLOBAL_TABLE[name] = definition
        return name


class _Dumper(cloudpickle.Pickler):
    """A pickler for states. Closures are pickled by value, so that a copied closure acts on the copied state."""

    dispatch_table = dict(cloudpickle.Pickler.dispatch_table)  # noqa: RUF012

    def __init__(self, file: io.BytesIO, copier: Copier, names: Mapping[int, str], with_generators: bool) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self.copier, self.names, self.with_generators = copier, names, with_generators
        self.ordinary: set[type] = set()
        """The classes seen so far whose objects need no special handling."""

    def _name(self, obj: Any) -> str | None:
        if (name := self.names.get(id(obj))) is not None:
            self.copier.met.add(name)
            return name
        if (kind := type(obj)) in _GENERATORS and not self.with_generators:
            self.copier.met.add("<generator>")
            return _GENERATORS[kind]
        is_definition = isinstance(obj, type) or (kind is FunctionType and _is_importable(obj))
        return self.copier.learn(obj) if is_definition and self.copier.learns and is_users(obj.__module__) else None

    def reducer_override(self, obj: Any) -> Any:
        """Reduce table entries and special objects. pickle skips this for numbers, strings and built-in containers."""
        kind: Any = type(obj)
        if kind in self.ordinary and id(obj) not in self.names:
            return NotImplemented
        if (name := self._name(obj)) is not None:
            return _entry, (name,)
        if isinstance(obj, type | FunctionType):
            return super().reducer_override(obj)
        if (template := self.copier.templates.get(kind)) and vars(obj).keys() >= template.attributes.keys():
            usual = template.attributes
            differing = {name: value for name, value in vars(obj).items() if usual.get(name, self) is not value}
            return template, (), differing, None, None, _fill
        if not _is_special(kind):
            if template is None:
                self.ordinary.add(kind)
            return NotImplemented
        if generators.is_generator_type(kind) and not self.with_generators:
            self.copier.met.add("<generator>")
            make, arguments = (_blank, (kind,)) if isinstance(obj, random.Random) else obj.__reduce__()[:2]
            return make, arguments, dict(getattr(obj, "__dict__", {})), None, None, generators.reseed
        if isinstance(obj, random.Random):  # its default pickle omits the instance attributes
            return _blank, (kind, random.Random.getstate(obj)), vars(obj), None, None, _fill
        if kind.__name__ == "Tensor":  # its default pickle is a whole torch archive
            with suppress(TypeError, RuntimeError):
                return sys.modules["torch"].from_numpy, (obj.numpy(),)
        return (Template(kind, {}), (), vars(obj), None, None, _fill) if _is_ezpickle(kind) else NotImplemented


class _SharingDumper(_Dumper):
    """A dumper for tables that hold built-in containers. It inspects every value, which takes several times as long."""

    def persistent_id(self, obj: Any) -> str | None:
        return self._name(obj) if type(obj) in _CONTAINERS else None


def _entry(name: str) -> Any:
    """Mark a table lookup in a pickle. The `Copier` that loads the pickle replaces this function with the lookup."""
    raise pickle.UnpicklingError(f"only a Copier knows what {name} is")


def holds_sets(pickles: Iterable[bytes]) -> bool:
    """Return whether any pickle contains a set, whose copy may iterate in another order."""
    return any(code.name in ("EMPTY_SET", "FROZENSET") for one in pickles for code, _, _ in pickletools.genops(one))


@cache
def _is_special(kind: type) -> bool:
    is_tensor = (kind.__module__, kind.__name__) == ("torch", "Tensor")
    return is_tensor or generators.is_generator_type(kind) or _is_ezpickle(kind)


def _is_ezpickle(kind: type) -> bool:
    """Return whether `kind` uses Gymnasium's `EzPickle`, whose pickle keeps only the constructor's arguments."""
    return any(base.__name__ == "EzPickle" for base in kind.__mro__)


def _blank(kind: Any, position: Any = None) -> Any:
    generator = random.Random.__new__(kind)
    if position:
        random.Random.setstate(generator, position)
    return generator


def _fill(empty: Any, attributes: dict[str, Any]) -> None:
    vars(empty).update(attributes)


def _is_importable(definition: Any) -> bool:
    """Return whether a class or function can be looked up in its module by its qualified name."""
    holder: Any = sys.modules.get(getattr(definition, "__module__", ""))
    for part in getattr(definition, "__qualname__", "?").split("."):
        holder = getattr(holder, part, None)
    return holder is definition


def name_of(definition: Any) -> str:
    """Return a table name for a class or function. It is the same whether an import or a config loaded the file."""
    if not _is_importable(definition):
        return f"{definition.__qualname__}@{id(definition)}"
    file = getattr(sys.modules[definition.__module__], "__file__", None)
    return f"{definition.__qualname__}@{Path(file).resolve() if file else definition.__module__}"


@cache
def is_users(module: str | None) -> bool:
    """Return whether a module is the user's: not in the standard library, an installed package or this package."""
    if module is None or module.partition(".")[0] in ("approx_mapi", *sys.builtin_module_names):
        return False
    file = getattr(sys.modules.get(module), "__file__", None)
    if file is None:
        return module == "__main__" or module not in sys.modules
    return module == "__main__" or (file.endswith(".py") and not file.startswith(_LIBRARIES))


def generators_of(simulator: Any) -> list[Any]:
    """Return the generators that a simulator or its class holds, even inside objects such as SciPy's distributions."""
    holders = [
        simulator.__getstate__() or {},
        *(vars(kind) for kind in type(simulator).__mro__ if is_users(kind.__module__)),
    ]
    found = {id(held): held for _, held in contents("", holders, 6, True) if generators.is_generator_type(type(held))}
    global_ids = {id(generator) for generator in (generators.RNG, generators.PYTHON, generators.LEGACY)}
    return [
        generator
        for key, generator in found.items()
        if key not in global_ids and not isinstance(generator, random.SystemRandom)
    ]


def surroundings(simulator: Any) -> dict[str, Any]:
    """Return a `Copier` table: the simulator, its modules' classes, and the user's objects that compare by identity."""
    table, holders, known = {"simulator": simulator}, _holders(simulator), {id(simulator)}
    for index, holder in enumerate(holders):
        for path, held in contents(str(index), vars(holder), depth=3):
            if id(held) not in known and (type(held) is object or _is_known_by_identity(held)):
                table[path] = held
                known.add(id(held))
    for module in (holder for holder in holders if isinstance(holder, ModuleType)):
        table |= {
            name_of(kind): kind
            for kind in vars(module).values()
            if isinstance(kind, type) and is_users(kind.__module__)
        }
    return table


def belongings(simulator: Any) -> frozenset[int]:
    """Return the ids of the objects held by the simulator, its classes and their modules. No step may mutate these."""
    return frozenset(id(held) for holder in _holders(simulator) for _, held in contents("", vars(holder), depth=3))


def _holders(simulator: Any) -> list[Any]:
    kinds = [kind for kind in type(simulator).__mro__ if is_users(kind.__module__)]
    return [simulator, *kinds, *(sys.modules[kind.__module__] for kind in kinds if kind.__module__ in sys.modules)]


def _is_known_by_identity(value: Any) -> bool:
    kind = type(value)
    compare: Callable[..., bool] = kind.__eq__
    return compare is object.__eq__ and is_users(kind.__module__) and not isinstance(value, type | Enum)


def contents(
    path: str, obj: Any, depth: int, opens: bool = False, met: set[int] | None = None
) -> Iterator[tuple[str, Any]]:
    """Yield (path, value) for a value and its items, down to `depth`. `opens` also enters objects and bound methods."""
    met = set() if met is None else met
    if type(obj) in _ATOMS or id(obj) in met:
        return
    met.add(id(obj))
    yield path, obj
    if opens and not isinstance(obj, type | ModuleType | FunctionType | Mapping | list | tuple):
        obj = [obj.__self__] if isinstance(obj, MethodType | BuiltinMethodType) else getattr(obj, "__dict__", None)
    if depth and isinstance(obj, Mapping | list | tuple) and len(obj) <= 10_000:
        for place, (key, value) in enumerate(obj.items() if isinstance(obj, Mapping) else enumerate(obj)):
            yield f"{path}.key{place}", key
            yield from contents(f"{path}.{key if isinstance(key, str) else place}", value, depth - 1, opens, met)
