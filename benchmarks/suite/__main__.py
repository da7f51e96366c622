"""Train on each row of the suite, and score the policy as a share of the way from its start to its reference."""

import argparse
import re
import signal
import sys
import time
from contextlib import closing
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


def _jobs(rows: list[Row], arguments: argparse.Namespace) -> list[Job]:
    """Notes the rows that lack a package, and returns the jobs of the others."""
    known = results.read(results.RECORDED, arguments.results)
    done = [name for name, entry in known.get(arguments.label, {}).items() if entry["status"] != "not installed"]
    wanted = []
    for row in rows:
        if (arguments.resume and row.name in done) or (arguments.method == "ppo" and not row.has_ppo):
            continue
        if missing := row.missing_packages():
            entry = {"status": "not installed", "cause": f"it needs {', '.join(missing)}"}
            print(f"{row.name} is left out: {entry['cause']}", file=sys.stderr)
            if row.name not in done:
                results.record(arguments.results, arguments.label, row.name, entry)
        else:
            wanted.append(row)
    method, label = arguments.method, arguments.label
    trainings = [Job(row.name, method, label, arguments.scale * row.minutes, arguments.seed) for row in wanted]
    return [*missing_ends(wanted, known), *trainings]


def main(words: list[str] | None = None) -> None:
    arguments = _arguments(words)
    rows = [ROWS[name] for name in dict.fromkeys(arguments.rows or ROWS)]
    if not arguments.show:
        with closing(processes.finished(_jobs(rows, arguments), arguments.library, arguments.folder)) as trials:
            for job, entry in trials:
                results.record(arguments.results, job.label, job.name, entry)
                outcome = entry.get("cause") or f"{entry['score']:.4g}"
                print(time.strftime("%H:%M:%S"), f"{job.label}, {job.name}, {entry['status']}: {outcome}", flush=True)
    print(table(results.read(results.RECORDED, arguments.results), rows))


if __name__ == "__main__":
    # The trials are in process groups of their own, so being told to end must unwind to the code that stops them.
    for ending in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(ending, lambda number, _: sys.exit(128 + number))
    main()
