"""Benchmark approx-mapi. Each part can run alone, and adds its results to one shared file."""

import argparse
import importlib
import platform
import re
import sys
import time
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch

from approx_mapi.runtime.hardware import has_fast_bf16
from benchmarks import contest
from benchmarks.study import Study

# Each part's function and its arguments. Functions are imported by name, so that a part needs only its own libraries.
PARTS: dict[str, tuple[Any, ...]] = {
    "presets": ("contest.ours", contest.PRESETS),
    "derived": ("contest.ours", contest.DERIVED),
    "dispatch": ("contest.ours", contest.DISPATCH),
    "mappo": ("contest.rival", contest.TUNED),
    "mappo-derived": ("contest.rival", contest.UNTUNED),
    "figures": ("figures.curves",),
    "structure-small": ("targets.structures", (3, 5, 10)),
    "structure-50": ("targets.structures", (50,)),
    "structure-100": ("targets.structures", (100,)),
    "structure-1000": ("targets.thousand_components",),
    "lost-sales": ("targets.lost_sales",),
    "queues": ("targets.queues",),
    "examples": ("targets.examples",),
    "constraints": ("targets.constraints",),
    "real-controls": ("targets.real_controls",),
    "travel": ("targets.travel_costs",),
    "workshop": ("outside.workshop",),
    "taxi": ("outside.taxi",),
    "model-free": ("model_free.contest", ("CartPole-v1", "Pendulum-v1", "LunarLander-v3")),
    "model-free-teams": ("model_free.contest", ("Foraging-8x8-2p-2f-v3", "mobile-small-central-v0", "simple_spread")),
    "carried-over": ("outside.carried_over",),
    "simulation": ("engine.simulation",),
    "shortcuts": ("shortcuts.slowdowns",),
    "rates": ("engine.step_rates",),
    "share": ("share.evaluation",),
    "played": ("share.played",),
    "teams": ("scaling.teams",),
    "cores": ("cores.minutes", ("spiders", "dispatch", "structure 50", "workshop")),
    "ceiling": ("cores.ceiling",),
    "race": ("race.race",),
}
ON_REQUEST: dict[str, tuple[Any, ...]] = {
    "readme-structures": ("targets.headline_structures",),
    "readme-averages": ("targets.headline_averages",),
    "rollout": ("targets.standard_against_multiagent",),
    "exact": ("targets.exact_costs",),
    "proximity": ("proximity.groups",),
    "search": ("tuning.search",),
    "tuning": ("tuning.refine",),
    "adapters": ("adapters.stepping",),
    "gpu": ("gpu.compare",),
}
"""These run only when named: they repeat rows of other parts, do not depend on the learner, or need a GPU."""
_ON_ALL_CORES = "simulation", "rates", "played", "cores", "ceiling", "race"


def _cpu_name() -> str | None:
    if hasattr(torch.cpu, "get_capabilities"):  # older versions of torch lack it
        return torch.cpu.get_capabilities().get("cpu_name")
    names = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()) if sys.platform == "linux" else []
    return next(iter(names), platform.processor())


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    listing = f"by default {', '.join(PARTS)}; on request {', '.join(ON_REQUEST)}"
    parser.add_argument("parts", nargs="*", metavar="PART", help=listing)
    parser.add_argument("--full", action="store_true", help="whole budgets, not a twentieth")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--tables", type=Path, help="for structure: an .npz file in place of its own tables")
    parser.add_argument("--out", type=Path, help="default: runs/benchmark-full or runs/benchmark-short")
    arguments, known = parser.parse_args(), PARTS | ON_REQUEST
    if unknown_parts := set(arguments.parts) - set(known):
        parser.error(f"unknown part {unknown_parts.pop()}")

    folder = arguments.out or Path("runs") / f"benchmark-{'full' if arguments.full else 'short'}"
    study = Study(folder, 1.0 if arguments.full else 0.05, arguments.seed, arguments.tables)
    machine = {
        "cpu": _cpu_name(),
        "bf16": has_fast_bf16(torch.device("cpu")),
        "python": platform.python_version(),
        "torch": version("torch"),
        "seed": study.seed,
    }
    cores = torch.get_num_threads()
    for part in arguments.parts or PARTS:
        torch.set_num_threads(used := cores if part in _ON_ALL_CORES else 1)
        print(time.strftime("%H:%M:%S"), part, flush=True)
        (name, *given), started = known[part], time.perf_counter()
        module, function = name.split(".")
        getattr(importlib.import_module(f"benchmarks.{module}"), function)(study, *given)
        study.record(f"machine/{part}", machine | {"threads": used, "seconds": time.perf_counter() - started})
    print(f"Wrote {study.path}")


if __name__ == "__main__":
    main()
