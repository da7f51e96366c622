"""What a user sees of a run: a progress bar and TensorBoard."""

import os
import sys
import textwrap
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary
from tqdm import tqdm

from approx_mapi.analysis.pictures import filmstrip
from approx_mapi.config import documents
from approx_mapi.config.files import reporting
from approx_mapi.config.settings import Settings
from approx_mapi.learning.learner import Iteration
from approx_mapi.learning.scoring import Score

_COST_CHART = {"cost": {"iterate, its interval and the base policy": ["Multiline", ["cost/.*"]]}}


class Monitor:
    """Events are written in the caller's thread: a full disk is then an error, and a checkpoint never runs ahead."""

    def __init__(self, folder: Path, settings: Settings, first_step: int, quiet: bool) -> None:
        # Readers take event files in the order of their names.
        serial = len(list(folder.glob("events.out.tfevents.*")))
        self.path = folder / f"events.out.tfevents.{int(time.time())}.{serial:04}.{os.getpid()}"
        self._write(Event(file_version="brain.Event:2"))
        # This discards whatever a killed run logged after its last checkpoint.
        self._write(Event(step=first_step, session_log=SessionLog(status=SessionLog.START)))
        text = textwrap.indent(documents.dump(settings.model_dump(mode="json")), "    ")
        self._log(first_step, summary.text("settings", text), summary.custom_scalars(_COST_CHART))
        self.bar = tqdm(
            total=1.0,
            bar_format="{percentage:3.0f}%|{bar:20}| {desc}",
            file=sys.stderr,
            disable=quiet,
            mininterval=0.1 if sys.stderr.isatty() else 10,
            miniters=0,
        )

    def show(self, iteration: Iteration, base: Score, best: float, seconds: float, done: float) -> None:
        """Log an iteration that ended `seconds` into the run, with the share `done` of its budget."""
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
            picture = filmstrip(iteration.policy.problem, iteration.policy)
            self._log(iteration.number, summary.image("policy", picture, dataformats="HWC"))
        left = tqdm.format_interval(seconds * (1 - done) / done)
        status = f"iteration {iteration.number}: cost {cost:.4g}, best {best:.4g}, base {base.cost:.4g}, {left} left"
        self.bar.set_description_str(status, refresh=False)
        self.bar.update(done - getattr(self.bar, "n", 0))

    def close(self) -> None:
        with suppress(OSError):  # the terminal may be gone
            self.bar.close()

    def _log(self, step: int, *summaries: Any) -> None:
        self._write(*(Event(step=step, summary=each) for each in summaries))

    def _write(self, *events: Event) -> None:
        with reporting("write", self.path), self.path.open("ab") as file:
            for event in events:
                event.wall_time = time.time()
                RecordWriter(file).write(event.SerializeToString())
