"""What the parts of the benchmark share: the budget, the folder and the results so far."""

import json
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from approx_mapi.config.files import write_atomically


@dataclass
class Study:
    folder: Path
    scale: float
    """The share of each budget, and of each count of episodes, to use."""
    seeds: list[int]
    presets: list[str]

    def __post_init__(self) -> None:
        self.path = self.folder / "results.json"
        self.results: dict[str, Any] = json.loads(self.path.read_text()) if self.path.exists() else {}

    def record(self, name: str, result: dict[str, Any]) -> None:
        self.results[name] = json.loads(json.dumps(result), parse_float=lambda text: float(f"{float(text):.6g}"))
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in sorted(self.results.items()))
        write_atomically(self.path, ("{\n" + ",\n".join(lines) + "\n}\n").encode())
        print(" ", name, {key: value for key, value in self.results[name].items() if key != "curve"}, flush=True)

    def episodes(self, full: int) -> int:
        return max(16, round(full * self.scale))

    def new_folder(self, name: str) -> Path:
        return self.folder / f"{name.replace('/', '-')}-{time.strftime('%Y%m%d-%H%M%S')}"


def seconds_of(work: Callable[[], object], repeats: int = 5) -> float:
    """The median time of `work`, after one call to warm up."""
    times = []
    for _ in range(repeats + 1):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return sorted(times[1:])[repeats // 2]
