"""Helpers for all worker processes: pickling the user's objects, and exiting with the parent. Imports no torch."""

import gc
import io
import os
import pickle
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from importlib import import_module
from multiprocessing.connection import Connection
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle

from approx_mapi.adapters.simulators.copying import is_users
from approx_mapi.runtime import generators

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_LOCK = threading.Lock()


class Packer(cloudpickle.Pickler):
    """A pickler that records the user's classes and functions, since a worker may build states from any of them."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.definitions: list[Any] = []

    def reducer_override(self, obj: Any) -> Any:
        # An imported function or a SciPy distribution may hold a global generator. Refer to it instead of copying it.
        for name in ("PYTHON", "LEGACY", "RNG"):
            if obj is getattr(generators, name):
                return getattr, (generators, name)
        if isinstance(obj, type | FunctionType) and is_users(obj.__module__):
            self.definitions.append(obj)
        # pickle stores an `lru_cache` function by reference, and the worker would have to import it.
        elif isinstance(obj, type(_users_modules)) and is_users(obj.__module__):
            return _cached, (obj.__wrapped__, obj.cache_parameters())
        return super().reducer_override(obj)


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return lru_cache(**parameters)(function)


@lru_cache(1)
def _users_modules(module_count: int) -> list[ModuleType]:
    """Return the user's imported modules. `module_count` is only the cache key."""
    modules = list(sys.modules.items())
    return [
        module
        for name, module in modules
        if isinstance(module, ModuleType) and module.__name__ == name and is_users(name)
    ]


@contextmanager
def packing(with_modules: bool) -> Iterator[None]:
    """If `with_modules`, pickle the user's modules as they are in memory. An import would reread the files."""
    with _LOCK:
        registered = cloudpickle.list_registry_pickle_by_value()
        modules = _users_modules(len(sys.modules)) if with_modules else []
        modules = [module for module in modules if module.__name__ not in registered and module.__name__ in sys.modules]
        try:
            for module in modules:
                cloudpickle.register_pickle_by_value(module)
            yield
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)


def packed(obj: object, with_modules: bool) -> bytes:
    with packing(with_modules):
        Packer(file := io.BytesIO()).dump(obj)
    return file.getvalue()


def follow(parent: int) -> None:
    """Set up a worker to ignore SIGINT and SIGTERM, and to exit when its parent does."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: None)  # not SIG_IGN, which the worker's subprocesses would inherit

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.getppid() == parent:  # on Windows the direct parent may be a launcher
        threading.Thread(target=watch, name=__name__, daemon=True).start()


def serve(parent: int, connection: Connection, function: str, *arguments: Any) -> None:
    """Run a worker: call `function` ("module:name") with the connection and `arguments`. Send errors to the parent."""
    follow(parent)
    warnings.simplefilter("ignore")  # the parent process shows the same warnings
    module, _, name = function.partition(":")
    try:
        getattr(_imported(module), name)(connection, *arguments)
    except BaseException as error:
        with suppress(OSError):
            connection.send_bytes(_portable(error))
    os._exit(0)  # the user's threads must not keep the worker alive


def _imported(module: str) -> ModuleType:
    """Import `module` with garbage collection off, since collections would slow the import and free nothing."""
    gc.disable()
    try:
        return import_module(module)
    finally:
        gc.freeze()
        gc.enable()


def _portable(error: BaseException) -> bytes:
    """Pickle `error`, or a RuntimeError with its message if it does not survive a round trip."""
    with suppress(Exception):
        pickle.loads(data := pickle.dumps(error))
        return data
    return pickle.dumps(RuntimeError(f"{type(error).__name__}: {error}"))
