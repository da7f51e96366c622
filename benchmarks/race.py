"""Measure the time to reach MAPPO's recorded cost: this version on two cores, and an earlier version on one."""

import io
import json
import os
import subprocess
import sys
import tarfile
from functools import partial
from pathlib import Path
from typing import Any

from approx_mapi.config import documents
from benchmarks.contest import ENTRIES
from benchmarks.cores import medians
from benchmarks.study import FRESH, RECORDED, Study

_ROOT = Path(__file__).parents[1]
_EARLIER = "dbca8da"
"""The version to race against, which trains in a single process."""
_STOPS = {"spiders": 22, "dispatch": 25, "repair, derived": 60}
"""The seconds after which a run with the usual budget is stopped on two cores. On one core it gets twice as long."""


def _earlier_tree(study: Study) -> Path:
    archive = subprocess.run(["git", "archive", _EARLIER], cwd=_ROOT, stdout=subprocess.PIPE, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(tree := study.new_folder(_EARLIER).resolve(), filter="data")
    return tree


def _run(study: Study, name: str, goal: float, tree: Path, count: int) -> dict[str, Any]:
    """Time one run of the code in `tree` on `count` cores."""
    entry, folder = ENTRIES[name], study.new_folder("race")
    settings = entry.changes | {"seed": study.seed, "minutes": study.scale * entry.minutes}
    (config := folder / "problem.yaml").write_text(documents.dump({"problem": settings.pop("problem", {})}))
    stop, episodes = study.scale * _STOPS[name] * 2 / count, {"episodes": study.episodes(entry.episodes), "seed": FRESH}
    arguments = json.dumps([goal, stop, entry.preset or str(config), str(folder / "run"), settings, episodes])
    printed = subprocess.check_output(
        [sys.executable, "-P", _ROOT / "benchmarks" / "racer.py", arguments],
        env=os.environ | {"PYTHONPATH": str(tree), "OMP_NUM_THREADS": str(count)},
        preexec_fn=partial(os.sched_setaffinity, 0, sorted(os.sched_getaffinity(0))[:count]),
    )
    return json.loads(printed.splitlines()[-1])


def race(study: Study) -> None:
    """Race the two versions, alternating between them because a shared machine's speed drifts."""
    racers, recorded = {"race": (_ROOT, 2), "earlier": (_earlier_tree(study), 1)}, json.loads(RECORDED.read_text())
    for name in _STOPS:
        goal = recorded[f"mappo/{name}"]["cost"]
        rows = [[_run(seeded, name, goal, *arguments) for arguments in racers.values()] for seeded in study.seeds()]
        for racer, runs in zip(racers, zip(*rows, strict=True), strict=True):
            study.record(f"cores/{name}/{racer}", {"goal": goal} | medians(runs))
