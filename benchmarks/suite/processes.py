"""Runs trials side by side, each pinned to a core of its own and under a time limit. This needs Linux."""

import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from benchmarks.suite import results
from benchmarks.suite.jobs import RESULT_FILE, Job

ROOT = Path(__file__).parents[2]
MOST_AT_ONCE = 2
_THREAD_COUNTS = "OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"


class Trial:
    """A job's process. Its folder holds its log and its run, in place of those of an earlier trial."""

    def __init__(self, job: Job, core: int, folder: Path, variables: dict[str, str]) -> None:
        self.job, self.folder, self.started = job, folder, time.monotonic()
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        # -P keeps the working directory off the path, where its library would hide the one that was asked for.
        command = [sys.executable, "-P", "-m", "benchmarks.suite.trial", json.dumps(asdict(job)), str(folder)]
        with (folder / "log.txt").open("w") as log:
            self.process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=variables,
                start_new_session=True,
                preexec_fn=lambda: os.sched_setaffinity(0, {core}),
            )

    def result(self) -> dict[str, Any] | None:
        """None while it is running and within its time."""
        code, seconds = self.process.poll(), time.monotonic() - self.started
        if code is None and seconds < self.job.time_limit:
            return None
        self.stop()
        if code is None:
            entry = {"status": "timed out", "cause": f"it was stopped after {self.job.time_limit:.0f} s"}
        elif (self.folder / RESULT_FILE).exists():
            entry = json.loads((self.folder / RESULT_FILE).read_text())
        else:
            entry = {"status": "crashed", "cause": f"its process ended with code {code}"}
        return entry | {"seconds": round(seconds)}

    def stop(self) -> None:
        """End the process, and any workers that it started."""
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()


def finished(jobs: Iterable[Job], library: Path, folder: Path) -> Iterator[tuple[Job, dict[str, Any]]]:
    """Each job with its result, as they end. The trials import `approx_mapi` from the checkout `library`."""
    waiting, cores = deque(jobs), sorted(os.sched_getaffinity(0))[:MOST_AT_ONCE]
    running: dict[int, Trial] = {}
    with tempfile.TemporaryDirectory() as links:
        # The other checkout has `benchmarks` too, so only a link to its package goes on the path.
        Path(links, "approx_mapi").symlink_to(library.resolve() / "approx_mapi")
        variables = os.environ | dict.fromkeys(_THREAD_COUNTS, "1")
        variables |= {"PYTHONPATH": f"{links}{os.pathsep}{ROOT}", "CUDA_VISIBLE_DEVICES": "", "JAX_PLATFORMS": "cpu"}
        try:
            while waiting or running:
                for core in cores:
                    if core not in running and waiting:
                        job = waiting.popleft()
                        running[core] = Trial(job, core, folder / job.label / job.name, variables)
                time.sleep(0.2)
                for core, trial in list(running.items()):
                    if (entry := trial.result()) is not None:
                        del running[core]
                        yield trial.job, entry
        finally:
            for trial in running.values():
                trial.stop()


def run(jobs: Iterable[Job], library: Path, folder: Path, results_file: Path) -> None:
    """Run the jobs, and record and print each result as it arrives."""
    with closing(finished(jobs, library, folder)) as trials:
        for job, entry in trials:
            results.record(results_file, job.label, job.name, entry)
            outcome = entry.get("cause") or f"{entry['score']:.4g}"
            print(time.strftime("%H:%M:%S"), f"{job.label}, {job.name}, {entry['status']}: {outcome}", flush=True)


def exit_on_signals() -> None:
    """The trials are in process groups of their own, so a signal to end must unwind to the code that stops them."""
    for ending in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(ending, lambda number, _: sys.exit(128 + number))
