"""How time and memory grow with the team and the processes."""

import os
import subprocess
import sys
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import approx_mapi
from approx_mapi.config.settings import Settings
from approx_mapi.core.hardware import has_fast_bf16
from approx_mapi.core.q_factors import Estimator
from approx_mapi.core.sweep import sweep
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.problems import Spiders
from benchmarks.study import Study, seconds_of


def teams(study: Study) -> None:
    """One sweep of 1,024 states on a 20x20 grid with 8 flies."""
    sizes, times, counts = [4, 8, 16, 32, 64], [], []
    for spiders in sizes:
        problem = Spiders(20, 20, spiders, 8)
        policy, state = NetworkPolicy(problem, Settings()), problem.initial(1024)
        policy.autocast = lambda: torch.autocast("cpu", enabled=has_fast_bf16(torch.device("cpu")))
        arguments = (
            Estimator(problem, policy, 0, policy.cost_to_go, 5).at(state),
            problem.base_policy(state),
            problem.allowed(state),
        )
        times.append(seconds_of(lambda arguments=arguments: counts.append(sweep(*arguments).computed), repeats=1))  # type: ignore[misc]
    exponent = float(np.polyfit(np.log(sizes), np.log(times), 1)[0])
    study.record(
        "teams",
        {
            "spiders": sizes,
            "q_factors_per_state": [n / 1024 for n in counts[::2]],
            "seconds": times,
            "exponent": exponent,
        },
    )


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
