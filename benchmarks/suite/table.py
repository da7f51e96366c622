"""The results as a Markdown table: each row's scores and shares, and each label's mean and worst share."""

from collections.abc import Sequence
from statistics import fmean
from typing import Any, NamedTuple

from benchmarks.suite.results import ENDS, Results, columns, of_all_seeds
from benchmarks.suite.rows import Row
from benchmarks.suite.shares import Estimate, share

FAILURES = "refused", "crashed", "timed out"
"""These count 0. A row that was not run, or whose package is not installed, does not count."""


def _entry(results: Results, label: str, row: Row) -> dict[str, Any]:
    return results.get(label, {}).get(row.name, {})


def _ends(results: Results, row: Row) -> tuple[float | None, float | None]:
    start, played = (_entry(results, end, row).get("score") for end in ENDS)
    return start, played if row.reference is None else row.reference


def _share(results: Results, entry: dict[str, Any], row: Row) -> Estimate | None:
    """Return the share of one run, or None where it does not count."""
    start, reference = _ends(results, row)
    if entry.get("status") in FAILURES:
        return Estimate(0.0, 0.0)
    if "score" not in entry or start is None or reference is None:
        return None
    return share(Estimate(entry["score"], entry["ci95"]), start, reference)


class _Run(NamedTuple):
    share: Estimate
    entry: dict[str, Any]


def _ranked_runs(results: Results, label: str, row: Row) -> list[_Run]:
    """Return the run of each seed that counts, from the worst to the best."""
    entries = of_all_seeds(results, label, row.name)
    runs = [_Run(part, entry) for entry in entries if (part := _share(results, entry, row))]
    return sorted(runs, key=lambda run: run.share.mean)


def _median(runs: list[_Run]) -> _Run:
    """Of an even number of ranked runs, the worse of the middle two is the median."""
    return runs[(len(runs) - 1) // 2]


def _figure(number: float | None) -> str:
    return "" if number is None else f"{number:.4g}"


def _cells(results: Results, label: str, row: Row) -> list[str]:
    runs = _ranked_runs(results, label, row)
    part, entry = _median(runs) if runs else (None, _entry(results, label, row))
    if "score" not in entry:
        return [entry.get("status", ""), "" if part is None else "0"]
    score = f"{_figure(entry['score'])} ± {_figure(float(format(entry['ci95'], '.2g')))}"
    if entry["minutes"] != row.minutes:
        score += f" in {entry['minutes']:g} min"
    if len(runs) > 1:
        worst, best = (_figure(run.get("score")) or run["status"] for _, run in (runs[0], runs[-1]))
        score += f" ({worst} to {best})"
    return [score, "" if part is None else f"{part.mean:z.2f} ± {part.ci95:.2f}"]


def _summary(results: Results, label: str, rows: Sequence[Row]) -> tuple[list[str], list[str]]:
    """The label's cells in the lines of the mean and of the worst."""
    shares = {row.name: _median(runs).share.mean for row in rows if (runs := _ranked_runs(results, label, row))}
    if not shares:
        return ["", ""], ["", ""]
    worst = min(shares, key=shares.__getitem__)
    return [f"{len(shares)} of {len(rows)} rows", f"{fmean(shares.values()):z.2f}"], [worst, f"{shares[worst]:z.2f}"]


def aligned(lines: list[list[str]]) -> list[str]:
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    ruled = [lines[0], ["-" * width for width in widths], *lines[1:]]
    return ["| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in ruled]


def table(results: Results, rows: Sequence[Row]) -> str:
    labels = [label for label in columns(results) if any(of_all_seeds(results, label, row.name) for row in rows)]
    heading = ["Row", "Minutes", "Start", "Reference"]
    body = [[row.name, f"{row.minutes:g}", *map(_figure, _ends(results, row))] for row in rows]
    mean, worst = ["mean", "", "", ""], ["worst", "", "", ""]
    for label in labels:
        heading += [label, "Share"]
        for line, row in zip(body, rows, strict=True):
            line += _cells(results, label, row)
        for line, cells in zip((mean, worst), _summary(results, label, rows), strict=True):
            line += cells
    causes = [
        f"- {label}, {row.name}, {entry['status']}: {entry['cause']}"
        for label in results
        for row in rows
        if "cause" in (entry := _entry(results, label, row))
    ]
    return "\n".join([*aligned([heading, *body, mean, worst]), "", *causes]).rstrip()
