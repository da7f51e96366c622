"""Train on each row of the suite, and score the policy as a share of the way from its start to its reference."""

import argparse
import re
import sys
from collections.abc import Iterator
from pathlib import Path

from benchmarks.suite import processes, results
from benchmarks.suite.jobs import Job, missing_ends
from benchmarks.suite.rows import ROWS, Row
from benchmarks.suite.table import table


def _arguments(words: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.suite", description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"by default all: {', '.join(ROWS)}")
    parser.add_argument("--method", choices=("library", "ppo"), default="library")
    parser.add_argument("--library", type=Path, default=processes.ROOT, help="the checkout whose approx_mapi trains")
    parser.add_argument("--label", default="current", help="the column that the results go under")
    parser.add_argument("--folder", type=Path, default=Path("runs/suite"), help="for each trial's log and run")
    parser.add_argument("--results", type=Path, help="the file to add to; by default results.json in the folder")
    parser.add_argument("--resume", action="store_true", help="skip the rows that the label already has")
    parser.add_argument("--show", action="store_true", help="print the table, and run nothing")
    parser.add_argument("--scale", type=float, default=1.0, help="the share of each row's minutes to use")
    parser.add_argument("--seed", type=int, default=0, help="of training; the scored episodes stay the same")
    parser.add_argument("--seeds", type=int, default=1, help="how many training seeds, from --seed on")
    arguments = parser.parse_intermixed_args(words)
    if unknown := [name for name in arguments.rows if name not in ROWS]:
        parser.error(f"unknown row {unknown[0]}; choose from {', '.join(ROWS)}")
    if arguments.label in results.ENDS or not re.fullmatch(r"\w[\w.-]*", arguments.label):
        parser.error("a label is a word of letters, digits, dots and dashes, other than start and reference")
    if not (arguments.library / "approx_mapi" / "__init__.py").exists():
        parser.error(f"{arguments.library} is not a checkout of approx-mapi")
    if not arguments.scale > 0:
        parser.error("--scale must be above 0")
    arguments.results = arguments.results or arguments.folder / "results.json"
    return arguments


def _trainings(rows: list[Row], arguments: argparse.Namespace, known: results.Results, offset: int) -> Iterator[Job]:
    """Yield the jobs of one seed. A row that lacks a package is recorded as such, unless it has a result."""
    label = results.seed_label(arguments.label, offset)
    done = [name for name, entry in known.get(label, {}).items() if entry["status"] != "not installed"]
    for row in rows:
        if (arguments.resume and row.name in done) or (arguments.method == "ppo" and not row.has_ppo):
            continue
        if missing := row.missing_packages():
            entry = {"status": "not installed", "cause": f"it needs {', '.join(missing)}"}
            print(f"{row.name} is left out: {entry['cause']}", file=sys.stderr)
            if row.name not in done:
                results.record(arguments.results, label, row.name, entry)
        else:
            yield Job(row.name, arguments.method, label, arguments.scale * row.minutes, arguments.seed + offset)


def _jobs(rows: list[Row], arguments: argparse.Namespace) -> list[Job]:
    known = results.read(results.RECORDED, arguments.results)
    trainings = [job for offset in range(arguments.seeds) for job in _trainings(rows, arguments, known, offset)]
    trained_rows = list(dict.fromkeys(job.row for job in trainings))
    return [*missing_ends(trained_rows, known), *trainings]


def main(words: list[str] | None = None) -> None:
    arguments = _arguments(words)
    rows = [ROWS[name] for name in dict.fromkeys(arguments.rows or ROWS)]
    if not arguments.show:
        processes.run(_jobs(rows, arguments), arguments.library, arguments.folder, arguments.results)
    print(table(results.read(results.RECORDED, arguments.results), rows))


if __name__ == "__main__":
    processes.exit_on_signals()
    main()
