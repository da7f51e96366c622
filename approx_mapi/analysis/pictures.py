"""Render policies' episodes with a problem's `draw` method."""

import io
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from approx_mapi.analysis.evaluation import as_played_by, guarded, taken_in
from approx_mapi.analysis.progress import PATIENCE, ProgressBar
from approx_mapi.config.files import write_atomically
from approx_mapi.config.validation import whole_number
from approx_mapi.contract.problem import Policy, Problem
from approx_mapi.contract.stages import advance, ended
from approx_mapi.contract.states import State, map_fields
from approx_mapi.errors import MapiError, blaming
from approx_mapi.runtime import noise
from approx_mapi.simulation.episodes import start_states

if TYPE_CHECKING:
    from approx_mapi.contract.simulator import Simulator

_PANEL_INCHES = 3.2
_FILMSTRIP_PANELS = 4
MAX_STAGES = 1000
_Panel = tuple[str, Problem, State]
"""A title, and a state with the problem that draws it."""


def render(
    problem: "Problem | Simulator",
    policies: Mapping[str, Policy],
    path: str | Path,
    seed: int = 0,
    stages: int = 50,
    *,
    quiet: bool = False,
) -> None:
    """Write a GIF of `policies` side by side, with the same start state and common random numbers."""
    seed, stages = whole_number("seed", seed), whole_number("stages", stages, 1, MAX_STAGES)
    problem, policies = taken_in(problem, policies)
    if not policies:
        raise MapiError("policies: there is none to draw")
    with ProgressBar("playing", quiet, PATIENCE) as bar:
        problems = {name: as_played_by(policy, problem) for name, policy in policies.items()}
        episodes = {
            name: episode(own_problem, guarded(own_problem, policies[name], f"policy {name}"), seed, stages)
            for name, own_problem in problems.items()
        }
        frames, length = [], max(map(len, episodes.values()))
        for stage in range(length):
            moments = {name: min(stage, len(played) - 1) for name, played in episodes.items()}
            panels = [_panel(problems[name], f"{name}: ", episodes[name], at) for name, at in moments.items()]
            frames.append(Image.fromarray(_draw(panels, dpi=100)))
            bar.status, bar.done = "drawing", len(frames) / length
    buffer, milliseconds = io.BytesIO(), [400 if len(frames) < 30 else 200] * (len(frames) - 1) + [2000]
    frames[0].save(buffer, "GIF", save_all=True, append_images=frames[1:], duration=milliseconds, loop=0)
    write_atomically(Path(path), buffer.getvalue())


def filmstrip(problem: Problem, policy: Policy) -> np.ndarray:
    """Return a few evenly spaced frames of one episode, side by side, as pixels [height, width, 3]."""
    played = episode(problem, policy, seed=0, stages=30)
    moments = np.linspace(0, len(played) - 1, _FILMSTRIP_PANELS).round().astype(int)
    return _draw([_panel(problem, "", played, moment) for moment in moments], dpi=70)


@torch.no_grad()
def episode(problem: Problem, policy: Policy, seed: int, stages: int) -> list[tuple[State, float]]:
    """Play one episode, and return its states, without their batch axis, each with the cost so far."""
    with noise.seeded("picture", seed):
        state, key = start_states(problem, 1), noise.new_keys(1, problem.device)
        played = [(state, 0.0)]
        while len(played) <= stages and not ended(problem, state):
            stage = len(played) - 1
            draws = noise.uniform(key, noise.salts(stage, problem.noise_size, problem.device))
            state, cost = advance(problem, state, policy(state), draws)
            so_far = played[-1][1]
            added = (float(cost) - so_far) / (stage + 1) if problem.average else problem.discount**stage * float(cost)
            played.append((state, so_far + added))
    return [(map_fields(lambda field: field[0].cpu(), state), cost) for state, cost in played]


def _panel(problem: Problem, label: str, played: list[tuple[State, float]], stage: int) -> _Panel:
    state, cost = played[stage]
    what = "mean " * problem.average + (f"reward {0.0 - cost:.4g}" if problem.maximize else f"cost {cost:.4g}")
    return f"{label}stage {stage}, {what}", problem.to("cpu"), state


def _draw(panels: list[_Panel], dpi: int) -> np.ndarray:
    figure = Figure((_PANEL_INCHES * len(panels), _PANEL_INCHES + 0.2), dpi)
    canvas, row = FigureCanvasAgg(figure), figure.subplots(1, len(panels), squeeze=False)[0]
    figure.subplots_adjust(0.02, 0.03, 0.98, 0.9, wspace=0.08)
    with warnings.catch_warnings():
        # `draw` gets tensors, and NumPy warns about torch's array conversion when Matplotlib converts one.
        warnings.filterwarnings("ignore", "__array(_wrap)?__ ", DeprecationWarning)
        for axes, (title, problem, state) in zip(row, panels, strict=True):
            axes.set_axis_off()
            with blaming("draw"):
                problem.draw(state, axes)
            axes.set_title(title, fontsize=10, parse_math=False)
        canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]
