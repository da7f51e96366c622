"""Compare policies on the same fresh episodes."""

import itertools
import math
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, NotRequired, TypedDict

import torch
from torch import Tensor

from approx_mapi.analysis.progress import PATIENCE, ProgressBar
from approx_mapi.config import documents
from approx_mapi.config.settings import MAX_BATCH, ONLINE_POLICIES, RolloutSettings
from approx_mapi.config.validation import whole_number
from approx_mapi.core import noise
from approx_mapi.core.contract import check_briefly
from approx_mapi.core.controls import checked_controls
from approx_mapi.core.copies import notes
from approx_mapi.core.intake import as_policy, as_problem
from approx_mapi.core.intervals import interval
from approx_mapi.core.problem import Policy, Problem
from approx_mapi.core.rollout import Rollout
from approx_mapi.core.simulation import (
    LIVE_AT_ONCE,
    WARM_UP_SHARE,
    Outcome,
    chunk_size,
    episode_cap,
    played_in_waves,
    simulate,
    stage_costs,
    start_states,
)
from approx_mapi.core.states import concatenate, slices, take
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
    *,
    exact_base: float | None = None,
    quiet: bool = False,
) -> dict[str, Result]:
    """Each policy's `cost`, its 95% interval `ci95`, the episodes `truncated` at the cap, and its work.

    All policies meet the same starts and the same noise. After the first, each also has its paired
    `difference` from the first. With an `optimum`, and a policy named "base" or the base policy's
    `exact_base` cost, each has `gap_closed`. `episodes` is 10,000 by default, and fewer for a long-run average.
    """
    (problem, policies), seed = taken_in(problem, policies), whole_number("seed", seed)
    episodes = checked_episodes(default_episodes(problem) if episodes is None else episodes)
    parts = slices(episodes, _EPISODES_AT_ONCE)
    with ProgressBar("finding how long episodes are", quiet, PATIENCE) as bar:
        cap = episode_cap(problem)
        for times in _LENGTHENINGS:
            played: dict[str, list[Played]] = {name: [] for name in policies}
            for done, (name, part) in enumerate(itertools.product(policies, parts)):

                def watch(share: float, done: int = done) -> None:
                    bar.done = (done + share) / (len(policies) * len(parts))

                bar.status = f"{episodes:,} episodes of {name}"
                played[name].append(play(problem, policies[name], part, seed, cap * times, f"policy {name}", watch))
            results = results_of(problem, played, optimum, exact_base)
            if not (drifting := [name for name, result in results.items() if not result.get("settled", True)]):
                bar.done = 1.0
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
    if problem._plays_once:
        return 10 if online else 200
    return 1000 if online else 10_000


def checked_episodes(episodes: int) -> int:
    return whole_number("episodes", episodes, 2, MAX_BATCH)


def taken_in(given: "Problem | Simulator", policies: Mapping[str, Policy]) -> tuple[Problem, dict[str, Policy]]:
    """A user's problem and policies, briefly checked and in the form that the engine runs."""
    problem = as_problem(given)._for_playing()
    check_briefly(problem)
    if not isinstance(policies, Mapping) or not all(map(callable, policies.values())):
        raise MapiError('policies: give each a name, as in {"base": problem.base_policy}')
    return problem, {name: as_policy(policy, given, problem) for name, policy in policies.items()}


def guarded(problem: Problem, policy: Policy, who: str) -> Policy:
    """`policy`, refused as soon as it breaks the problem's rules. Those that keep to them by design go unchecked."""
    is_ours = type(problem).__module__.startswith("approx_mapi.problems") or notes(problem).compiler
    if (is_ours and policy == problem.base_policy) or (isinstance(policy, NetworkPolicy) and policy.problem is problem):
        return policy
    return lambda state: checked_controls(problem, state, policy(state), who)


class Played(NamedTuple):
    """Some episodes of one policy, and the work that they took."""

    outcome: Outcome
    seconds: float
    q_factors: int
    decisions: int
    drift: Tensor | None = None  # [episodes]: a long-run average, less the cost of a stage late in its warm-up


def play(
    problem: Problem,
    policy: Policy,
    episodes: slice,
    seed: int,
    cap: int,
    who: str | None = None,
    watch: Callable[[float], None] | None = None,
) -> Played:
    """Fresh episodes, which are the same for every policy. With `who`, its name, a policy is held to the rules."""
    acting = guarded(problem, policy, who) if who else policy
    started, drift = time.perf_counter(), None
    before = (policy.q_factors, policy.decisions) if isinstance(policy, Rollout) else (0, 0)
    with noise.seeded("evaluation", seed, episodes.start):
        count = episodes.stop - episodes.start
        if problem.average and problem.horizon is None:
            outcome, drift = _long_run(problem, acting, count, cap, watch)
        elif problem._plays_once:
            outcome = played_in_waves(problem, acting, count, cap, watch)
        else:
            keys = noise.new_keys(count, problem.device)
            outcome = simulate(problem, acting, start_states(problem, count), keys, cap, watch=watch)
    after = (policy.q_factors, policy.decisions) if isinstance(policy, Rollout) else (0, 0)
    return Played(outcome, time.perf_counter() - started, after[0] - before[0], after[1] - before[1], drift)


def _long_run(
    problem: Problem, policy: Policy, episodes: int, stages: int, watch: Callable[[float], None] | None
) -> tuple[Outcome, Tensor]:
    """Each episode's mean cost of a stage after the warm-up, and its drift."""
    keys, starts = noise.new_keys(episodes, problem.device), start_states(problem, episodes)
    warm_up = int(WARM_UP_SHARE * stages)
    windows = [_window(warm_up, stages, stages), _window(warm_up // 2, warm_up, stages)]
    weights = torch.stack(windows, 1).to(problem.device)
    means = weights.new_zeros(2, len(keys))
    for part in slices(len(keys), LIVE_AT_ONCE if problem._plays_once else chunk_size(problem)):
        costs = itertools.islice(stage_costs(problem, policy, take(starts, part), keys[part]), stages)
        for stage, cost in enumerate(costs):
            means[:, part] += weights[stage, :, None] * cost
            if watch:
                watch((part.start + len(cost) * stage / stages) / len(keys))
    outcome = Outcome(means[0], torch.full_like(means[0], stages), torch.zeros_like(keys, dtype=torch.bool))
    return outcome, means[0] - means[1]


def _window(first: int, end: int, stages: int) -> Tensor:
    """Weights [stages] of a mean from `first` to `end`. They fade in and out, so that a part of a cycle has no say."""
    place = (torch.arange(stages, dtype=torch.float64, device="cpu") + 0.5 - first) / max(end - first, 1)
    weights = (torch.minimum(place, 1 - place) * 4).clamp(0, 1).mul(math.pi / 2).sin().square()
    return weights / weights.sum()


def results_of(
    problem: Problem, played: Mapping[str, Sequence[Played]], optimum: float | None, exact_base: float | None = None
) -> dict[str, Result]:
    """What `evaluate` returns, from each policy's episodes."""
    results: dict[str, Result] = {}
    samples: dict[str, Tensor] = {}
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
        if samples:
            paired = costs - next(iter(samples.values()))
            result["difference"], result["difference_ci95"] = float(paired.mean()), interval(paired)
        samples[name] = costs
    if optimum is not None and (exact_base is not None or "base" in results):
        _add_gap_closed(results, samples, float(optimum), exact_base)
    return results


def _add_gap_closed(
    results: Mapping[str, Result], samples: Mapping[str, Tensor], optimum: float, exact_base: float | None
) -> None:
    """Give each result the share of the way from the base policy to `optimum` that it has come, if there is a way."""
    base = results["base"]["cost"] if exact_base is None else exact_base
    if (gap := base - optimum) > 1e-9 * abs(base):
        for name, result in results.items():
            gains = samples.get("base", base) - samples[name]  # on shared episodes, luck cancels
            result["gap_closed"] = share = float(gains.mean()) / gap
            # Where the gap itself is an estimate, the delta method takes its error in.
            result["gap_closed_ci95"] = interval(gains - share * samples["base"] if exact_base is None else gains) / gap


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
