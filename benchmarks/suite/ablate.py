"""Train with and without each of the learner's mechanisms, and print the scores of every seed side by side."""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path

from benchmarks.suite import processes, results
from benchmarks.suite.ablations import ABLATIONS, MINUTES
from benchmarks.suite.jobs import Job
from benchmarks.suite.table import aligned

RECORDED = Path(__file__).with_name("ablations.json")
WITH_ALL = "all"
"""The label of the runs in which nothing is switched off."""


def jobs_for(names: Sequence[str], seeds: int) -> Iterator[Job]:
    """Yield the runs of one row next to each other, so that a drift in the machine's speed affects them alike."""
    for seed in range(seeds):
        for row, minutes in MINUTES.items():
            ablated = [name for name in names if row in ABLATIONS[name].rows]
            for name in [None, *ablated] if ablated else []:
                yield Job(row, "library", results.seed_label(name or WITH_ALL, seed), minutes, seed, name)


def table(found: results.Results, names: Sequence[str]) -> str:
    def scores(label: str, row: str) -> str:
        entries = results.of_all_seeds(found, label, row)
        return ", ".join(f"{entry['score']:.4g}" if "score" in entry else entry["status"] for entry in entries)

    lines = [["Mechanism", "Row", "Minutes", "With", "Without"]]
    for name in names:
        for row in ABLATIONS[name].rows:
            lines.append([name, row, f"{MINUTES[row]:g}", scores(WITH_ALL, row), scores(name, row)])
    return "\n".join(aligned(lines))


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.suite.ablate", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="MECHANISM", help=f"by default all: {', '.join(ABLATIONS)}")
    parser.add_argument("--seeds", type=int, default=2, help="how many training seeds")
    parser.add_argument("--folder", type=Path, default=Path("runs/ablations"), help="for the results, logs and runs")
    parser.add_argument("--show", action="store_true", help="print the recorded table, and run nothing")
    arguments = parser.parse_args(words)
    if unknown := [name for name in arguments.names if name not in ABLATIONS]:
        parser.error(f"unknown mechanism {unknown[0]}; choose from {', '.join(ABLATIONS)}")
    names, path = arguments.names or list(ABLATIONS), RECORDED
    if not arguments.show:
        path = arguments.folder / "results.json"
        processes.run(jobs_for(names, arguments.seeds), processes.ROOT, arguments.folder, path)
    print(table(results.read(path), names))


if __name__ == "__main__":
    processes.exit_on_signals()
    main()
