"""Train approx-mapi and Stable-Baselines3 on third-party environments, and compare returns on the same episodes."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import gymnasium
import numpy as np
import torch
from matplotlib.figure import Figure
from mpe2 import simple_spread_v4

import approx_mapi
from approx_mapi.learning.learner import Iteration
from approx_mapi.runtime.intervals import interval
from benchmarks import baselines
from benchmarks.figures import time_to_match
from benchmarks.study import SEEDS, Study, frozen, middle


class Entry(NamedTuple):
    make_env: Callable[[], Any]
    minutes: float
    episodes: int
    """The number of episodes for the final return. Each point on a learning curve uses the first third of them."""


ENTRIES = {
    "CartPole-v1": Entry(partial(gymnasium.make, "CartPole-v1"), 0.5, 30),
    "Pendulum-v1": Entry(partial(gymnasium.make, "Pendulum-v1"), 1, 90),
    "LunarLander-v3": Entry(partial(gymnasium.make, "LunarLander-v3"), 2, 60),
    "Foraging-8x8-2p-2f-v3": Entry(partial(gymnasium.make, "lbforaging:Foraging-8x8-2p-2f-v3"), 2, 300),
    "mobile-small-central-v0": Entry(partial(gymnasium.make, "mobile_env:mobile-small-central-v0"), 2, 30),
    "simple_spread": Entry(simple_spread_v4.parallel_env, 3, 150),
}
_HEADLINE = "LunarLander-v3"


def returns(env: Any, act: baselines.Actor, episodes: int) -> torch.Tensor:
    """Return the returns [episodes] of `act`, measured in the environment's own loop."""
    totals = torch.zeros(episodes, dtype=torch.float64)
    for episode in range(episodes):
        (observation, info), is_over = env.reset(seed=10_000 + episode), False
        while not is_over:
            observation, reward, terminated, truncated, info = env.step(act(observation, info))
            is_team = isinstance(reward, dict)
            totals[episode] += np.mean(list(reward.values())) if is_team else np.sum(reward)
            is_over = not env.agents if is_team else terminated or truncated
    return totals


class Curve:
    """Snapshots of a learner at growing intervals."""

    def __init__(self, study: Study, entry: Entry) -> None:
        self.entry, self.episodes, self.started = entry, study.episodes(entry.episodes), time.perf_counter()
        self.due, self.points = 3 * entry.minutes * study.scale, list[tuple[float, int, baselines.Actor]]()

    def note(self, steps: int, actor: Callable[[], baselines.Actor]) -> None:
        self.latest = time.perf_counter() - self.started, steps
        if self.latest[0] >= self.due:
            self.points.append((*self.latest, actor()))
            self.due = 1.4 * self.latest[0]

    def result(self, final: baselines.Actor) -> dict[str, Any]:
        """Evaluate `final`. The result's `curve` lists (seconds, steps, return)."""
        env, few = self.entry.make_env(), self.episodes // 3
        totals = returns(env, final, self.episodes)
        curve = [
            (*point[:2], float(returns(env, point[2], few).mean()))
            for point in self.points
            if point[0] < self.latest[0]
        ]
        curve.append((*self.latest, float(totals[:few].mean())))
        return {"episodes": self.episodes, "return": float(totals.mean()), "ci95": interval(totals), "curve": curve}


def _ours(study: Study, entry: Entry) -> dict[str, Any]:
    curve = Curve(study, entry)

    def note(iteration: Iteration) -> None:
        curve.note(int(iteration.metrics["played/steps"]), lambda: frozen(iteration.policy).action)

    policy, took = study.train(approx_mapi.Environment(entry.make_env), entry.minutes, on_iteration=note)
    return curve.result(policy.action) | took


def contest(study: Study, names: Sequence[str]) -> None:
    for name in names:
        entry = ENTRIES[name]
        runs = [_ours(seeded, entry) for seeded in study.seeds(SEEDS if name == _HEADLINE else 1)]
        results = {"approx-mapi": middle(runs, lambda run: run["return"])}
        for method in baselines.methods(name):
            curve, seconds = Curve(study, entry), 60 * study.scale * entry.minutes
            results[method] = curve.result(
                baselines.train(name, method, entry.make_env, seconds, study.seed, curve.note)
            )
            costs = [(*point[:2], -point[2]) for point in results["approx-mapi"]["curve"]]
            results[method]["matched_after"] = time_to_match(costs, -results[method]["curve"][-1][2])
        for method, result in results.items():
            study.record(f"model-free/{name}/{method}", result)
    _draw(study)


def _draw(study: Study) -> None:
    """Draw returns.png: the return against seconds and against steps."""
    runs = {
        tuple(key.split("/")[1:]): result["curve"]
        for key, result in study.results.items()
        if key.startswith("model-free/")
    }
    names, methods = ([*dict.fromkeys(key[part] for key in runs)] for part in (0, 1))
    figure = Figure((2.4 * len(names), 5), dpi=100, layout="constrained")
    grid, lines = figure.subplots(2, len(names), squeeze=False), {}
    for (name, method), curve in runs.items():
        for axis, label in enumerate(("seconds", "steps")):
            axes, (along, values) = grid[axis, names.index(name)], ([point[k] for point in curve] for k in (axis, 2))
            (lines[method],) = axes.plot(along, values, ".-", color=f"C{methods.index(method)}", linewidth=1)
            axes.set(xscale="log", xlabel=label, title=name * (axis == 0))
            axes.tick_params(which="minor", labelbottom=False)
    figure.supylabel("return on fresh episodes")
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=len(lines))
    figure.savefig(study.folder / "returns.png")
