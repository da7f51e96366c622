"""Compare a minute of training on a GPU, on one core, and on all the cores that the GPU run leaves free."""

import json
import os
import subprocess
import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from statistics import median
from typing import Any

import torch

import approx_mapi
from approx_mapi.config.sources import read_settings
from approx_mapi.problems import Spiders, Structure
from benchmarks.study import FRESH, Study

PROBLEMS: dict[str, tuple[Callable[[], approx_mapi.Problem], int]] = {
    "spiders-large": (lambda: Spiders(20, 20, 16, 8), 50_000),
    "structure-1000": (lambda: Structure(1000, 950, interval=22, inspected=500), 2000),
    "coverage": (lambda: import_module("benchmarks.coverage").problem(), 20_000),
}
"""Each problem's factory, and the number of episodes that its costs are measured on."""
_GPU_CORES = 2
"""The cores reserved for a GPU run: one launches the kernels, and the other runs the driver's threads."""


def compare(study: Study) -> None:
    """Run the comparison. The one-core runs go first, so that busy cores do not slow them and flatter the GPU."""
    cores = sorted(os.sched_getaffinity(0))
    if not torch.cuda.is_available() or len(cores) <= _GPU_CORES:
        raise SystemExit(f"the part gpu needs a CUDA device and more than {_GPU_CORES} cores")
    has_jax = find_spec("jax") and find_spec("gymnasium")
    names = [name for name in PROBLEMS if name != "coverage" or has_jax]
    if not has_jax:
        print("  coverage is left out, since it needs the extra jax")

    spaced_cores = cores[:: len(cores) // len(names)]
    jobs = {(name, "one core"): ("cpu", [core]) for name, core in zip(names, spaced_cores, strict=False)}
    runs = _train_in_parallel(study, jobs)
    for name in names:
        jobs = {(name, "gpu"): ("cuda", cores[:_GPU_CORES]), (name, "other cores"): ("cpu", cores[_GPU_CORES:])}
        runs |= _train_in_parallel(study, jobs)
    for name in names:
        own = {place: folder for (problem, place), folder in runs.items() if problem == name}
        study.record(f"gpu/{name}", {"gpu_name": torch.cuda.get_device_name()} | _results(name, own))


def _train_in_parallel(
    study: Study, jobs: dict[tuple[str, str], tuple[str, Sequence[int]]]
) -> dict[tuple[str, str], Path]:
    """Train each (problem, place) job in its own process, on its device and cores. Return the run folders."""
    folders, processes = {}, []
    for (name, place), (device, cores) in jobs.items():
        folders[name, place] = folder = study.new_folder(f"{name}-{place.replace(' ', '-')}")
        variables = {"OMP_NUM_THREADS": str(len(cores))} | ({"JAX_PLATFORMS": "cpu"} if device == "cpu" else {})
        process = subprocess.Popen(
            [sys.executable, "-m", __name__, name, device, str(study.seed), str(folder)],
            env=os.environ | variables,
            preexec_fn=lambda cores=cores: os.sched_setaffinity(0, cores),
        )
        processes.append(process)
    if any([process.wait() for process in processes]):  # noqa: C419 (wait for every process)
        raise SystemExit("a run has failed")
    return folders


def _results(name: str, folders: dict[str, Path]) -> dict[str, Any]:
    """Return each run's speed, and the costs of all their policies on the same fresh episodes."""
    make, episodes = PROBLEMS[name]
    problem = make().to("cuda")
    policies = {"base": problem.base_policy}
    for place, folder in folders.items():
        policies[place] = approx_mapi.load(folder / "best.ckpt", problem=problem, device="cuda")
    costs = approx_mapi.evaluate(problem, policies, episodes, FRESH, quiet=True)
    results = {place: {"cost": result["cost"], "ci95": result["ci95"]} for place, result in costs.items()}
    for place, folder in folders.items():
        results[place] |= json.loads((folder / "speed.json").read_text())
    return {"episodes": episodes} | results


def _train(name: str, device: str, seed: int, folder: Path) -> None:
    iterations: list[dict[str, float]] = []
    summary = approx_mapi.train(
        PROBLEMS[name][0](),
        folder,
        minutes=1,
        device=device,
        seed=seed,
        quiet=True,
        on_iteration=lambda iteration: iterations.append(iteration.metrics),
    )
    later_half = iterations[len(iterations) // 2 :]
    settings = read_settings(folder / "config.yaml")
    speed = {
        "q_factors_per_second": median([metrics["throughput/q_factors_per_second"] for metrics in later_half] or [0]),
        "samples": settings.improvement.samples,
        "states_improved": sum(metrics["states/improved"] for metrics in iterations),
        "processes": summary["processes"],
        "seconds_in": summary["seconds_in"],
    }
    (folder / "speed.json").write_text(json.dumps(speed))


if __name__ == "__main__":
    _train(sys.argv[1], sys.argv[2], int(sys.argv[3]), Path(sys.argv[4]))
