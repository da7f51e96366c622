"""Compare policies on the same fresh episodes."""

import math
import time
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from approx_mapi.config import documents
from approx_mapi.config.settings import MAX_BATCH, ONLINE_POLICIES, RolloutSettings
from approx_mapi.core import noise
from approx_mapi.core.intake import as_problem
from approx_mapi.core.problem import Policy, Problem
from approx_mapi.core.rollout import Rollout
from approx_mapi.core.simulation import Outcome, episode_cap, simulate, start_states
from approx_mapi.core.states import concatenate, slices
from approx_mapi.errors import MapiError, unknown
from approx_mapi.learning.policy import NetworkPolicy

_EPISODES_AT_ONCE = 2**16


def evaluate(
    problem: Problem,
    policies: Mapping[str, Policy],
    episodes: int = 10_000,
    seed: int = 0,
    optimum: float | None = None,
) -> dict[str, dict[str, Any]]:
    """Each policy's `cost`, its 95% interval `ci95`, the episodes `truncated` at the cap, and its work.

    All policies meet the same starts and the same noise. After the first, each also has its paired
    `difference` from the first. With an `optimum` and a policy named "base", each has `gap_closed`.
    """
    check_episodes(episodes)
    problem = as_problem(problem)
    cap, parts = episode_cap(problem), slices(episodes, _EPISODES_AT_ONCE)
    played = {name: [play(problem, policy, part, seed, cap) for part in parts] for name, policy in policies.items()}
    return results_of(problem, played, optimum)


class Played(NamedTuple):
    """Some episodes of one policy, and the work that they took."""

    outcome: Outcome
    seconds: float
    q_factors: int
    decisions: int


def play(problem: Problem, policy: Policy, episodes: slice, seed: int, cap: int) -> Played:
    """Fresh episodes, which are the same for every policy."""
    started = time.perf_counter()
    before = (policy.q_factors, policy.decisions) if isinstance(policy, Rollout) else (0, 0)
    with noise.seeded("evaluation", seed, episodes.start):
        keys = noise.new_keys(episodes.stop - episodes.start, problem.device)
        outcome = simulate(problem, policy, start_states(problem, len(keys)), keys, cap)
    after = (policy.q_factors, policy.decisions) if isinstance(policy, Rollout) else (0, 0)
    return Played(outcome, time.perf_counter() - started, after[0] - before[0], after[1] - before[1])


def results_of(
    problem: Problem, played: Mapping[str, Sequence[Played]], optimum: float | None
) -> dict[str, dict[str, Any]]:
    """What `evaluate` returns, from each policy's episodes."""
    results, first = {}, None
    for name, parts in played.items():
        costs, stages, truncated = concatenate([it.outcome for it in parts])
        if not costs.isfinite().all():
            raise MapiError(f"policy {name} met a cost that is NaN or infinite")
        results[name] = result = {
            "cost": float(costs.double().mean()),
            "ci95": interval(costs),
            "truncated": int(truncated.sum()),
            "q_factors_per_decision": sum(it.q_factors for it in parts) / max(sum(it.decisions for it in parts), 1),
            "decisions_per_second": float(stages.double().sum()) / sum(it.seconds for it in parts),
        }
        if first is None:
            first = costs
        else:
            result |= {"difference": float((costs - first).double().mean()), "difference_ci95": interval(costs - first)}
    if optimum is not None and "base" in results:
        add_gap_closed(results, results["base"]["cost"], optimum)
    return results


def check_episodes(episodes: int) -> None:
    if not 2 <= episodes <= MAX_BATCH:
        raise MapiError(f"episodes: must be from 2 to {MAX_BATCH:,}, got {episodes}")


def add_gap_closed(results: Mapping[str, dict[str, Any]], base: float, optimum: float) -> None:
    """Give each result the share of the way from `base` to `optimum` that it has come, if there is a way."""
    if base - optimum > 1e-9 * abs(base):
        start = results["base"]["cost"] if "base" in results else base  # on shared episodes, luck cancels
        for result in results.values():
            result["gap_closed"] = (start - result["cost"]) / (base - optimum)


def interval(samples: Tensor) -> float:
    """Half the width of the 95% interval of the mean."""
    return 1.96 * float(samples.double().std()) / len(samples) ** 0.5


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
