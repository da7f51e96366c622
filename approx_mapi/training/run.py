"""Train within a budget, keep the best iterate, and pick up where a run stopped."""

import shlex
import signal
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from approx_mapi.adapters.simulator import Simulator
from approx_mapi.analysis.conformance import check
from approx_mapi.analysis.evaluation import evaluate
from approx_mapi.config.settings import DEFAULT_MINUTES, Settings
from approx_mapi.config.sources import BUDGET, overridden, read_settings
from approx_mapi.core.hardware import resolve_device
from approx_mapi.core.problem import Policy, Problem
from approx_mapi.errors import MapiError, Stopped
from approx_mapi.learning.learner import Iteration, Learner
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.learning.ranks import Ranks, is_leader
from approx_mapi.learning.scoring import Score
from approx_mapi.storage import catalog
from approx_mapi.storage.checkpoint import Checkpoint, damage_in
from approx_mapi.storage.folder import RunFolder
from approx_mapi.training.monitor import Monitor
from approx_mapi.training.signals import deferred_signals

Callback = Callable[[Iteration], None]
_RESUME_MAY_CHANGE = (*BUDGET, "device", "devices", "precision", "compile", "memory_mb")
_ANNEALED_SHARE = 0.7
"""Under a budget in minutes, the learning rate falls to nothing over this last share of the time."""


def train(
    source: str | Path | Problem | Simulator,
    out: str | Path,
    *,
    on_iteration: Callback | None = None,
    quiet: bool = False,
    **overrides: Any,
) -> dict[str, Any]:
    """Train on a preset, a config file or a problem. Returns what `out`/summary.json holds.

    `overrides` are settings, such as `minutes=1` or `problem={"spiders": 3}`. With several
    processes, only rank 0 gets the summary; the others get an empty dictionary.
    """
    given = source if isinstance(source, Problem | Simulator) else None
    settings = overridden(read_settings(source) if isinstance(source, str | Path) else Settings(), overrides)
    if given is not None and settings.problem:
        raise MapiError("problem: a problem that is passed in has its settings already")
    return _Run(settings, given, RunFolder(out), on_iteration, quiet).carry_out(fresh=True)


def resume(
    out: str | Path,
    *,
    problem: Problem | Simulator | None = None,
    on_iteration: Callback | None = None,
    quiet: bool = False,
    **overrides: Any,
) -> dict[str, Any]:
    """Continue the run in `out`. A budget among the `overrides` counts from the start of the run."""
    folder = RunFolder(out)
    if not folder.config.is_file():
        raise MapiError(f"--resume: {folder.path} holds no run (there is no {folder.config.name})")
    if fixed := sorted(set(overrides) - set(_RESUME_MAY_CHANGE)):
        raise MapiError(f"{fixed[0]}: a resumed run may only change {', '.join(_RESUME_MAY_CHANGE)}")
    settings = overridden(read_settings(folder.config), overrides)
    return _Run(settings, problem, folder, on_iteration, quiet).carry_out(fresh=False)


@dataclass
class Progress:
    iteration: int
    seconds: float
    base: tuple[Any, ...]  # a Score, as plain data
    best_iteration: int = 0
    best_score: float = float("inf")


class _Run:
    def __init__(
        self,
        settings: Settings,
        given: Problem | Simulator | None,
        folder: RunFolder,
        callback: Callback | None,
        quiet: bool,
    ) -> None:
        resolve_device(settings.device)
        if settings.iterations is None and settings.minutes is None:
            settings = settings.model_copy(update={"minutes": DEFAULT_MINUTES})
        self.problem, self.settings = catalog.build(settings, given)
        self.folder, self.callback, self.quiet, self.leads = folder, callback, quiet, is_leader()
        self.started = time.perf_counter()

    def carry_out(self, fresh: bool) -> dict[str, Any]:
        command = f"approx-mapi train --resume {shlex.quote(str(self.folder.path))}"
        with ExitStack() as stack:
            if not catalog.is_built_in(self.settings.problem):
                check(self.problem)
            if self.leads:
                stack.enter_context(self.folder.claimed(fresh))
            learner, progress = self._prepare(fresh)
            signals = stack.enter_context(deferred_signals())
            if self.leads:
                self.folder.write_config(self.settings)
            try:
                progress = progress or Progress(0, 0.0, tuple(learner.start(warm=bool(self.settings.warm_start))))
                stopped_by = self._iterate(learner, progress, signals)
            except KeyboardInterrupt:
                raise Stopped(command, signal.SIGINT) from None
            if not self.leads:
                return {}
            if stopped_by:
                raise Stopped(command, stopped_by)
            summary = self._summarise(progress, learner)
            self.folder.write_summary(summary)
            return summary

    def _prepare(self, fresh: bool) -> tuple[Learner, Progress | None]:
        """All that bad input can fail, before the folder is written to. A new run has no progress yet."""
        saved = Checkpoint.read(self.folder.last) if not fresh and self.folder.last.exists() else None
        warm_start = self.settings.warm_start if saved is None else None
        weights = Checkpoint.read(Path(warm_start)).weights if warm_start else None
        learner = Learner(self.problem, self.settings, Ranks(self.settings))
        if saved is None:
            if weights is not None:
                learner.policy.load_weights(weights)
            return learner, None
        with damage_in(self.folder.last):
            progress = Progress(**saved.progress)
            learner.restore(saved.weights, saved.learner or {})
        self.started -= progress.seconds
        return learner, progress

    def _iterate(self, learner: Learner, progress: Progress, signals: list[int]) -> int:
        """Iterate until the budget is spent. Returns the signal that came first instead, or 0."""
        settings, duration, iteration = self.settings, 0.0, None
        allowance = 60 * settings.minutes if settings.minutes else float("inf")
        monitor = Monitor(self.folder.path, settings, progress.iteration + 1, self.quiet) if self.leads else None
        try:
            while progress.iteration < (settings.iterations or float("inf")):
                now = time.perf_counter() - self.started
                now, needed = learner.ranks.leaders((now, 1.5 * duration))
                if progress.iteration > 0 and now + needed >= allowance:
                    break
                if learner.ranks.average(len(signals))[0] > 0:
                    return signals[0] if signals else signal.SIGTERM
                iteration = learner.iterate(annealing=min(1.0, max(1 - now / allowance, 0.0) / _ANNEALED_SHARE + 0.01))
                progress.iteration, progress.seconds = iteration.number, time.perf_counter() - self.started
                if is_best := iteration.score.cost < progress.best_score:
                    progress.best_iteration, progress.best_score = iteration.number, iteration.score.cost
                if monitor:
                    done = max(progress.seconds / allowance, iteration.number / (settings.iterations or float("inf")))
                    monitor.show(iteration, Score(*progress.base), progress.best_score, progress.seconds, min(done, 1))
                    self._save(learner, progress, is_best)
                if self.callback:
                    self.callback(iteration)
                duration = max(0.9 * duration, time.perf_counter() - self.started - now)
        finally:
            if monitor:
                monitor.close()
        if self.leads and iteration is not None:
            iteration.dataset.save(self.folder.dataset)
        return 0

    def _save(self, learner: Learner, progress: Progress, is_best: bool) -> None:
        """last.ckpt goes last: if a kill comes before it, resuming repeats the iteration and all that it wrote."""
        weights = learner.policy.weights()
        if is_best:
            Checkpoint(self.settings, weights, asdict(progress)).write(self.folder.best)
        Checkpoint(self.settings, weights, asdict(progress), learner.state_dict()).write(self.folder.last)

    def _summarise(self, progress: Progress, learner: Learner) -> dict[str, Any]:
        """The costs come from fresh episodes, which had no part in choosing the best iterate."""
        best = NetworkPolicy(learner.scored_problem, self.settings)
        best.load_weights(Checkpoint.read(self.folder.best).weights)
        episodes = self.settings.scoring.final_episodes
        policies: dict[str, Policy] = {"base": best.problem.base_policy, "network": best}
        results: Mapping[str, Any] = evaluate(
            best.problem, policies, episodes, self.settings.seed, self.settings.optimum
        )
        return {
            "iterations": progress.iteration,
            "seconds": progress.seconds,
            "best_iteration": progress.best_iteration,
            "beats_base": results["network"]["difference"] + results["network"]["difference_ci95"] < 0,
            "episodes": episodes,
            "policies": results,
        }
