"""We and MAPPO on the presets, one run after another, with the cost of each on the same fresh episodes."""

import copy
import time
from pathlib import Path
from typing import Any

from torch import Tensor

import approx_mapi
from approx_mapi.config.sources import overridden, read_settings
from approx_mapi.core.problem import Policy, Problem
from approx_mapi.core.states import State
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.storage import catalog
from benchmarks import mappo
from benchmarks.study import Study

PRESETS = {"spiders-small": 100_000, "spiders": 100_000, "spiders-large": 10_000, "foraging": 10_000, "repair": 2000}
"""The episodes behind each final cost. A point on a curve has a tenth of them."""
RIVALLED = ("spiders-small", "spiders", "spiders-large", "foraging")
RIVAL_MINUTES = 5
OUR_MINUTES = RIVAL_MINUTES / 3
FRESH = 2026
"""A seed of episodes that no training run has seen."""


class Contest:
    """A preset whose simulator counts its steps, with snapshots of a learner at growing intervals."""

    def __init__(self, study: Study, preset: str, seed: int, minutes: float, **changes: Any) -> None:
        changes |= {"seed": seed, "minutes": study.scale * minutes, "scoring.final_episodes": 2}
        self.problem, self.settings = catalog.build(overridden(read_settings(preset), changes))
        self.curve_episodes, self.next_snapshot = study.episodes(PRESETS[preset] // 10), 4 * study.scale
        self.episodes, self.steps, self.started = study.episodes(PRESETS[preset]), 0, time.perf_counter()
        self.snapshots: list[tuple[float, int, Any]] = []
        step = self.problem.step

        def counted(state: State, controls: Tensor, draws: Tensor) -> tuple[State, Tensor]:
            self.steps += len(controls)
            return step(state, controls, draws)

        self.problem.step = counted  # type: ignore[method-assign]

    def note(self, policy: NetworkPolicy) -> None:
        self.latest = (time.perf_counter() - self.started, self.steps)
        if self.latest[0] >= self.next_snapshot:
            self.next_snapshot = 1.4 * self.latest[0]
            self.snapshots.append((*self.latest, copy.deepcopy(policy.weights())))

    def train(self, folder: Path) -> NetworkPolicy:
        settings = self.settings.model_dump(exclude={"problem"})
        approx_mapi.train(self.problem, folder, on_iteration=lambda it: self.note(it.policy), quiet=True, **settings)
        return approx_mapi.load(folder / "best.ckpt")

    def result(self, final: NetworkPolicy, curve: bool = True) -> dict[str, Any]:
        """`curve` has seconds, simulator steps and cost, on episodes that all contestants share."""
        result = {"seconds": self.latest[0], "steps": self.latest[1], "episodes": self.episodes}
        result |= cost_of(self.problem, final, self.episodes)
        points, probe = [], NetworkPolicy(self.problem, self.settings)
        for seconds, steps, weights in [*self.snapshots, (*self.latest, final.weights())] if curve else []:
            probe.load_weights(weights)
            points.append((seconds, steps, cost_of(self.problem, probe, self.curve_episodes)["cost"]))
        return result | {"curve": points}


def cost_of(problem: Problem, policy: Policy, episodes: int, seed: int = FRESH) -> dict[str, Any]:
    result = approx_mapi.evaluate(problem, {"it": policy}, episodes, seed)["it"]
    return {key: result[key] for key in ("cost", "ci95", "truncated")}


def checkpoint(study: Study, preset: str, seed: int) -> Path:
    return study.folder / study.results[f"ours/{preset}/{seed}"]["run"] / "best.ckpt"


def ours(study: Study) -> None:
    for preset in study.presets:
        for seed in study.seeds:
            contest, folder = Contest(study, preset, seed, OUR_MINUTES), study.new_folder(f"{preset}-{seed}")
            result = contest.result(contest.train(folder), curve=preset in RIVALLED)
            study.record(f"ours/{preset}/{seed}", result | {"run": folder.name})
        study.record(f"base/{preset}", cost_of(contest.problem, contest.problem.base_policy, contest.episodes))


def rival(study: Study) -> None:
    for seed in study.seeds:
        for preset in (name for name in study.presets if name in RIVALLED):
            contest = Contest(study, preset, seed, RIVAL_MINUTES)
            tuning = mappo.Tuning(**study.results.get(f"tuned/{preset}", {}))
            policy = mappo.train(contest.problem, contest.settings, tuning, contest.note)
            study.record(f"mappo/{preset}/{seed}", contest.result(policy))
