"""How time and memory grow with the team and the processes."""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import approx_mapi
from approx_mapi.core.q_factors import Estimator
from approx_mapi.learning.improvement import improve
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.problems import Spiders
from benchmarks.study import SHIPPED, Study, seconds_of

_TEAMS = {64: 25, 256: 51, 1000: 100}
"""The side of the grid that gives so many spiders one density. There are half as many flies."""
_STATES, _AGENTS = 16, 4


def teams(study: Study) -> None:
    """The seconds of a Q-factor in training, and of one decision beside the base policy's."""
    for spiders, side in _TEAMS.items():
        problem = Spiders(side, side, spiders, spiders // 2)
        study.record(f"teams/{spiders}", _times(approx_mapi.load(SHIPPED / "spiders-large.ckpt", problem=problem)))


def _times(policy: NetworkPolicy) -> dict[str, float]:
    problem, estimator = policy.problem, Estimator(policy.problem, policy, 0, policy.cost_to_go, 5)
    states, one = problem.initial(_STATES), problem.initial(1)
    controls, counts = problem.base_policy(states), []
    seconds = seconds_of(lambda: counts.append(improve(estimator, states, controls, _AGENTS)[1]), repeats=3)
    network, base = (seconds_of(partial(it, one), repeats=30) for it in (policy, problem.base_policy))
    return {"q_factor_seconds": seconds / counts[-1], "decision_seconds": network, "base_seconds": base}


def _profile(folder: Path, iterations: int, *flags: str, threads: int | None = None) -> dict[str, Any]:
    """The median time of each phase, and the peak memory, of `approx-mapi train spiders`."""
    command = [
        sys.executable,
        "-m",
        "approx_mapi",
        "train",
        "spiders",
        f"--out={folder}",
        f"--iterations={iterations}",
        *flags,
    ]
    environment = os.environ | ({"OMP_NUM_THREADS": str(threads)} if threads else {})
    process = subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status != 0:
        raise subprocess.CalledProcessError(status, command)
    events = EventAccumulator(str(folder)).Reload()
    tags = [
        tag
        for tag in events.Tags()["scalars"]
        if tag.startswith(("seconds/", "throughput/")) and tag != "seconds/total"
    ]
    medians = {tag: median(event.value for event in events.Scalars(tag)) for tag in tags}
    iteration = sum(seconds for tag, seconds in medians.items() if tag.startswith("seconds/"))
    return medians | {"iteration": iteration, "peak_gb": usage.ru_maxrss / 2**20}


def processes(study: Study) -> None:
    for count in (1, 2):
        folder = study.new_folder(f"processes-{count}")
        study.record(f"processes/{count}", _profile(folder, 4, f"--devices={count}", threads=1))
    networks = approx_mapi.load(folder / "best.ckpt").weights()
    study.record(
        "gradient_bytes", {name: sum(it.nbytes for it in network.values()) for name, network in networks.items()}
    )
