"""Compare policies on the same fresh episodes."""

import itertools
import math
import time
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, NotRequired, TypedDict

import torch
from torch import Tensor

from approx_mapi.config import documents
from approx_mapi.config.settings import MAX_BATCH, ONLINE_POLICIES, RolloutSettings
from approx_mapi.config.validation import whole_number
from approx_mapi.core import noise
from approx_mapi.core.intake import as_problem
from approx_mapi.core.intervals import interval
from approx_mapi.core.problem import Policy, Problem
from approx_mapi.core.rollout import Rollout
from approx_mapi.core.simulation import (
    WARM_UP_SHARE,
    Outcome,
    chunk_size,
    episode_cap,
    simulate,
    stage_costs,
    start_states,
)
from approx_mapi.core.states import State, concatenate, slices, take
from approx_mapi.errors import MapiError, unknown
from approx_mapi.learning.policy import NetworkPolicy

if TYPE_CHECKING:
    from approx_mapi.adapters.simulator import Simulator

_EPISODES_AT_ONCE = 2**16
_LENGTHENINGS = (1, 4, 16)
"""Where a long-run cost has not settled, episodes are played again, this many times as long as at first."""


class Result(TypedDict):
    """What `evaluate` finds of one policy. Intervals are half-widths at 95%."""

    cost: float
    ci95: float
    truncated: int
    q_factors_per_decision: float
    decisions_per_second: float
    reward: NotRequired[float]
    difference: NotRequired[float]
    difference_ci95: NotRequired[float]
    gap_closed: NotRequired[float]
    gap_closed_ci95: NotRequired[float]
    stages: NotRequired[int]
    settled: NotRequired[bool]


def evaluate(
    problem: "Problem | Simulator",
    policies: Mapping[str, Policy],
    episodes: int | None = None,
    seed: int = 0,
    optimum: float | None = None,
) -> dict[str, Result]:
    """Each policy's `cost`, its 95% interval `ci95`, the episodes `truncated` at the cap, and its work.

    All policies meet the same starts and the same noise. After the first, each also has its paired
    `difference` from the first. With an `optimum` and a policy named "base", each has `gap_closed`.
    `episodes` is 10,000 by default, and fewer for a long-run average.
    """
    problem, seed = as_problem(problem), whole_number("seed", seed)
    episodes = checked_episodes(default_episodes(problem) if episodes is None else episodes)
    cap, parts = episode_cap(problem), slices(episodes, _EPISODES_AT_ONCE)
    for times in _LENGTHENINGS:
        played = {name: [play(problem, it, part, seed, cap * times) for part in parts] for name, it in policies.items()}
        results = results_of(problem, played, optimum)
        if not (drifting := [name for name, result in results.items() if not result.get("settled", True)]):
            return results
    warnings.warn(
        f"policy {drifting[0]} still drifts after {cap * times:,} stages: "
        "its long-run average may be far from the figure shown, or unbounded",
        stacklevel=2,
    )
    return results


def default_episodes(problem: Problem, online: bool = False) -> int:
    """An `online` policy is slow, and the episodes of a long-run average are long."""
    if problem.average:
        return 20 if online else 1000
    return 1000 if online else 10_000


def checked_episodes(episodes: int) -> int:
    return whole_number("episodes", episodes, 2, MAX_BATCH)


class Played(NamedTuple):
    """Some episodes of one policy, and the work that they took."""

    outcome: Outcome
    seconds: float
    q_factors: int
    decisions: int
    drift: Tensor | None = None  # [episodes]: a long-run average, less the cost of a stage late in its warm-up


def play(problem: Problem, policy: Policy, episodes: slice, seed: int, cap: int) -> Played:
    """Fresh episodes, which are the same for every policy."""
    started, drift = time.perf_counter(), None
    before = (policy.q_factors, policy.decisions) if isinstance(policy, Rollout) else (0, 0)
    with noise.seeded("evaluation", seed, episodes.start):
        keys = noise.new_keys(episodes.stop - episodes.start, problem.device)
        starts = start_states(problem, len(keys))
        if problem.average and problem.horizon is None:
            outcome, drift = _long_run(problem, policy, starts, keys, cap)
        else:
            outcome = simulate(problem, policy, starts, keys, cap)
    after = (policy.q_factors, policy.decisions) if isinstance(policy, Rollout) else (0, 0)
    return Played(outcome, time.perf_counter() - started, after[0] - before[0], after[1] - before[1], drift)


def _long_run(problem: Problem, policy: Policy, starts: State, keys: Tensor, stages: int) -> tuple[Outcome, Tensor]:
    """Each episode's mean cost of a stage after the warm-up, and its drift."""
    warm_up = int(WARM_UP_SHARE * stages)
    windows = [_window(warm_up, stages, stages), _window(warm_up // 2, warm_up, stages)]
    weights = torch.stack(windows, 1).to(problem.device)
    means = weights.new_zeros(2, len(keys))
    for part in slices(len(keys), chunk_size(problem)):
        costs = itertools.islice(stage_costs(problem, policy, take(starts, part), keys[part]), stages)
        for weight, cost in zip(weights, costs, strict=True):
            means[:, part] += weight[:, None] * cost
    outcome = Outcome(means[0], torch.full_like(means[0], stages), torch.zeros_like(keys, dtype=torch.bool))
    return outcome, means[0] - means[1]


def _window(first: int, end: int, stages: int) -> Tensor:
    """Weights [stages] of a mean from `first` to `end`. They fade in and out, so that a part of a cycle has no say."""
    place = (torch.arange(stages, dtype=torch.float64, device="cpu") + 0.5 - first) / max(end - first, 1)
    weights = (torch.minimum(place, 1 - place) * 4).clamp(0, 1).mul(math.pi / 2).sin().square()
    return weights / weights.sum()


def results_of(problem: Problem, played: Mapping[str, Sequence[Played]], optimum: float | None) -> dict[str, Result]:
    """What `evaluate` returns, from each policy's episodes."""
    results: dict[str, Result] = {}
    first = None
    for name, parts in played.items():
        costs, stages, truncated = concatenate([it.outcome for it in parts])
        if not (costs := costs.double()).isfinite().all():
            raise MapiError(f"policy {name} met a cost that is NaN or infinite")
        results[name] = result = Result(
            cost=float(costs.mean()),
            ci95=interval(costs),
            truncated=int(truncated.sum()),
            q_factors_per_decision=sum(it.q_factors for it in parts) / max(sum(it.decisions for it in parts), 1),
            decisions_per_second=float(stages.double().sum()) / sum(it.seconds for it in parts),
        )
        if problem.maximize:
            result["reward"] = 0.0 - result["cost"]
        if drifts := [it.drift for it in parts if it.drift is not None]:
            drift = torch.cat(drifts)
            noticeable = interval(drift, level=0.999) + 1e-3 * float(costs.abs().mean())
            result["stages"], result["settled"] = int(stages.min()), abs(float(drift.mean())) <= noticeable
        if first is None:
            first = costs
        else:
            result["difference"], result["difference_ci95"] = float((costs - first).mean()), interval(costs - first)
    if optimum is not None and "base" in results:
        add_gap_closed(results, results["base"]["cost"], optimum)
    return results


def add_gap_closed(results: Mapping[str, Result], base: float, optimum: float) -> None:
    """Give each result the share of the way from `base` to `optimum` that it has come, if there is a way."""
    if base - optimum > 1e-9 * abs(base):
        start = results["base"]["cost"] if "base" in results else base  # on shared episodes, luck cancels
        for result in results.values():
            result["gap_closed"] = (start - result["cost"]) / (base - optimum)


def with_interval(mean: float, ci95: float, sign: str = "") -> str:
    """Such as 6.08 ± 0.015, to the two digits of the interval."""
    decimals = max(0, 1 - math.floor(math.log10(ci95))) if ci95 > 1e-6 * abs(mean) else 4
    return f"{mean:{sign}.{decimals}f} ± {ci95:.{decimals}f}"


def named_policy(
    spec: str, problem: Problem, network: NetworkPolicy | None, defaults: RolloutSettings, flags: Mapping[str, Any]
) -> Policy:
    """The policy that `NAME` or `NAME:key=value,...` stands for. Its own keys beat `flags`, and its name `defaults`."""
    name, _, text = spec.partition(":")

    def trained() -> NetworkPolicy:
        if network is None:
            raise MapiError(f"policy '{spec}' needs trained networks: evaluate a checkpoint")
        return network

    if name not in ONLINE_POLICIES:
        if spec not in ("base", "network"):
            raise unknown("policy", spec, ["base", "network", *ONLINE_POLICIES])
        return problem.base_policy if name == "base" else trained()
    own = documents.parse("{" + text.replace("=", ": ") + "}", f"policy '{spec}'")
    settings = RolloutSettings.parse({**defaults.model_dump(), **ONLINE_POLICIES[name], **flags, **own}, "rollout.")
    return Rollout(
        problem,
        trained() if settings.base == "network" else None,
        terminal_value=trained().cost_to_go if settings.terminal == "network" else None,
        guess=trained() if settings.guess == "network" else None,
        **settings.model_dump(exclude={"base", "guess"}),
    )
