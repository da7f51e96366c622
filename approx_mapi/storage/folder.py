"""The folder of a run, which one process at a time may write to."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from approx_mapi.config import documents
from approx_mapi.config.files import reporting, write_atomically
from approx_mapi.config.settings import Settings
from approx_mapi.errors import MapiError


class RunFolder:
    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.config, self.summary = self.path / "config.yaml", self.path / "summary.json"
        self.best, self.last = self.path / "best.ckpt", self.path / "last.ckpt"
        self.dataset, self.recipe = self.path / "dataset.pt", self.path / "recipe.txt"

    @contextmanager
    def claimed(self, fresh: bool) -> Iterator[None]:
        """Lock the folder. If `fresh`, it must hold no run yet. The system releases the lock of a killed process."""
        lock = FileLock(self.path / ".lock")
        with reporting("write to", self.path):
            self.path.mkdir(parents=True, exist_ok=True)
            try:
                lock.acquire(timeout=0)
            except Timeout:
                raise MapiError(f"another run is writing to {self.path}") from None
        try:
            files = (self.config, self.summary, self.best, self.last, self.dataset, self.recipe)
            if fresh and (held := next((file for file in files if file.exists()), None)):
                raise MapiError(
                    f"--out: {self.path} already holds a run ({held.name}); choose another, or use --resume"
                )
            yield
        finally:
            lock.release()

    def write_config(self, settings: Settings) -> None:
        write_atomically(self.config, documents.dump(settings.model_dump(mode="json")).encode())

    def write_recipe(self, text: str) -> None:
        write_atomically(self.recipe, text.encode())

    def write_summary(self, summary: Mapping[str, Any]) -> None:
        write_atomically(self.summary, (json.dumps(summary, indent=2) + "\n").encode())
