"""Copies of a simulator's states, as pickles that mean the same in every worker. They never reach a file."""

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
_DEEPEST_RECURSION = 10_000
"""For states whose objects link to each other. Much more would overflow the C stack."""
_GUARDING_SHARE = 0.02
_LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")),
    *site.getsitepackages(),
    site.getusersitepackages(),
)
_EVERYONES: dict[str, Any] = {"<rng>": generators.RNG, "<random>": generators.PYTHON, "<np.random>": generators.LEGACY}
"""The generators, and every user's class met so far, for pickles that pass from one simulator to another."""


class Uncopyable(MapiError):
    def __init__(self, cause: str, cure: str) -> None:
        super().__init__(cause, cure)
        self.cause, self.cure = cause, cure

    def __str__(self) -> str:
        return f"the state cannot be copied ({self.cause}): {self.cure}"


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
        """Whether an object is no more than its attributes."""
        kind: Any = type(it)
        if _is_ezpickle(kind):
            return True
        own = ("__reduce_ex__", "__reduce__", "__getstate__", "__new__", "__setstate__", "__slots__")
        return hasattr(it, "__dict__") and not any(
            vars(base).get(name) for base in kind.__mro__[:-1] for name in own if base.__module__ != "typing"
        )


class Copier:
    """Pickles states, but only names what is in `table`: the user's classes, and objects that all states share.

    So classes from a notebook or a function need no import. A generator in a state draws the engine's
    noise: a copy of its own would tell each rollout the future. `handles` are the ids of entries that cannot be
    pickled, such as windows, and that workers do without. No step may change the entries that are `watched`.
    """

    def __init__(
        self,
        table: Mapping[str, Any],
        handles: Collection[int] = (),
        watched: Collection[str] = (),
        learns: bool = True,
    ) -> None:
        self.table, self.handles, self.watched = _Table(table, fill=_fill), handles, list(watched)
        self.names = {id(it): name for name, it in self.table.items() if it is not None}
        self.templates = {it.kind: it for it in table.values() if isinstance(it, Template)}
        self.learns = learns
        """A worker's does not: a name that it added would mean nothing elsewhere."""
        self.met: set[str] = set()
        """The entries that states have referred to, with `<generator>` if they held one."""
        self._learned: list[Any] = []
        self._contents: dict[str, bytes] = {}
        self._next_guard = 0.0
        self._shares_containers = not _CONTAINERS.isdisjoint(map(type, table.values()))
        lookups: dict[str, Any] = {"persistent_load": self.table.__getitem__, "find_class": cache(self._global)}
        self._loader = type("Loader", (pickle.Unpickler,), {name: staticmethod(it) for name, it in lookups.items()})

    def __reduce__(self) -> tuple[Any, ...]:
        def portable(it: Any) -> Any:
            if isinstance(it, Template):
                return Template(it.kind, {name: portable(value) for name, value in it.attributes.items()})
            return None if id(it) in self.handles else it

        table = {name: portable(it) for name, it in self.table.items() if name != "fill"}
        return Copier, (table, (), self.watched, False)

    def dumps(self, state: Any, aliases: Mapping[int, str] | None = None, with_generators: bool = False) -> bytes:
        """`aliases` give the ids of further objects that stand for entries of the table."""
        file, names = io.BytesIO(), self.names | dict(aliases) if aliases else self.names
        try:
            dumper = _SharingDumper if self._shares_containers or aliases else _Dumper
            dumper(file, self, names, with_generators).dump(state)
        except (pickle.PicklingError, TypeError, AttributeError, ValueError, RecursionError) as error:
            if not isinstance(error, RecursionError) and not isinstance(error.__cause__, RecursionError):
                raise Uncopyable(describe(error), "keep files, locks and running generators out of it") from None
            if (limit := sys.getrecursionlimit()) >= _DEEPEST_RECURSION:
                raise Uncopyable("its objects are linked too deeply", "let them refer to each other by index") from None
            sys.setrecursionlimit(_DEEPEST_RECURSION)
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
        """What a shared object holds now."""
        it = self.table[name]
        return self.dumps(attributes_of(it) if sort_of(it) in ("object", "label") else copy.copy(it))

    def require_unchanged(self) -> None:
        """Now and then, see that no step has changed what all states share."""
        if (began := time.perf_counter()) < self._next_guard:
            return
        for name in self.watched:
            if self._contents.setdefault(name, now := self.content(name)) != now:
                raise MapiError(
                    f"a step changed '{name.partition('.')[2]}', which all states share since trial episodes left it "
                    "as it was: make it anew at the start of each episode"
                )
        self._next_guard = began + (time.perf_counter() - began) / _GUARDING_SHARE

    def learn(self, definition: Any) -> str:
        """Add a class or a function to the table."""
        name = self.names[id(definition)] = name_of(definition)
        self.table.setdefault(name, definition)
        self._learned.append(definition)  # so that nothing else comes to have its id
        _EVERYONES[name] = definition
        return name


class _Dumper(cloudpickle.Pickler):
    """A closure is pickled along with the state, so that its copy acts on the copy."""

    dispatch_table = dict(cloudpickle.Pickler.dispatch_table)  # noqa: RUF012

    def __init__(self, file: io.BytesIO, copier: Copier, names: Mapping[int, str], with_generators: bool) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self.copier, self.names, self.with_generators = copier, names, with_generators
        self.ordinary: set[type] = set()
        """The classes met so far whose objects need no help."""

    def _name(self, it: Any) -> str | None:
        if (name := self.names.get(id(it))) is not None:
            self.copier.met.add(name)
            return name
        if (kind := type(it)) in _GENERATORS and not self.with_generators:
            self.copier.met.add("<generator>")
            return _GENERATORS[kind]
        is_definition = isinstance(it, type) or (kind is FunctionType and _found(it))
        return self.copier.learn(it) if is_definition and self.copier.learns and is_users(it.__module__) else None

    def reducer_override(self, it: Any) -> Any:
        """pickle asks this of all objects but numbers, strings and the built-in containers."""
        kind: Any = type(it)
        if kind in self.ordinary and id(it) not in self.names:
            return NotImplemented
        if (name := self._name(it)) is not None:
            return _entry, (name,)
        if isinstance(it, type | FunctionType):
            return super().reducer_override(it)
        if (template := self.copier.templates.get(kind)) and vars(it).keys() >= template.attributes.keys():
            usual = template.attributes
            differing = {name: value for name, value in vars(it).items() if usual.get(name, self) is not value}
            return template, (), differing, None, None, _fill
        if not _is_special(kind):
            if template is None:
                self.ordinary.add(kind)
            return NotImplemented
        if generators.is_generator_type(kind) and not self.with_generators:
            self.copier.met.add("<generator>")
            make, arguments = (_blank, (kind,)) if isinstance(it, random.Random) else it.__reduce__()[:2]
            return make, arguments, dict(getattr(it, "__dict__", {})), None, None, generators.reseed
        if isinstance(it, random.Random):  # its own pickle leaves the attributes out
            return _blank, (kind, random.Random.getstate(it)), vars(it), None, None, _fill
        if kind.__name__ == "Tensor":  # its own pickle is a whole archive
            with suppress(TypeError, RuntimeError):
                return sys.modules["torch"].from_numpy, (it.numpy(),)
        return (Template(kind, {}), (), vars(it), None, None, _fill) if _is_ezpickle(kind) else NotImplemented


class _SharingDumper(_Dumper):
    """For a table that holds lists or dicts. To look at every value takes several times as long."""

    def persistent_id(self, it: Any) -> str | None:
        return self._name(it) if type(it) in _CONTAINERS else None


def _entry(name: str) -> Any:
    """Stands in a pickle for a look into the table of the `Copier` that loads it."""
    raise pickle.UnpicklingError(f"only a Copier knows what {name} is")


def holds_sets(pickles: Iterable[bytes]) -> bool:
    """The copy of a set may have another order."""
    return any(code.name in ("EMPTY_SET", "FROZENSET") for one in pickles for code, _, _ in pickletools.genops(one))


@cache
def _is_special(kind: type) -> bool:
    is_tensor = (kind.__module__, kind.__name__) == ("torch", "Tensor")
    return is_tensor or generators.is_generator_type(kind) or _is_ezpickle(kind)


def _is_ezpickle(kind: type) -> bool:
    """Gymnasium's `EzPickle` would build a fresh object from the arguments of this one."""
    return any(base.__name__ == "EzPickle" for base in kind.__mro__)


def _blank(kind: Any, position: Any = None) -> Any:
    generator = random.Random.__new__(kind)
    if position:
        random.Random.setstate(generator, position)
    return generator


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


def generators_of(simulator: Any) -> list[Any]:
    """The generators that a simulator or its class holds, also within other objects, such as SciPy's distributions."""
    holders = [simulator.__getstate__() or {}, *(vars(it) for it in type(simulator).__mro__ if is_users(it.__module__))]
    found = {id(it): it for _, it in contents("", holders, 6, True) if generators.is_generator_type(type(it))}
    ours = {id(it) for it in (generators.RNG, generators.PYTHON, generators.LEGACY)}
    return [it for key, it in found.items() if key not in ours and not isinstance(it, random.SystemRandom)]


def surroundings(simulator: Any) -> dict[str, Any]:
    """What states may refer to, by name: the simulator, the classes of its modules, and objects known by identity."""
    table, holders, known = {"simulator": simulator}, _holders(simulator), {id(simulator)}
    for index, holder in enumerate(holders):
        for path, it in contents(str(index), vars(holder), depth=3):
            if id(it) not in known and (type(it) is object or _is_known_by_identity(it)):
                table[path] = it
                known.add(id(it))
    for module in (holder for holder in holders if isinstance(holder, ModuleType)):
        table |= {name_of(it): it for it in vars(module).values() if isinstance(it, type) and is_users(it.__module__)}
    return table


def belongings(simulator: Any) -> frozenset[int]:
    """The ids of what the simulator, its classes and their modules hold. A step must not be given those to change."""
    return frozenset(id(held) for holder in _holders(simulator) for _, held in contents("", vars(holder), depth=3))


def _holders(simulator: Any) -> list[Any]:
    kinds = [kind for kind in type(simulator).__mro__ if is_users(kind.__module__)]
    return [simulator, *kinds, *(sys.modules[kind.__module__] for kind in kinds if kind.__module__ in sys.modules)]


def _is_known_by_identity(it: Any) -> bool:
    kind = type(it)
    compare: Callable[..., bool] = kind.__eq__
    return compare is object.__eq__ and is_users(kind.__module__) and not isinstance(it, type | Enum)


def contents(
    path: str, it: Any, depth: int, opens: bool = False, met: set[int] | None = None
) -> Iterator[tuple[str, Any]]:
    """What containers hold, down to `depth`. If it `opens` them, also what objects and bound methods do."""
    met = set() if met is None else met
    if type(it) in _ATOMS or id(it) in met:
        return
    met.add(id(it))
    yield path, it
    if opens and not isinstance(it, type | ModuleType | FunctionType | Mapping | list | tuple):
        it = [it.__self__] if isinstance(it, MethodType | BuiltinMethodType) else getattr(it, "__dict__", None)
    if depth and isinstance(it, Mapping | list | tuple) and len(it) <= 10_000:
        for place, (key, value) in enumerate(it.items() if isinstance(it, Mapping) else enumerate(it)):
            yield f"{path}.key{place}", key
            yield from contents(f"{path}.{key if isinstance(key, str) else place}", value, depth - 1, opens, met)
