"""Allocator and garbage collector tuning for a run, which creates and frees a great many tensors."""

import ctypes
import gc
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
"""Options of glibc's `mallopt`."""
_LARGEST_REUSED_BYTES = 2**25
"""Smaller blocks come from the heap instead of mmap. This is the upper limit of glibc's own dynamic threshold."""
_KEPT_FREE_BYTES = 2**30


def tune_own_process() -> None:
    """Tune the allocators of a command-line or worker process. The changes persist, so never apply them to a user's."""
    # oneDNN caches a kernel for each shape, and at its default of 1,024 kernels the cache takes hundreds of MB.
    for capacity in ("ONEDNN_PRIMITIVE_CACHE_CAPACITY", "LRU_CACHE_CAPACITY"):
        os.environ.setdefault(capacity, "256")
    if platform.libc_ver()[0] == "glibc":  # pages that are returned to the system are slow to allocate again
        library = ctypes.CDLL(None)
        library.mallopt(_MMAP_THRESHOLD, _LARGEST_REUSED_BYTES)
        library.mallopt(_TRIM_THRESHOLD, _KEPT_FREE_BYTES)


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
    """Make the garbage collector skip all existing objects, of which torch alone has several hundred thousand."""
    if gc.get_freeze_count():  # the caller has frozen objects, and `gc.unfreeze` would release those too
        yield
        return
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()
