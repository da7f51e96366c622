"""Memory management that suits a run, which makes and drops a great many tensors."""

import ctypes
import gc
import platform
from collections.abc import Iterator
from contextlib import contextmanager

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
"""Options of glibc's `mallopt`."""
_LARGEST_REUSED = 2**25
"""Bytes. glibc raises its own threshold up to this, and then keeps twice as much free."""
_KEPT_FREE = 2**30


@contextmanager
def kept_memory() -> Iterator[None]:
    """Freed memory stays with the process: pages that went back to the system took a tenth of the time to get again."""
    if platform.libc_ver()[0] != "glibc":
        yield
        return
    library = ctypes.CDLL(None)
    library.mallopt(_MMAP_THRESHOLD, _LARGEST_REUSED)
    library.mallopt(_TRIM_THRESHOLD, _KEPT_FREE)
    try:
        yield
    finally:
        library.mallopt(_TRIM_THRESHOLD, 2 * _LARGEST_REUSED)
        library.malloc_trim(0)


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
