"""A progress bar on standard error that keeps moving, however long one piece of work takes."""

import sys
import threading
from contextlib import suppress
from contextvars import ContextVar

from tqdm import tqdm

_FIRST_SECONDS = 1.5
"""The default delay before a bar appears, so that work which finishes or fails quickly prints nothing."""
PATIENCE = 4.0
"""A longer delay, in seconds, for work that usually finishes soon."""
_BAR = "{percentage:3.0f}%|{bar:20}| "
_CLOCK = "{elapsed} {desc}"
_SHOWN: ContextVar["ProgressBar | None"] = ContextVar("shown", default=None)


class ProgressBar:
    """A context manager whose background thread displays `status` and `done`, a fraction from 0 to 1.

    A nested bar takes over the outer bar's line.
    """

    def __init__(self, status: str, quiet: bool = False, after: float = _FIRST_SECONDS) -> None:
        self.status, self.done, self._quiet, self._after = status, 0.0, quiet, after
        self._over, self._thread = threading.Event(), threading.Thread(None, self._show, __name__, daemon=True)
        self._inner: ProgressBar | None = None

    def __enter__(self) -> "ProgressBar":
        self._outer = _SHOWN.get()
        if self._outer:
            self._outer._inner = self
        elif not self._quiet:
            self._thread.start()
        _SHOWN.set(self if self._outer or not self._quiet else None)
        return self

    def __exit__(self, *_: object) -> None:
        _SHOWN.set(self._outer)
        if self._outer:
            self._outer._inner = None
        self._over.set()
        if self._thread.is_alive():
            self._thread.join()

    def _innermost(self) -> "ProgressBar":
        return inner._innermost() if (inner := self._inner) else self

    def _show(self) -> None:
        if self._over.wait(self._after):
            return
        pause = 0.25 if sys.stderr.isatty() else 4
        # The terminal may be gone.
        with (
            suppress(OSError, ValueError),
            tqdm(desc=self._innermost().status, total=1.0, bar_format=_CLOCK, file=sys.stderr) as bar,
        ):
            over, bar.start_t = False, bar.start_t - self._after
            while not over:
                over = self._over.wait(pause)
                shown = self._innermost()
                bar.n, bar.bar_format = min(shown.done, 1.0), _BAR * (shown.done > 0) + _CLOCK
                bar.set_description_str(shown.status)
