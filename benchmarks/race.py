"""Measure the time to reach MAPPO's recorded cost on two cores."""

import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path
from typing import Any

from approx_mapi.config import documents
from benchmarks.contest import ENTRIES
from benchmarks.cores import medians
from benchmarks.study import FRESH, RECORDED, Study

_ROOT = Path(__file__).parents[1]
_CORES = 2
_STOPS = {"spiders": 22, "dispatch": 25, "repair, derived": 60}
"""The seconds after which a run with the usual budget is stopped."""


def _run(study: Study, name: str, goal: float) -> dict[str, Any]:
    """Time one run, in a process of its own."""
    entry, folder = ENTRIES[name], study.new_folder("race")
    settings = entry.changes | {"seed": study.seed, "minutes": study.scale * entry.minutes}
    (config := folder / "problem.yaml").write_text(documents.dump({"problem": settings.pop("problem", {})}))
    stop, episodes = study.scale * _STOPS[name], {"episodes": study.episodes(entry.episodes), "seed": FRESH}
    arguments = json.dumps([goal, stop, entry.preset or str(config), str(folder / "run"), settings, episodes])
    printed = subprocess.check_output(
        [sys.executable, "-P", _ROOT / "benchmarks" / "racer.py", arguments],
        env=os.environ | {"PYTHONPATH": str(_ROOT), "OMP_NUM_THREADS": str(_CORES)},
        preexec_fn=partial(os.sched_setaffinity, 0, sorted(os.sched_getaffinity(0))[:_CORES]),
    )
    return json.loads(printed.splitlines()[-1])


def race(study: Study) -> None:
    recorded = json.loads(RECORDED.read_text())
    for name in _STOPS:
        goal = recorded[f"mappo/{name}"]["cost"]
        runs = [_run(seeded, name, goal) for seeded in study.seeds()]
        study.record(f"cores/{name}/race", {"goal": goal} | medians(runs))
