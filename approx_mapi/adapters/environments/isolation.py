"""Copies of a user's function that share no mutable state with the original. Imports no torch."""

import copy
from collections.abc import Callable, Iterator
from contextlib import suppress
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from approx_mapi.adapters.simulators.copying import is_users
from approx_mapi.runtime import generators


class Isolated:
    """Holds a copy, `function`, with its own closure, defaults and global variables, as far as those can be copied.

    Create it within `generators.seeding`: the copy's generators are reseeded so that copies draw different numbers.
    The object `shared` is not copied.
    """

    def __init__(self, original: Callable[..., Any], shared: Any = None) -> None:
        self._memo: dict[int, Any] = {id(shared): shared}
        self._scopes: dict[int, dict[str, Any]] = {}
        self._readers: list[Callable[[], Any]] = []
        """Each reader returns the current value of one of the copy's variables."""
        function = self.function = self._copied(original)
        self._readers.append(lambda: function)
        own = [value for value in self._memo.values() if generators.is_generator_type(type(value))]
        for generator in own:
            generators.reseed(generator, {})
        self.has_generators = bool(own)

    def fingerprint(self) -> list[bytes | None]:
        """Return pickles of the copy's variables, to detect changes. Lists are left out, since they are often logs."""
        values = (read() for read in self._readers)
        return [_pickled(value) for value in values if not isinstance(value, list | FunctionType | ModuleType | type)]

    def _copied(self, value: Any) -> Any:
        if isinstance(value, FunctionType) and is_users(value.__module__):
            return self._memo.get(id(value)) or self._copied_function(value)
        memo = dict(self._memo)  # a failed deep copy would leave half-built objects in the memo
        try:
            copied = copy.deepcopy(value, memo)
        except Exception:  # such as a module, a file or a lock
            return value
        self._memo = memo
        return copied

    def _copied_function(self, original: FunctionType) -> FunctionType:
        scope = self._scopes.setdefault(id(original.__globals__), dict(original.__globals__))
        old_cells = original.__closure__ or ()
        cells = tuple(self._memo.setdefault(id(cell), CellType()) for cell in old_cells)
        function = self._memo[id(original)] = FunctionType(original.__code__, scope, original.__name__, None, cells)
        for old, new in zip(old_cells, cells, strict=True):
            with suppress(ValueError):  # the variable has no value yet
                new.cell_contents = self._copied(old.cell_contents)
                self._readers.append(lambda cell=new: cell.cell_contents)  # type: ignore[misc]
        for name in _names(original.__code__):
            if name in original.__globals__:
                scope[name] = self._copied(original.__globals__[name])
                self._readers.append(lambda name=name: scope[name])  # type: ignore[misc]
        for name in ("__defaults__", "__kwdefaults__", "__dict__"):
            setattr(function, name, self._copied(getattr(original, name)))
            self._readers.append(lambda name=name: getattr(function, name))  # type: ignore[misc]
        return function


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _pickled(value: Any) -> bytes | None:
    try:
        return cloudpickle.dumps(value)
    except Exception:  # anything may be in a user's variable
        return None
