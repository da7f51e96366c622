"""Memory management that suits a run, which makes and drops a great many tensors."""

import ctypes
import gc
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
"""Options of glibc's `mallopt`."""
_LARGEST_REUSED = 2**25
"""Bytes. glibc raises its own threshold up to this."""
_KEPT_FREE = 2**30


def tune_own_process() -> None:
    """For the command and the workers. These settings last, so a user's own process does not get them."""
    # oneDNN keeps a kernel for each shape that it has met, and its default of 1,024 of them takes 600 MB.
    for capacity in ("ONEDNN_PRIMITIVE_CACHE_CAPACITY", "LRU_CACHE_CAPACITY"):
        os.environ.setdefault(capacity, "256")
    if platform.libc_ver()[0] == "glibc":  # freed pages that go back to the system are slow to get again
        library = ctypes.CDLL(None)
        library.mallopt(_MMAP_THRESHOLD, _LARGEST_REUSED)
        library.mallopt(_TRIM_THRESHOLD, _KEPT_FREE)


@contextmanager
def no_collection() -> Iterator[None]:
    """Pause the garbage collector."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@contextmanager
def young_garbage_only() -> Iterator[None]:
    """The collector skips the objects that exist already, of which torch alone has several hundred thousand."""
    if gc.get_freeze_count():  # the caller's own, which must stay frozen
        yield
        return
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()
