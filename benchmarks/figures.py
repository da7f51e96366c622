"""Plot cost against wall time and against simulator steps."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from benchmarks.contest import RIVALLED
from benchmarks.study import Study

_METHODS = {"ours": ("approx-mapi", "tab:blue"), "mappo": ("MAPPO", "tab:orange")}


def time_to_match(curve: Sequence[Sequence[float]], goal: float) -> float | None:
    """Return the seconds of the first point from which all costs are at most `goal`, or None if there is none."""
    above = max((place for place, point in enumerate(curve) if point[2] > goal), default=-1)
    return curve[above + 1][0] if above + 1 < len(curve) else None


def curves(study: Study) -> None:
    """Draw curves.png, and record when approx-mapi matched MAPPO's final cost."""
    results = study.results
    names = [name for name in RIVALLED if all(f"{method}/{name}" in results for method in _METHODS)]
    figure = Figure((2.4 * len(names), 5), dpi=100, layout="constrained")
    for name, column in zip(names, figure.subplots(2, len(names), squeeze=False).T, strict=True):
        runs = {method: results[f"{method}/{name}"]["curve"] for method in _METHODS}
        goal, base = runs["mappo"][-1][2], results[f"base/{name}"]["cost"]
        study.record(f"time to match/{name}", {"cost": goal, "seconds": time_to_match(runs["ours"], goal)})
        least = min(point[2] for curve in runs.values() for point in curve)
        for axis, (axes, label) in enumerate(zip(column, ("seconds", "simulator steps"), strict=True)):
            for method, (legend, colour) in _METHODS.items():
                along, costs = ([point[coordinate] for point in runs[method]] for coordinate in (axis, 2))
                axes.plot(along, costs, ".-", color=colour, linewidth=1, label=legend)
            axes.set(xscale="log", xlabel=label, ylim=(least - 0.02 * (base - least), least + 0.4 * (base - least)))
            axes.tick_params(which="minor", labelbottom=False)
            axes.grid(alpha=0.3)
        column[0].set_title(f"{name}\nbase {base:.4g}", fontsize=10)
    for axes in figure.axes[:: len(names)]:
        axes.set_ylabel("cost on fresh episodes")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    figure.savefig(study.folder / "curves.png")
