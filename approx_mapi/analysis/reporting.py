"""Learning curves and a table of final costs, from run folders."""

import csv
import io
import json
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from approx_mapi.analysis.evaluation import with_interval
from approx_mapi.config.files import read_text, write_atomically
from approx_mapi.config.settings import Settings
from approx_mapi.config.sources import read_settings
from approx_mapi.errors import MapiError, describe
from approx_mapi.storage.folder import RunFolder

_COLUMNS = ("run", "seed", "iterations", "seconds", "base", "base_ci95", "cost", "ci95", "truncated", "optimum")


@dataclass(frozen=True)
class _Run:
    name: str
    settings: Settings
    seconds: list[float]
    costs: list[float]
    base: float
    final: dict[str, float]
    """The results on fresh episodes. Empty until the run has finished."""

    def row(self) -> dict[str, object]:
        progress = {"iterations": len(self.costs), "seconds": self.seconds[-1], "optimum": self.settings.optimum}
        return {"run": self.name, "seed": self.settings.seed, **progress, **self.final}


def report(runs: Sequence[str | Path], out: str | Path) -> tuple[Path, Path]:
    """Write `out`.png and `out`.csv. Runs that differ only in their seed share a curve and a band."""
    folders = [Path(run).resolve() for run in runs]
    root = os.path.commonpath([folder.parent for folder in folders])
    read = [_read(RunFolder(folder), str(folder.relative_to(root))) for folder in folders]
    stem = str(out).removesuffix(".png").removesuffix(".csv")
    picture, table = Path(f"{stem}.png"), Path(f"{stem}.csv")
    write_atomically(picture, _png(read))
    write_atomically(table, _csv(read))
    return picture, table


def _read(folder: RunFolder, name: str) -> _Run:
    if not folder.config.is_file():
        raise MapiError(f"{folder.path} holds no run (there is no {folder.config.name})")
    seconds, costs, base = _logged(folder)
    final = {}
    if folder.summary.exists():
        try:
            summary = json.loads(read_text(folder.summary))
            policies = summary["policies"]
            if not seconds:  # without a readable log, the curve is just the final result
                seconds, costs = (
                    [value] * summary["iterations"] for value in (summary["seconds"], policies["network"]["cost"])
                )
                base = [policies["base"]["cost"]]
            if summary["iterations"] == len(seconds):  # otherwise the run was resumed after the summary was written
                final = {"base": float(policies["base"]["cost"]), "base_ci95": float(policies["base"]["ci95"])}
                final |= {key: policies["network"][key] + 0 for key in ("cost", "ci95", "truncated")}
                if "reward" in policies["network"]:
                    final["reward"] = float(policies["network"]["reward"])
        except (ValueError, KeyError, TypeError):
            raise MapiError(f"{folder.summary} is damaged; resuming the run writes it again") from None
    if not seconds:
        raise MapiError(f"{folder.path} has not logged an iteration yet")
    return _Run(name, read_settings(folder.config), seconds, costs[: len(seconds)], base[0], final)


def _logged(folder: RunFolder) -> list[list[float]]:
    """Return the logged seconds, iterate costs and base policy costs. A series is empty if missing or unreadable."""
    tags = ("seconds/total", "cost/iterate", "cost/base")
    try:  # TensorBoard has no public reader of its files
        from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

        events = EventAccumulator(str(folder.path), size_guidance={"scalars": 0}).Reload()
        logged = events.Tags()["scalars"]
        return [[event.value for event in events.Scalars(tag)] if tag in logged else [] for tag in tags]
    except (ImportError, AttributeError, TypeError) as error:
        warnings.warn(f"no curves: this TensorBoard's reader failed with {describe(error)}", stacklevel=2)
        return [[], [], []]


def _csv(runs: Sequence[_Run]) -> bytes:
    buffer = io.StringIO()
    writer = csv.DictWriter(buffer, _COLUMNS + ("reward",) * any("reward" in run.final for run in runs))
    writer.writeheader()
    for run in runs:
        # A spreadsheet would run a name that starts like a formula.
        writer.writerow(run.row() | {"run": "'" * run.name.startswith(tuple("=+-@\t\r")) + run.name})
    return buffer.getvalue().encode("utf-8-sig", errors="replace")


def _png(runs: Sequence[_Run]) -> bytes:
    problems: dict[str, dict[str, list[_Run]]] = {}
    for run in runs:
        groups = problems.setdefault(run.settings.model_dump_json(include={"problem", "horizon"}), {})
        groups.setdefault(run.settings.model_dump_json(exclude={"seed"}), []).append(run)
    heights = [3.6] * len(problems) + [0.28 * (len(runs) + 1)]
    figure = Figure((8, sum(heights)), dpi=120, layout="constrained")
    *panels, footer = figure.subplots(len(heights), height_ratios=heights)
    for axes, groups in zip(panels, problems.values(), strict=True):
        _curves(axes, list(groups.values()))
    _table(footer, runs)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()


def _curves(axes: Axes, groups: Sequence[Sequence[_Run]]) -> None:
    lines, labels = [], []
    for group in groups:
        first, last = min(run.seconds[0] for run in group), max(run.seconds[-1] for run in group)
        times = np.linspace(first, last, 300)
        costs = np.stack([np.interp(times, run.seconds, run.costs) for run in group])
        lines += axes.plot(times, costs.mean(0), marker="o", markevery=[-1], markersize=4)
        axes.fill_between(times, costs.min(0), costs.max(0), color=lines[-1].get_color(), alpha=0.2, linewidth=0)
        labels.append(group[0].name + (f" and {len(group) - 1} more (mean and range)" if len(group) > 1 else ""))
    lines.append(
        axes.axhline(float(np.mean([run.base for group in groups for run in group])), color="0.4", linestyle="--")
    )
    labels.append("base policy")
    if optima := [group[0].settings.optimum for group in groups if group[0].settings.optimum is not None]:
        lines.append(axes.axhline(optima[0], color="black", linestyle=":"))
        labels.append("optimum")
    # Matplotlib hides labels that start with an underscore, hence the space.
    for text in axes.legend(lines, [f" {label}" for label in labels]).get_texts():
        text.set_parse_math(False)
    what = "minus the reward" if any("reward" in run.final for group in groups for run in group) else "cost"
    axes.set(xlabel="seconds", ylabel=f"{what} on the scoring episodes")


def _table(axes: Axes, runs: Sequence[_Run]) -> None:
    def cost(run: _Run, mean: str, ci95: str) -> str:
        if "reward" in run.final:
            return f"reward {with_interval(0.0 - run.final[mean], run.final[ci95])}"
        return with_interval(run.final[mean], run.final[ci95]) if run.final else "unfinished"

    rows = [
        [run.name, str(run.settings.seed), cost(run, "base", "base_ci95"), cost(run, "cost", "ci95")] for run in runs
    ]
    headings = ["run", "seed", "base, fresh episodes", "network, fresh episodes"]
    table = axes.table(
        [headings, *rows],
        colWidths=[0.4, 0.08, 0.26, 0.26],
        cellLoc="left",
        bbox=axes.dataLim.unit(),
        edges="horizontal",
    )
    for cell in table.get_celld().values():
        cell.get_text().set_parse_math(False)
    axes.set_axis_off()
