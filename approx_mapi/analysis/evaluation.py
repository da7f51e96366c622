"""Compare policies on the same fresh episodes."""

import itertools
import math
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, NotRequired, TypedDict

import torch
from torch import Tensor

from approx_mapi.adapters.conversion import as_policy, as_problem
from approx_mapi.adapters.simulators.stepper import PlainPolicy
from approx_mapi.analysis.progress import PATIENCE, ProgressBar
from approx_mapi.analysis.statistics import Statistic, Statistics, Tally, require_fit, summarised
from approx_mapi.config import documents
from approx_mapi.config.settings import MAX_BATCH, ONLINE_POLICIES, RolloutSettings
from approx_mapi.config.validation import whole_number
from approx_mapi.contract.adapter import reader_of, stepper_of, traits_of
from approx_mapi.contract.checks import check_briefly
from approx_mapi.contract.controls import checked_controls
from approx_mapi.contract.problem import Policy, Problem, ProblemPolicy
from approx_mapi.contract.stages import can_end
from approx_mapi.contract.states import State, concatenate, slices, take
from approx_mapi.contract.stepper import Stepper
from approx_mapi.errors import MapiError, unknown
from approx_mapi.features.remembering import with_memory
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.rollout.online import Rollout
from approx_mapi.runtime import noise
from approx_mapi.runtime.copies import notes
from approx_mapi.runtime.intervals import interval
from approx_mapi.simulation import collector
from approx_mapi.simulation.episodes import Outcome, chunk_size, start_states
from approx_mapi.simulation.lengths import episode_cap
from approx_mapi.simulation.long_run import LONGEST
from approx_mapi.simulation.repeats import Remembered

if TYPE_CHECKING:
    from approx_mapi.contract.simulator import Simulator

_EPISODES_AT_ONCE = 2**16
_LONG_RUN_SECONDS = 240
"""Long-run episodes stop doubling in length before they would exceed this time, even if the cost has not settled."""
_TESTED_EPISODES = 32
"""The fewest long-run episodes to play where that is cheap, because fewer could hardly reveal a drift."""
_CACHING_STAGES = 200
"""Endless episodes longer than this tend to revisit states, so the network's controls are cached."""


class Result(TypedDict):
    """The result of `evaluate` for one policy. Intervals are 95% half-widths."""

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
    statistics: NotRequired[dict[str, Statistic]]


def evaluate(
    problem: "Problem | Simulator",
    policies: Mapping[str, Policy],
    episodes: int | None = None,
    seed: int = 0,
    optimum: float | None = None,
    *,
    exact_base: float | None = None,
    statistics: Statistics | None = None,
    quiet: bool = False,
) -> dict[str, Result]:
    """Return each policy's `cost`, its 95% interval `ci95`, the number of episodes `truncated`, and its workload.

    All policies get the same start states and common random numbers. Each policy after the first also has its paired
    `difference` from the first. Given an `optimum`, and either a policy named "base" or the base policy's cost as
    `exact_base`, each has `gap_closed`. `episodes` is 10,000 by default, and fewer for a long-run average or a problem
    whose states cannot be copied.

    `statistics` maps an episode's last state, or an environment's last `info`, to named numbers. By default, the
    numbers in that `info` are reported.
    """
    (problem, policies), seed = taken_in(problem, policies), whole_number("seed", seed)
    require_fit(problem, statistics)
    episodes = checked_episodes(default_episodes(problem) if episodes is None else episodes)
    parts = slices(episodes, episodes_at_once(problem))
    with ProgressBar("finding how long episodes are", quiet, PATIENCE) as bar:
        cap = LONGEST if problem.average else episode_cap(problem)
        played: dict[str, list[Played]] = {name: [] for name in policies}
        for done, (name, part) in enumerate(itertools.product(policies, parts)):

            def watch(share: float, done: int = done) -> None:
                bar.done = (done + share) / (len(policies) * len(parts))

            bar.status = f"{episodes:,} episodes of {name}"
            who = f"policy {name}"
            played[name].append(play(problem, policies[name], part, seed, cap, who, watch, statistics=statistics))
        results, bar.done = results_of(problem, played, optimum, exact_base), 1.0
    for name in (name for name, result in results.items() if not result.get("settled", True)):
        warnings.warn(
            f"policy {name} still drifts after {results[name]['stages']:,} stages: "
            "its long-run average may be far from the figure shown, or unbounded",
            stacklevel=2,
        )
    return results


def default_episodes(problem: Problem, online: bool = False) -> int:
    """Return the default number of episodes. It is lower for slow `online` policies and for long or slow episodes."""
    if problem.average:
        return 20 if online else 500
    if not traits_of(problem).can_branch:
        return 10 if online else 200
    return 1000 if online else 10_000


def episodes_at_once(problem: Problem) -> int:
    if not problem.average:
        return _EPISODES_AT_ONCE
    if not traits_of(problem).can_branch:
        return stepper_of(problem).at_once
    return max(_TESTED_EPISODES, min(chunk_size(problem), _EPISODES_AT_ONCE // 8))


def checked_episodes(episodes: int) -> int:
    return whole_number("episodes", episodes, 2, MAX_BATCH)


def taken_in(given: "Problem | Simulator", policies: Mapping[str, Policy]) -> tuple[Problem, dict[str, Policy]]:
    """Briefly check a user's problem and policies, and return them in the form that the engine runs."""
    problem = as_problem(given)
    if traits_of(problem).keeps_time:  # an environment that was set to branch
        problem = stepper_of(problem).problem
    check_briefly(problem)
    if not isinstance(policies, Mapping) or not all(map(callable, policies.values())):
        raise MapiError('policies: give each a name, as in {"base": problem.base_policy}')
    return problem, {name: as_policy(policy, given, problem) for name, policy in policies.items()}


def as_played_by(policy: Policy, problem: Problem) -> Problem:
    """Return `problem`, with a memory added if `policy` needs one. The memory reads states with the policy's schema."""
    owner = getattr(policy, "__self__", policy)
    if isinstance(owner, ProblemPolicy) and owner.problem is not problem and reader_of(owner.problem).remembers:
        return with_memory(reader_of(problem).with_schema(reader_of(owner.problem).schema))
    return problem


def guarded(problem: Problem, policy: Policy, who: str) -> Policy:
    """Wrap `policy` to raise on controls that break the problem's rules, unless it obeys them by construction."""
    is_ours = type(problem).__module__.startswith("approx_mapi.problems") or notes(problem).compiler
    if (is_ours and policy == problem.base_policy) or (isinstance(policy, NetworkPolicy) and policy.problem is problem):
        return policy
    return lambda state: checked_controls(problem, state, policy(state), who)


def _on_copied_states(stepper: Stepper, policy: Policy) -> Policy:
    """Pass copies of live states to a user's batched policy, which may keep them after the simulator has moved on."""
    is_ours = isinstance(getattr(policy, "__self__", policy), ProblemPolicy | Problem | PlainPolicy)
    return policy if is_ours or stepper.is_model else lambda state: policy(stepper.copied(state))


class Played(NamedTuple):
    """A batch of one policy's episodes, and the work that they took."""

    outcome: Outcome
    seconds: float
    q_factors: int
    decisions: int
    settled: bool | None = None
    """Whether a long-run average has converged. None for other objectives."""
    rise: float = 0.0
    """How far a long-run average clearly exceeds its value late in the warm-up, or 0."""
    statistics: Sequence[Mapping[str, float]] = ()
    """The user's statistics for each episode."""


def play(
    problem: Problem,
    policy: Policy,
    episodes: slice,
    seed: int,
    cap: int,
    who: str | None = None,
    watch: Callable[[float], None] | None = None,
    seconds: float = _LONG_RUN_SECONDS,
    statistics: Statistics | None = None,
) -> Played:
    """Play fresh episodes, the same for every policy. If `who` names the policy for errors, its controls are checked.

    For a long-run average, episodes continue until their cost has settled, up to `cap` stages and about `seconds`.
    """
    stepper = stepper_of(problem := as_played_by(policy, problem))
    acting = guarded(problem, _on_copied_states(stepper, policy), who) if who else policy
    if isinstance(policy, NetworkPolicy) and not policy.is_base and cap > _CACHING_STAGES and not can_end(problem):
        acting = Remembered(acting)
    ending: dict[str, Any] = {}
    started, count = time.perf_counter(), episodes.stop - episodes.start
    before = (policy.q_factors, policy.decisions) if isinstance(policy, Rollout) else (0, 0)
    with noise.seeded("evaluation", seed, episodes.start):
        if problem.average:
            played = max(count, _TESTED_EPISODES * (traits_of(problem).library != "python"))
            kept = slice(count if isinstance(policy, Rollout) else played)

            def draw() -> tuple[State, Tensor]:
                keys, starts = noise.new_keys(played, problem.device), start_states(stepper.problem, played)
                return take(starts, kept), keys[kept]

            run = collector.endless_episodes(stepper, policy, draw, cap, seconds, acting, watch)
            costs, ending = run.costs[:count], {"settled": run.settled, "rise": run.rise}
            outcome = Outcome(costs, torch.full_like(costs, run.stages), torch.zeros_like(costs, dtype=torch.bool))
        else:
            tally = Tally(stepper.problem, statistics, count)
            outcome = collector.episodes(stepper, policy, count, cap, acting, watch, tally if tally.is_needed else None)
            ending = {"statistics": tally.episodes} if tally.is_needed else {}
    after = (policy.q_factors, policy.decisions) if isinstance(policy, Rollout) else (0, 0)
    return Played(outcome, time.perf_counter() - started, after[0] - before[0], after[1] - before[1], **ending)


def results_of(
    problem: Problem, played: Mapping[str, Sequence[Played]], optimum: float | None, exact_base: float | None = None
) -> dict[str, Result]:
    """Summarise each policy's episodes into the results that `evaluate` returns."""
    results: dict[str, Result] = {}
    samples: dict[str, Tensor] = {}
    per_episode = {name: [numbers for part in parts for numbers in part.statistics] for name, parts in played.items()}
    for name, parts in played.items():
        costs, stages, truncated = concatenate([part.outcome for part in parts])
        if not (costs := costs.double()).isfinite().all():
            raise MapiError(f"policy {name} met a cost that is NaN or infinite")
        results[name] = result = Result(
            cost=float(costs.mean()),
            ci95=interval(costs),
            truncated=int(truncated.sum()),
            q_factors_per_decision=sum(part.q_factors for part in parts)
            / max(sum(part.decisions for part in parts), 1),
            decisions_per_second=float(stages.double().sum()) / sum(part.seconds for part in parts),
        )
        if problem.maximize:
            result["reward"] = 0.0 - result["cost"]
        if problem.average:
            result["stages"], result["settled"] = int(stages.min()), all(part.settled for part in parts)
        if samples:
            paired = costs - next(iter(samples.values()))
            result["difference"], result["difference_ci95"] = float(paired.mean()), interval(paired)
        if statistics := summarised(per_episode[name], next(iter(per_episode.values())) if samples else None):
            result["statistics"] = statistics
        samples[name] = costs
    if optimum is not None and (exact_base is not None or "base" in results):
        _add_gap_closed(results, samples, float(optimum), exact_base)
    return results


def _add_gap_closed(
    results: Mapping[str, Result], samples: Mapping[str, Tensor], optimum: float, exact_base: float | None
) -> None:
    """Add to each result the fraction of the gap from the base policy to `optimum` that it closes, if there is one."""
    base = results["base"]["cost"] if exact_base is None else exact_base
    if (gap := base - optimum) > 1e-9 * abs(base):
        for name, result in results.items():
            gains = samples.get("base", base) - samples[name]  # pairing the episodes cancels their noise
            result["gap_closed"] = closed = float(gains.mean()) / gap
            # If the gap is itself an estimate, the delta method accounts for its error.
            result["gap_closed_ci95"] = (
                interval(gains - closed * samples["base"] if exact_base is None else gains) / gap
            )


def with_interval(mean: float, ci95: float, sign: str = "") -> str:
    """Format a mean and its interval, as in 6.080 ± 0.015, to two significant digits of the interval."""
    decimals = max(0, 1 - math.floor(math.log10(ci95))) if ci95 > 1e-6 * abs(mean) else 4
    return f"{mean:{sign}.{decimals}f} ± {ci95:.{decimals}f}"


def named_policy(
    spec: str, problem: Problem, network: NetworkPolicy | None, defaults: RolloutSettings, flags: Mapping[str, Any]
) -> Policy:
    """Return the policy that `spec`, `NAME` or `NAME:key=value,...`, describes.

    Rollout settings come from its keys first, then `flags`, then the settings that NAME implies, then `defaults`.
    """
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
