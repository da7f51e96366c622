"""Cost against wall time and against simulator steps."""

from statistics import fmean

from matplotlib.figure import Figure

from benchmarks.contest import RIVALLED
from benchmarks.study import Study

_METHODS = {
    "ours": ("approx-mapi", "tab:blue"),
    "discounted": ("approx-mapi, discount 0.95", "tab:green"),
    "mappo": ("MAPPO", "tab:orange"),
}


def curves(study: Study) -> None:
    """Draws curves.png, and records when each of our runs first matched the mean of MAPPO's final costs."""
    presets = [name for name in RIVALLED if any(key.startswith(f"mappo/{name}/") for key in study.results)]
    figure = Figure((3.2 * len(presets), 5.6), dpi=100, layout="constrained")
    for preset, column in zip(presets, figure.subplots(2, len(presets), squeeze=False).T, strict=True):
        runs = {
            method: [it["curve"] for key, it in study.results.items() if key.startswith(f"{method}/{preset}/")]
            for method in _METHODS
        }
        goal = fmean(curve[-1][2] for curve in runs["mappo"])
        reached = [next((seconds for seconds, _, cost in curve if cost <= goal), None) for curve in runs["ours"]]
        study.record(f"time to match mappo/{preset}", {"cost": goal, "seconds": reached})
        least, base = (
            min(point[2] for curves in runs.values() for curve in curves for point in curve),
            study.results[f"base/{preset}"]["cost"],
        )
        for axis, (axes, label) in enumerate(zip(column, ("seconds", "simulator steps"), strict=True)):
            for method, (name, colour) in _METHODS.items():
                for index, curve in enumerate(runs[method]):
                    along, costs = [point[axis] for point in curve], [point[2] for point in curve]
                    axes.plot(along, costs, ".-", color=colour, linewidth=1, label=None if index else name)
            axes.set(xscale="log", xlabel=label, ylim=(least - 0.02 * (base - least), least + 0.25 * (base - least)))
            axes.grid(alpha=0.3)
        column[0].set_title(f"{preset} (base {base:.3g})")
    for axes in figure.axes[:: len(presets)]:
        axes.set_ylabel("cost on fresh episodes")
    figure.legend(*figure.axes[len(presets) - 1].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(study.folder / "curves.png")
