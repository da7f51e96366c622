"""What the parts of the benchmark share: the budget, the folder, the results so far, and how a cost is measured."""

import copy
import json
import resource
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median
from typing import Any

import approx_mapi
from approx_mapi.config.files import write_atomically
from approx_mapi.contract.problem import Policy
from approx_mapi.learning.policy import NetworkPolicy

FRESH = 2026
"""The seed of the evaluation episodes, which no training run has seen."""
SEEDS = 3
"""The number of training seeds for a headline result."""
SHIPPED = Path(__file__).parents[1] / "checkpoints"
RECORDED = Path(__file__).with_name("results.json")


@dataclass
class Study:
    folder: Path
    scale: float
    """The fraction of each time budget and of each episode count to use."""
    seed: int
    tables: Path | None = None
    """An .npz file of tables for the `structure` problem."""

    @property
    def path(self) -> Path:
        return self.folder / "results.json"

    @property
    def results(self) -> dict[str, Any]:
        """The results so far. They are reread on every access, so that parts can run in parallel."""
        return json.loads(self.path.read_text()) if self.path.exists() else {}

    def record(self, name: str, result: dict[str, Any]) -> None:
        result = json.loads(json.dumps(result), parse_float=lambda text: float(f"{float(text):.6g}"))
        lines = (
            f"{json.dumps(key)}: {json.dumps(entry)}" for key, entry in sorted((self.results | {name: result}).items())
        )
        write_atomically(self.path, ("{\n" + ",\n".join(lines) + "\n}\n").encode())
        print(" ", name, {key: value for key, value in result.items() if key not in ("curve", "runs")}, flush=True)

    def episodes(self, full: int) -> int:
        return max(min(full, 16), round(full * self.scale))

    def seeds(self, count: int = SEEDS) -> list["Study"]:
        return [replace(self, seed=self.seed + offset) for offset in range(count)]

    def new_folder(self, name: str) -> Path:
        self.folder.mkdir(parents=True, exist_ok=True)
        return Path(tempfile.mkdtemp(prefix=f"{name.replace('/', '-')}-", dir=self.folder))

    def train(self, given: Any, minutes: float, **settings: Any) -> tuple[NetworkPolicy, dict[str, Any]]:
        """Train, and return the run's best policy and its time and memory use."""
        folder, started = self.new_folder(type(given).__name__), time.perf_counter()
        approx_mapi.train(given, folder, minutes=self.scale * minutes, quiet=True, **{"seed": self.seed} | settings)
        took = {"minutes": self.scale * minutes, "seconds": time.perf_counter() - started, "run": folder.name}
        took["process_peak_gb"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        return approx_mapi.load(folder / "best.ckpt", problem=given), took

    def cost(self, problem: Any, policy: Policy, episodes: int, seed: int = FRESH) -> dict[str, Any]:
        result = approx_mapi.evaluate(problem, {"it": policy}, self.episodes(episodes), seed, quiet=True)["it"]
        return {"episodes": self.episodes(episodes), **{key: result[key] for key in ("cost", "ci95", "truncated")}}

    def beside_base(self, policy: NetworkPolicy, episodes: int) -> dict[str, Any]:
        players = {"base": policy.problem.base_policy, "network": policy}
        return {name: self.cost(policy.problem, player, episodes) for name, player in players.items()}


def frozen(policy: NetworkPolicy) -> NetworkPolicy:
    """Return a snapshot of `policy` whose actions further training does not change."""
    snapshot = copy.copy(policy)
    snapshot.policy_network = copy.deepcopy(policy.policy_network)
    return snapshot


def middle(runs: Sequence[dict[str, Any]], figure: Callable[[dict[str, Any]], float]) -> dict[str, Any]:
    """Return the run with the median `figure`, with every run's figure added under "seeds"."""
    return sorted(runs, key=figure)[len(runs) // 2] | {"seeds": [figure(run) for run in runs]}


def seconds_of(work: Callable[[], object], repeats: int = 5) -> float:
    """Return the median seconds of `work`, after one warm-up call."""
    times = []
    for _ in range(repeats + 1):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return median(times[1:])
