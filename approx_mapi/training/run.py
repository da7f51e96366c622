"""Train within a budget, keep the best iterate, and resume a stopped run."""

import math
import pickle
import shlex
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, nullcontext, suppress
from dataclasses import asdict, replace
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Unpack

import torch

from approx_mapi.adapters.simulators.dispatch import dispatching
from approx_mapi.analysis.opening import check_own
from approx_mapi.analysis.progress import ProgressBar
from approx_mapi.analysis.statistics import Statistics, require_fit
from approx_mapi.config import notices
from approx_mapi.config.keywords import ResumeKeywords, TrainKeywords
from approx_mapi.config.settings import DEFAULT_MINUTES, Settings
from approx_mapi.config.sources import overridden, read_settings
from approx_mapi.contract.adapter import running
from approx_mapi.contract.dtypes import running_in, standard_torch
from approx_mapi.contract.problem import Problem, has_own_base_policy, on_cpu
from approx_mapi.contract.simulator import Simulator
from approx_mapi.errors import MapiError, Stopped
from approx_mapi.learning.dataset import latest
from approx_mapi.learning.distributed import is_leader
from approx_mapi.learning.learner import Iteration, Learner, Position
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.learning.ranks import Later, Ranks
from approx_mapi.learning.scoring import Score
from approx_mapi.runtime import clock, noise
from approx_mapi.runtime.copies import notes
from approx_mapi.runtime.hardware import resolve_device
from approx_mapi.runtime.memory import tune_own_process, young_garbage_only
from approx_mapi.simulation.placement import device_for
from approx_mapi.storage import catalog
from approx_mapi.storage.checkpoint import Checkpoint, damage_in
from approx_mapi.storage.folder import RunFolder
from approx_mapi.training import advice
from approx_mapi.training.budget import FINAL_SHARE, Budget
from approx_mapi.training.cores import one_thread, started_ranks
from approx_mapi.training.final_evaluation import Summary, compare_with_base
from approx_mapi.training.hidden_state import memory_notice
from approx_mapi.training.monitor import Monitor, import_ahead
from approx_mapi.training.preparation import Prepared, prepare
from approx_mapi.training.progress import Progress
from approx_mapi.training.randomness import randomness_notice
from approx_mapi.training.signals import Terminated, deferred_signals, unwinding_on_sigterm
from approx_mapi.training.workers import Assignment, Worker, unpacked

Callback = Callable[[Iteration], None]
_RESUME_MAY_CHANGE = tuple(ResumeKeywords.__annotations__)
_CHECK_SHARE = 0.01
"""The fraction of the time for checking the user's problem, and again for each test for hidden state."""
_SHORTEST_FOR_A_NOTICE, _LEAST_NOTICE_SECONDS = 10.0, 0.5
"""The shortest run whose value network is trained enough for those tests, and the least time for each, in seconds."""
_DATASET_BYTES = 2**28
"""The size limit of dataset.pt. An iteration on a GPU can improve gigabytes of states."""


def train(
    source: str | Path | Problem | Simulator,
    out: str | Path,
    *,
    on_iteration: Callback | None = None,
    statistics: Statistics | None = None,
    quiet: bool = False,
    **overrides: Unpack[TrainKeywords],
) -> Summary:
    """Train on a preset, a config file or a problem, and return the contents of `out`/summary.json.

    `overrides` are settings, such as `minutes=1` or `problem={"spiders": 3}`. With several
    processes, only rank 0 gets the summary; the others get an empty dictionary.
    The final evaluation reports the `statistics`, as `evaluate` does.
    """
    given = None if isinstance(source, str | Path) else source
    settings = overridden(read_settings(source) if isinstance(source, str | Path) else Settings(), overrides)
    if given is not None and settings.problem:
        raise MapiError("problem: a problem that is passed in has its settings already")
    return _Run(settings, RunFolder(out), on_iteration, quiet, statistics=statistics).carry_out(given, fresh=True)


def resume(
    out: str | Path,
    *,
    problem: Problem | Simulator | None = None,
    on_iteration: Callback | None = None,
    statistics: Statistics | None = None,
    quiet: bool = False,
    **overrides: Unpack[ResumeKeywords],
) -> Summary:
    """Continue the run in `out`. A budget among the `overrides` counts from the start of the run."""
    folder = RunFolder(out)
    if not folder.config.is_file():
        raise MapiError(f"--resume: {folder.path} holds no run (there is no {folder.config.name})")
    if fixed := sorted(set(overrides) - set(_RESUME_MAY_CHANGE)):
        raise MapiError(f"{fixed[0]}: a resumed run may only change {', '.join(_RESUME_MAY_CHANGE)}")
    settings = overridden(read_settings(folder.config), overrides)
    return _Run(settings, folder, on_iteration, quiet, statistics=statistics).carry_out(problem, fresh=False)


def work(connection: Connection, assignment: bytes, parcels: list[bytes]) -> None:
    """Run a worker process's part of the training."""
    tune_own_process()
    settings, dtype, folder, fresh = pickle.loads(assignment)
    torch.set_default_dtype(dtype)
    problem = unpacked(parcels)
    notes(problem).memory_mb = settings.memory_mb
    with standard_torch(), dispatching(1), noise.seeded(settings.seed), young_garbage_only(), running(problem, False):
        ranks = Worker(settings, connection, problem := running_in(dtype, problem))
        try:
            _Run(settings, RunFolder(folder), None, quiet=True, leads=False).learn(problem, ranks, fresh)
        finally:
            ranks.dismiss()


class _Run:
    def __init__(
        self,
        settings: Settings,
        folder: RunFolder,
        callback: Callback | None,
        quiet: bool,
        leads: bool = True,
        statistics: Statistics | None = None,
    ) -> None:
        resolve_device(settings.device)
        if settings.iterations is None and settings.minutes is None:
            settings = settings.model_copy(update={"minutes": DEFAULT_MINUTES})
        self.budget, self.folder, self.callback, self.leads = Budget(settings), folder, callback, leads and is_leader()
        self.settings, self.quiet = settings, quiet or not self.leads
        self.statistics = statistics
        self.bar = ProgressBar("checking the problem", self.quiet)
        self.last_notice: str | None = None
        self.idle_advice: str | None = None
        """The explanation for the user if a resumed run had no time left to train."""

    def carry_out(self, given: Problem | Simulator | None, fresh: bool) -> Summary:
        with ExitStack() as stack:
            for context in (unwinding_on_sigterm(), self.bar, young_garbage_only()):
                stack.enter_context(context)
            stack.enter_context(clock.budgeted(self.budget.seconds))
            cores = stack.enter_context(one_thread(self.settings))
            with noise.seeded(self.settings.seed):  # this leaves the caller's generator unchanged
                problem, self.settings = catalog.build(self.settings, given)
                require_fit(problem := on_cpu(problem), self.statistics)
                stack.enter_context(running(problem, leads=True))
                device = device_for(problem, self.settings.device)
            stack.enter_context(noise.seeded(self.settings.seed))  # the GPU's generator exists only now
            # The run's own settings keep `auto`, since it may resume on another machine.
            placed = self.settings.model_copy(update={"device": str(device)})
            assignment = Assignment(placed, torch.get_default_dtype(), self.folder.path, fresh)
            ranks = stack.enter_context(started_ranks(problem, assignment, cores, f"{__name__}:work"))
            check_own(problem, self.settings, self.budget.share(_CHECK_SHARE))
            problem = running_in(stack.enter_context(standard_torch()), problem)
            if self.leads:
                stack.enter_context(self.folder.claimed(fresh))
                import_ahead(problem)
            summary = self.learn(problem, ranks, fresh)
        if self.last_notice:  # the progress bar has now left its line
            notices.notify(self.last_notice)
        return summary

    def learn(self, problem: Problem, ranks: Ranks, fresh: bool) -> Summary:
        self.bar.status = "reading the problem"
        saved = Checkpoint.read(self.folder.last) if not fresh and self.folder.last.exists() else None
        with damage_in(self.folder.last):
            progress = Progress(**saved.progress) if saved else Progress()
        self.budget.add_spent(progress.seconds)
        prepared = prepare(problem, self.settings, saved, ranks, self.budget)
        if not self.quiet:
            is_new_play = saved and prepared.choice.source == "learned"
            notices.notify(
                "The run resumes with its networks and new episodes" if is_new_play else str(prepared.choice)
            )
        notices.release()
        try:
            learner = Learner(prepared.policy, ranks, prepared.cap, prepared.pilot)
            learner.log.seconds, learner.log.played = progress.seconds_in, progress.played
            _charge(progress, "prepare", self.budget.spent - progress.seconds)
            resumed_at = progress.iteration
            stopped_by, processes = self._train(learner, prepared, progress, saved), ranks.size
            if saved and progress.iteration == resumed_at < self.budget.iterations:
                self.idle_advice = advice.minutes_spent(progress, self.budget.seconds)
            ranks.dismiss()
            summary = self._conclude(prepared, progress, processes) if self.leads and not stopped_by else Summary()
        except KeyboardInterrupt as interrupt:
            stopped_by = signal.SIGTERM if isinstance(interrupt, Terminated) else signal.SIGINT
        if stopped_by and self.leads:
            raise Stopped(f"approx-mapi train --resume {shlex.quote(str(self.folder.path))}", stopped_by)
        if stopped_by:
            return Summary()
        ranks.barrier()  # so that a script may load best.ckpt on any rank, and a worker waits to be dismissed
        return summary

    def _train(self, learner: Learner, prepared: Prepared, progress: Progress, saved: Checkpoint | None) -> int:
        """Iterate until the budget is spent. Return the number of a signal that stopped the run sooner, or 0."""
        # Ranks that are separate programs must stop together, so they check the clock only between rounds.
        gives_up = self.leads and not learner.ranks.are_programs
        limit = self.budget.until(self.budget.for_training) if gives_up else math.inf
        with suppress(clock.OutOfTime), clock.deadline(limit):
            if saved:
                with damage_in(self.folder.last):
                    position = learner.restore(saved.learner or {})
            if self.leads:
                self.folder.write_config(learner.settings)
            if self.leads and not saved:
                self.folder.write_recipe(str(prepared.recipe))
            if not saved:
                self._keep_best(learner, progress, is_base=True)
                self.bar.status = "evaluating the first policy"
                position = learner.start(prepared.probed)
            progress.base = tuple(position.base.score(learner.policy.problem, position.base))
            with deferred_signals(listens=self.leads or learner.ranks.are_programs) as signals:
                return self._iterate(learner, position, progress, signals)
        return 0

    def _iterate(self, learner: Learner, position: Position, progress: Progress, signals: list[int]) -> int:
        budget, base, ranks, iteration = self.budget, Score(*progress.base), learner.ranks, None
        monitor = Monitor(self.folder.path, learner.settings, progress.iteration + 1) if self.leads else None
        try:
            while progress.iteration < budget.iterations:
                if progress.iteration > 0 and ranks.broadcast(budget.is_spent):
                    break
                if ranks.average(len(signals))[0] > 0:
                    return signals[0] if signals else signal.SIGTERM
                ahead = ranks.size > 1 and iteration is not None  # by then, the time of a round is known
                annealing = budget.annealing(learner.sizes.rounds, progress.iteration == 0, ahead)
                iteration, position = learner.iterate(position, _from_rank_0(ranks, annealing, ahead))
                budget.scoring_seconds = iteration.metrics["seconds/score"]
                with clock.suspended():
                    self._record(learner, position, iteration, progress, monitor)
                    if self.callback:
                        with ranks.watching_the_problem():
                            self.callback(iteration)
                self.bar.status = _status(learner, iteration, progress, base)
                self.bar.done = budget.done(iteration.number)
        finally:
            if self.leads and iteration is not None:
                with suppress(MapiError) if sys.exception() else nullcontext():  # do not mask the first error
                    latest(iteration.dataset, _DATASET_BYTES).save(self.folder.dataset)
        return 0

    def _record(
        self, learner: Learner, position: Position, iteration: Iteration, progress: Progress, monitor: Monitor | None
    ) -> None:
        """Log and save an iteration. last.ckpt is written last, so after an earlier kill, resuming redoes it all."""
        progress.iteration, progress.seconds = iteration.number, self.budget.spent
        is_best = progress.admit(iteration, learner.source.cuts_scoring_short)
        base, state = Score(*progress.base), learner.state_dict(position)
        if monitor:
            monitor.show(iteration, base, progress.best_score, progress.seconds)
            if is_best:
                is_base = iteration.score.cost >= base.cost and has_own_base_policy(learner.policy.problem)
                self._keep_best(learner, progress, is_base)
            Checkpoint.of(learner.policy, asdict(progress), state).write(self.folder.last)

    def _keep_best(self, learner: Learner, progress: Progress, is_base: bool) -> None:
        if self.leads:
            replace(Checkpoint.of(learner.policy, asdict(progress)), is_base=is_base).write(self.folder.best)

    def _conclude(self, prepared: Prepared, progress: Progress, processes: int) -> Summary:
        """Run the final evaluation, which decides whether the base policy replaces the iterate in best.ckpt."""
        self.bar.status = f"evaluating iteration {progress.best_iteration} on fresh episodes"
        kept = Checkpoint.read(self.folder.best)
        best = replace(kept, is_base=False).policy(prepared.policy.problem, prepared.policy.settings)
        _charge(progress, "save_and_log", self.budget.spent - sum(progress.seconds_in.values()))
        summary = compare_with_base(
            best, progress, prepared.cap, prepared.timings, self.budget.until(self.budget.seconds), self.statistics
        )
        _charge(progress, "final_episodes", self.budget.spent - sum(progress.seconds_in.values()))
        summary |= Summary(q_factors=prepared.choice.source, seconds_in=progress.seconds_in, processes=processes)
        summary["device"] = str(best.problem.device)
        if self.idle_advice:
            summary["advice"] = f"{self.idle_advice} {summary.get('advice', '')}".strip()
        if (is_base := summary["best_iteration"] == 0) != kept.is_base:
            replace(kept, is_base=is_base).write(self.folder.best)
        self.folder.write_summary(summary)
        if not self.quiet and self.budget.spent > _SHORTEST_FOR_A_NOTICE:
            seconds = max(_CHECK_SHARE * self.budget.spent, _LEAST_NOTICE_SECONDS)
            self.last_notice = _notice(best, prepared, seconds, summary["episodes"])
        if self.idle_advice and not self.quiet:
            self.last_notice = self.idle_advice
        self.bar.done = 1.0
        return summary


def _notice(best: NetworkPolicy, prepared: Prepared, seconds: float, final_episodes: int) -> str | None:
    """Return the first notice that the policy observes too little. Each test takes about `seconds`, at most double."""
    tests = [partial(memory_notice, best, seconds, prepared.timings.played)]
    if prepared.choice.source == "learned":
        episodes = round(final_episodes * _CHECK_SHARE / FINAL_SHARE)
        tests.append(partial(randomness_notice, best, prepared.cap, episodes))
    for test in tests:
        with suppress(clock.OutOfTime), clock.deadline(2 * seconds):
            if notice := test():
                return notice
    return None


def _charge(progress: Progress, use: str, seconds: float) -> None:
    progress.seconds_in[use] = progress.seconds_in.get(use, 0.0) + max(seconds, 0.0)


def _from_rank_0(ranks: Ranks, lr_factors: Iterator[float], ahead: bool) -> Iterator[float]:
    """Broadcast rank 0's learning-rate factors. With `ahead`, each is sent a round early, so that no rank waits."""

    def announced() -> Later[float | None]:
        return ranks.broadcast_later(next(lr_factors, None) if ranks.rank == 0 else None)

    coming = announced()
    while (lr_factor := coming()) is not None:
        early = announced() if ahead else None
        yield lr_factor
        coming = early or announced()


def _status(learner: Learner, iteration: Iteration, progress: Progress, base: Score) -> str:
    name, sign = ("reward", -1) if learner.problem.maximize else ("cost", 1)
    now, best, first = (sign * cost for cost in (iteration.score.cost, progress.least_score, base.cost))
    return f"iteration {iteration.number}: {name} {now:.4g}, best {best:.4g}, base {first:.4g}"
