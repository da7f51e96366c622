"""Log a run's curves and pictures to TensorBoard."""

import os
import textwrap
import time
from collections.abc import Mapping
from contextlib import closing
from importlib import import_module
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from torch.utils.tensorboard import FileWriter, summary

from approx_mapi.config import documents
from approx_mapi.config.files import reporting
from approx_mapi.config.settings import Settings
from approx_mapi.contract.problem import Problem
from approx_mapi.learning.learner import Iteration
from approx_mapi.learning.scoring import Score

_COST_CHART = {"cost": {"iterate, its interval and the base policy": ["Multiline", ["cost/.*"]]}}


def import_ahead(problem: Problem) -> None:
    """Import what the first iteration's report needs, while the workers are still starting."""
    if problem.defines("draw"):
        import_module("approx_mapi.analysis.pictures")


class Monitor:
    """Writes events in the caller's thread, so a full disk raises an error and no checkpoint gets ahead of the log."""

    def __init__(self, folder: Path, settings: Settings, first_step: int) -> None:
        # Readers take event files in the order of their names.
        serial = len(list(folder.glob("events.out.tfevents.*")))
        self.path = folder / f"events.out.tfevents.{int(time.time())}.{serial:04}.{os.getpid()}"
        self._write(Event(file_version="brain.Event:2"))
        # This discards whatever a killed run logged after its last checkpoint.
        self._write(Event(step=first_step, session_log=SessionLog(status=SessionLog.START)))
        text = textwrap.indent(documents.dump(settings.model_dump(mode="json")), "    ")
        self._log(first_step, summary.text("settings", text), summary.custom_scalars(_COST_CHART))

    def show(self, iteration: Iteration, base: Score, best: float, seconds: float) -> None:
        """Log an iteration that ended `seconds` into the run."""
        cost, ci95, truncated = iteration.score
        scalars: Mapping[str, float] = iteration.metrics | {
            "cost/lower": cost - ci95,
            "cost/upper": cost + ci95,
            "cost/base": base.cost,
            "cost/best": best,
            "episodes/truncated": truncated,
            "seconds/total": seconds,
        }
        self._log(iteration.number, *(summary.scalar(name, number) for name, number in scalars.items()))
        is_power_of_two = iteration.number & (iteration.number - 1) == 0
        if is_power_of_two and iteration.policy.problem.defines("draw"):
            from approx_mapi.analysis.pictures import filmstrip  # Matplotlib is slow to import

            picture = filmstrip(iteration.policy.problem, iteration.policy)
            self._log(iteration.number, summary.image("policy", picture, dataformats="HWC"))

    def _log(self, step: int, *summaries: Any) -> None:
        self._write(*(Event(step=step, summary=entry) for entry in summaries))

    def _write(self, *events: Event) -> None:
        with reporting("write", self.path):
            try:
                from tensorboard.summary.writer.record_writer import RecordWriter
            except ImportError:  # RecordWriter is private; the public writer uses a thread and a file of its own
                with closing(FileWriter(str(self.path.parent))) as writer:
                    for event in events:
                        writer.add_event(event)
                return
            with self.path.open("ab") as file:
                for event in events:
                    event.wall_time = time.time()
                    RecordWriter(file).write(event.SerializeToString())
