"""Explain from a run's measurements why it gained nothing, and suggest what to try."""

from approx_mapi.analysis.evaluation import Result, with_interval
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.training.progress import Progress
from approx_mapi.training.timings import Timings

_FEW_ITERATIONS = 6
_SLOW_SECONDS = 1e-3
"""A simulator step is slow above this: a minute then gives too few steps for most problems."""
_WIDE_INTERVAL = 0.25
"""An interval is wide if its half-width exceeds this fraction of the cost."""


def out_of_time(what: str, progress: Progress, timings: Timings) -> str:
    use, seconds = max(progress.seconds_in.items(), key=lambda entry: entry[1])
    return (
        f"The time ran out before {what} ended. A step takes {1000 * timings.step:.3g} ms, and the most time, "
        f"{seconds:.1f} s, went into '{use}'. Give it more minutes, or a faster simulator."
    )


def minutes_spent(progress: Progress, seconds: float) -> str:
    return (
        f"Nothing more was trained: minutes count from the start of the run, and {progress.seconds / 60:.3g} of "
        f"{seconds / 60:.3g} were spent. Resume with more minutes."
    )


def too_few_episodes(episodes: int, results: dict[str, Result]) -> str:
    """Return a sentence if the confidence interval of the difference is too wide to be useful, else an empty string."""
    base, network = results["base"], results["network"]
    scale = max(abs(base["cost"]), abs(network["cost"]))
    if network["difference_ci95"] <= max(abs(network["difference"]), _WIDE_INTERVAL * scale):
        return ""
    return f" With only {episodes:,} fresh episodes the interval is too wide to mean anything: `evaluate` on more."


def without_gain(best: NetworkPolicy, progress: Progress, timings: Timings, results: dict[str, Result]) -> str:
    if progress.iteration == 0:
        return out_of_time("the first iteration", progress, timings)
    network = results["network"]
    difference = with_interval(network["difference"], network["difference_ci95"], "+")
    return (
        f"The best iterate, number {progress.best_iteration} of {progress.iteration}, changes the cost by "
        f"{difference}. {_cure(best, progress, timings, results['base'], network)}."
    )


def _cure(best: NetworkPolicy, progress: Progress, timings: Timings, base: Result, network: Result) -> str:
    schema, is_played = best.features.schema, best.settings.improvement.q_factors == "learned"
    rollout = "`evaluate --policy base rollout` shows whether there is anything to gain"
    if drifting := [
        name for name, result in (("Its", network), ("The base policy's", base)) if not result.get("settled", True)
    ]:
        return (
            f"{drifting[0]} cost had not settled after {min(network['stages'], base['stages']):,} stages, so its "
            "long-run average is not known, and may be unbounded: give it more minutes, or `evaluate` it"
        )
    if is_played and not progress.played.get("unusual_costs") and network["difference_ci95"] == 0:
        return (
            f"All {progress.played['steps']:,} played stages cost the same, so there was nothing to learn from: "
            "give a base_policy that sometimes succeeds, or reward the steps on the way"
        )
    if network["truncated"] > base["truncated"]:
        return f"{network['truncated']} of its episodes never ended: try evaluation.discount=0.95"
    if network["difference_ci95"] == 0 == network["difference"] and not is_played:
        return f"It takes the base policy's controls; {rollout}"
    if timings.step > _SLOW_SECONDS:
        return (
            f"A step takes {1000 * timings.step:.3g} ms, so the time paid for about "
            f"{progress.seconds / timings.step:,.0f} of them: give it more minutes, or a faster simulator"
        )
    if progress.iteration < _FEW_ITERATIONS or network["difference"] < 0:
        return "That is too little training, or too few episodes, to tell: give it more minutes"
    if is_played:
        return (
            f"It learned from {progress.played['steps']:,} played stages. See that the networks get all that matters, "
            "give it more minutes, or, if states can be copied, try improvement.q_factors=simulated"
        )
    if schema and schema.guesses:
        return f"{rollout}. If so, correct the `things` that `check` prints, or give it more minutes"
    return f"{rollout}. If so, see that the networks get all that matters, or give it more minutes"
