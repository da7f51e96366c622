"""Train approx-mapi and MAPPO on the same problems, and compare their costs on the same fresh episodes."""

import json
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

import approx_mapi
from approx_mapi.config.settings import Settings
from approx_mapi.config.sources import overridden, read_settings
from approx_mapi.contract.problem import Problem
from approx_mapi.contract.states import State
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.storage import catalog
from benchmarks.study import RECORDED, Study, frozen

RIVAL_MINUTES = 5


class Entry(NamedTuple):
    preset: str | None
    episodes: int
    """The number of episodes for the final cost. Each point on a learning curve uses a tenth as many."""
    minutes: float
    changes: dict[str, Any]


_PRESETS = {"spiders-small": 100_000, "spiders": 100_000, "spiders-large": 5000, "foraging": 10_000, "repair": 1000}
PRESETS = {name: Entry(name, episodes, 3, {}) for name, episodes in _PRESETS.items()}
DERIVED = {
    f"{name}, derived": PRESETS[name]._replace(minutes=2, changes={"network.features": "derived"})
    for name in ("spiders", "spiders-large", "foraging", "repair")
}
DISPATCH = {
    name: Entry(None, 1000, 2, {"problem": {"name": f"benchmarks.dispatch:{kind}", **settings}})
    for name, kind, settings in (
        ("dispatch", "Dispatch", {}),
        ("dispatch, described", "DescribedDispatch", {}),
        ("dispatch, NumPy", "Dispatch", {"library": "numpy"}),
    )
}
ENTRIES = PRESETS | DERIVED | DISPATCH
TUNED = ("spiders-small", "spiders", "spiders-large", "foraging")
UNTUNED = ("repair, derived", "dispatch")
RIVALLED = (*TUNED, *UNTUNED)


def built(study: Study, name: str, minutes: float) -> tuple[Problem, Settings]:
    entry = ENTRIES[name]
    changes = entry.changes | {"seed": study.seed, "minutes": study.scale * minutes}
    return catalog.build(overridden(read_settings(entry.preset) if entry.preset else Settings(), changes))


class Contest:
    """One training run. For problems that MAPPO also runs, it counts simulator steps and snapshots the policy."""

    def __init__(self, study: Study, name: str, minutes: float) -> None:
        self.study, self.entry, self.has_curve = study, ENTRIES[name], name in RIVALLED
        self.problem, self.settings = built(study, name, minutes)
        self.steps, self.started, self.next_snapshot = 0, time.perf_counter(), 4 * study.scale
        self.snapshots: list[tuple[float, int, NetworkPolicy]] = []
        step = self.problem.step

        def counted(state: State, controls: Tensor, draws: Tensor) -> tuple[State, Tensor]:
            self.steps += len(controls)
            return step(state, controls, draws)

        if self.has_curve:
            self.problem.step = counted  # type: ignore[method-assign]

    def note(self, policy: NetworkPolicy) -> None:
        self.latest = (time.perf_counter() - self.started, self.steps)
        if self.has_curve and self.latest[0] >= self.next_snapshot:
            self.next_snapshot = 1.4 * self.latest[0]
            self.snapshots.append((*self.latest, frozen(policy)))

    def result(self, final: NetworkPolicy) -> dict[str, Any]:
        """Evaluate `final`. The result's `curve` lists (seconds, simulator steps, cost), on episodes shared by all."""
        result = self.study.cost(self.problem, final, self.entry.episodes)
        if self.has_curve:
            points = [*(snapshot for snapshot in self.snapshots if snapshot[0] < self.latest[0]), (*self.latest, final)]
            costs = (self.study.cost(self.problem, point[2], self.entry.episodes // 10)["cost"] for point in points)
            result["curve"] = [(*point[:2], cost) for point, cost in zip(points, costs, strict=True)]
        return result


def ours(study: Study, names: Sequence[str]) -> None:
    for name in names:
        contest = Contest(study, name, minutes := ENTRIES[name].minutes)
        folder, settings = study.new_folder(name.replace(", ", "-")), contest.settings.model_dump()
        given = contest.problem
        settings.pop("problem")
        approx_mapi.train(
            given,
            folder,
            on_iteration=lambda iteration, note=contest.note: note(iteration.policy),
            quiet=True,
            **settings,
        )
        took = {"minutes": study.scale * minutes, "seconds": time.perf_counter() - contest.started, "run": folder.name}
        study.record(f"ours/{name}", contest.result(approx_mapi.load(folder / "best.ckpt", problem=given)) | took)
        study.record(f"base/{name}", study.cost(given, given.base_policy, contest.entry.episodes))


def rival(study: Study, names: Sequence[str]) -> None:
    from benchmarks import mappo  # only this part needs TorchRL

    tunings = json.loads(RECORDED.read_text()) | study.results
    for name in names:
        contest, tuning = Contest(study, name, RIVAL_MINUTES), mappo.Tuning(**tunings.get(f"tuned/{name}", {}))
        policy = mappo.train(contest.problem, contest.settings, tuning, contest.note)
        study.record(f"mappo/{name}", contest.result(policy) | {"minutes": study.scale * RIVAL_MINUTES})
