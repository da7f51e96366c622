"""What all worker processes need: the user's objects as bytes, and a life that ends with the parent's. No torch."""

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
    """Notes the user's classes that it packs, since a worker may make states of any of them."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.definitions: list[Any] = []

    def reducer_override(self, it: Any) -> Any:
        for name in ("PYTHON", "LEGACY", "RNG"):  # an imported function, or one of SciPy's distributions, holds these
            if it is getattr(generators, name):
                return getattr, (generators, name)
        if isinstance(it, type | FunctionType) and is_users(it.__module__):
            self.definitions.append(it)
        elif isinstance(it, type(_users_modules)) and is_users(it.__module__):  # pickle would import a cached function
            return _cached, (it.__wrapped__, it.cache_parameters())
        return super().reducer_override(it)


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return lru_cache(**parameters)(function)


@lru_cache(1)
def _users_modules(loaded: int) -> list[ModuleType]:
    modules = list(sys.modules.items())
    return [it for name, it in modules if isinstance(it, ModuleType) and it.__name__ == name and is_users(name)]


@contextmanager
def packing(with_modules: bool) -> Iterator[None]:
    """`with_modules`, the user's code is packed as it is now in memory, where a worker's import would read the file."""
    with _LOCK:
        registered = cloudpickle.list_registry_pickle_by_value()
        modules = _users_modules(len(sys.modules)) if with_modules else []
        modules = [it for it in modules if it.__name__ not in registered and it.__name__ in sys.modules]
        try:
            for module in modules:
                cloudpickle.register_pickle_by_value(module)
            yield
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)


def packed(it: object, with_modules: bool) -> bytes:
    with packing(with_modules):
        Packer(file := io.BytesIO()).dump(it)
    return file.getvalue()


def follow(parent: int) -> None:
    """Set up a worker, which leaves signals to its parent and ends with it."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: None)  # programs that the worker starts would inherit SIG_IGN

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.getppid() == parent:  # on Windows a launcher may stand between them
        threading.Thread(target=watch, name=__name__, daemon=True).start()


def serve(parent: int, connection: Connection, function: str, *arguments: Any) -> None:
    """A worker's whole life: `module:function` of the connection and the arguments. A fault goes to the parent."""
    follow(parent)
    warnings.simplefilter("ignore")  # the parent meets the same
    module, _, name = function.partition(":")
    try:
        getattr(_imported(module), name)(connection, *arguments)
    except BaseException as error:
        with suppress(OSError):
            connection.send_bytes(_portable(error))
    os._exit(0)  # the user's threads must not keep it alive


def _imported(module: str) -> ModuleType:
    """Collections would take a fifth of the time, and find nothing."""
    gc.disable()
    try:
        return import_module(module)
    finally:
        gc.freeze()
        gc.enable()


def _portable(error: BaseException) -> bytes:
    with suppress(Exception):
        pickle.loads(data := pickle.dumps(error))
        return data
    return pickle.dumps(RuntimeError(f"{type(error).__name__}: {error}"))
