"""A progress bar on standard error that keeps moving, however long one piece of work takes."""

import sys
import threading
from contextlib import suppress
from typing import Self

from tqdm import tqdm

_FIRST_SECONDS = 1.5
"""Work that is over by then, or refused, prints nothing."""


class ProgressBar:
    """Set `status` and `done`, a share from 0 to 1, inside a `with` block. A thread shows them."""

    def __init__(self, status: str, quiet: bool = False) -> None:
        self.status, self.done, self._quiet = status, 0.0, quiet
        self._over, self._thread = threading.Event(), threading.Thread(target=self._show, daemon=True)

    def __enter__(self) -> Self:
        if not self._quiet:
            self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._over.set()
        if self._thread.is_alive():
            self._thread.join()

    def _show(self) -> None:
        if self._over.wait(_FIRST_SECONDS):
            return
        form, pause = "{percentage:3.0f}%|{bar:20}| {elapsed} {desc}", 0.25 if sys.stderr.isatty() else 4
        # The terminal may be gone.
        with suppress(OSError, ValueError), tqdm(desc=self.status, total=1.0, bar_format=form, file=sys.stderr) as bar:
            over = False
            while not over:
                over = self._over.wait(pause)
                bar.n = min(self.done, 1.0)
                bar.set_description_str(self.status)
