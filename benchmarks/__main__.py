"""Measure approx-mapi. Parts run one after another, and add to one file of results."""

import argparse
import os
import platform
import time
from importlib.metadata import version
from pathlib import Path

import torch

from approx_mapi.config.settings import Settings
from approx_mapi.core.hardware import has_fast_bf16
from approx_mapi.learning.ranks import Ranks
from benchmarks import contest, engine, figures, quality, scaling, tuning
from benchmarks.study import Study

PARTS = {
    "search": tuning.search,
    "tuning": tuning.refine,
    "ours": contest.ours,
    "mappo": contest.rival,
    "exact": quality.against_the_optimum,
    "huge": quality.huge_team,
    "outside": quality.outside_simulators,
    "ablation": quality.ablation,
    "discount": quality.training_discount,
    "rollout": quality.standard_against_multiagent,
    "simulation": engine.simulation,
    "networks": engine.networks,
    "plain": engine.plain_python,
    "teams": scaling.teams,
    "states": scaling.states,
    "processes": scaling.processes,
    "figures": figures.curves,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; all by default")
    parser.add_argument("--full", action="store_true", help="whole budgets and three seeds, not a twentieth and one")
    parser.add_argument("--seeds", type=int, nargs="+")
    parser.add_argument("--presets", nargs="+", default=list(contest.PRESETS), choices=contest.PRESETS)
    parser.add_argument("--out", type=Path, help="default: runs/benchmark-full or runs/benchmark-short")
    arguments = parser.parse_args()
    if strangers := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown part {strangers.pop()}")

    folder = arguments.out or Path("runs") / f"benchmark-{'full' if arguments.full else 'short'}"
    seeds = arguments.seeds or ([0, 1, 2] if arguments.full else [0])
    study = Study(folder, 1.0 if arguments.full else 0.05, seeds, arguments.presets)
    machine = {"cpu": torch.cpu.get_capabilities().get("cpu_name"), "cores": os.cpu_count()}
    machine |= {
        "threads": torch.get_num_threads(),
        "bf16": has_fast_bf16(torch.device("cpu")),
        "python": platform.python_version(),
    }
    machine |= {name: version(name) for name in ("torch", "lightning", "numba", "torchrl")}
    Ranks(Settings())  # so that no contestant pays for importing Lightning
    for part in arguments.parts or PARTS:
        print(time.strftime("%H:%M:%S"), part, flush=True)
        study.record(f"machine/{part}", machine)
        PARTS[part](study)
    print(f"Wrote {study.path}")


if __name__ == "__main__":
    main()
