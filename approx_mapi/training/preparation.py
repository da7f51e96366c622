"""From a problem and the user's settings to an untrained policy whose settings leave nothing open."""

import warnings
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from approx_mapi.config.settings import Settings
from approx_mapi.config.sources import overridden
from approx_mapi.core import clock, noise
from approx_mapi.core.problem import Problem, has_own_base_policy
from approx_mapi.core.simulation import ended, episode_cap
from approx_mapi.core.states import State
from approx_mapi.features.probing import Probe, probe
from approx_mapi.features.reading import Reading, read
from approx_mapi.learning.networks import WIDTH
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.learning.ranks import Ranks
from approx_mapi.storage.checkpoint import Checkpoint
from approx_mapi.training import sizing
from approx_mapi.training.budget import Budget
from approx_mapi.training.pace import Pace, measured_pace, nominal_pace


class Prepared(NamedTuple):
    policy: NetworkPolicy
    cap: int
    probed: State | None
    """States to take the networks' scales from; None if they have weights already."""
    pace: Pace


def prepare(problem: Problem, settings: Settings, saved: Checkpoint | None, ranks: Ranks, budget: Budget) -> Prepared:
    """`saved` is the checkpoint of a run that is resumed."""
    source = saved or (Checkpoint.read(Path(settings.warm_start)) if settings.warm_start else None)
    if source is None and not has_own_base_policy(problem):
        warnings.warn("the problem has no base_policy, so training starts from random controls", stacklevel=5)
    for name in (it for it in ("width", "value_width") if getattr(settings.network, it) is None):
        settings = overridden(
            settings, {f"network.{name}": getattr(source.settings.network, name) if source else WIDTH}
        )
    policy = source.policy(problem, settings) if source else None
    if policy:
        problem = policy.problem
    elif ranks.size > 1:
        problem = problem._with_layout(ranks.leaders(problem._layout()))
    with noise.seeded(settings.seed, "probe"):
        sample = probe(problem, budget.share(0.03))
        cap = ranks.leaders(_cap(problem, sample, budget))
        if policy is None:
            reading, rent = ranks.leaders((_reading(problem, settings, sample), sizing.rent_of(problem, sample)))
            with noise.seeded(settings.seed, "networks"):
                policy = NetworkPolicy(problem, settings, reading, rent)
        policy.is_base, reading = False, policy.features.reading
        settings = overridden(settings, {"network.features": "derived" if reading else "own"})
        if reading:
            settings = overridden(settings, {"network.sees_base": reading.sees_base})
        if saved and saved.settings.evaluation.discount is None:  # a run keeps the objective that it began with
            settings = overridden(settings, {"evaluation.discount": problem.discount})
        policy.settings = settings
        sizing.require_room(policy, sample, ranks.size)
        pace = (measured_pace if settings.minutes else nominal_pace)(policy, sample)
        policy.settings = ranks.leaders(sizing.sized(policy, sample, cap, pace, ranks.size))
    return Prepared(policy, cap, None if source else sample.states, pace)


def _reading(problem: Problem, settings: Settings, sample: Probe) -> Reading | None:
    wanted = settings.network.features or ("own" if problem.defines("features") else "derived")
    return read(problem, sample, settings.network.sees_base) if wanted == "derived" else None


def _cap(problem: Problem, sample: Probe, budget: Budget) -> int:
    """Where there is no time to watch long episodes, the sampled stages tell how long they are."""
    with suppress(clock.OutOfTime), clock.deadline(budget.share(0.04)):
        return episode_cap(problem)
    return max(100, 20 * len(sample.costs) // (int(ended(problem, sample.following).sum()) + 1))
