"""Turn a problem and the user's settings into an initial policy with every setting filled in."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import torch

from approx_mapi.config.settings import Settings
from approx_mapi.config.sources import overridden
from approx_mapi.contract.adapter import reader_of, traits_of
from approx_mapi.contract.devices import moved
from approx_mapi.contract.problem import Problem, has_own_base_policy, on_cpu
from approx_mapi.contract.states import State
from approx_mapi.features.inference import infer_schema
from approx_mapi.features.probing import Probe
from approx_mapi.features.remembering import with_memory
from approx_mapi.features.schema import FeatureSchema
from approx_mapi.learning.networks import WIDTH
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.learning.ranks import Ranks
from approx_mapi.legacy.runs import implied_settings
from approx_mapi.runtime import noise
from approx_mapi.runtime.archive import tensors_of
from approx_mapi.simulation.episodes import start_states
from approx_mapi.simulation.long_run import LongRun
from approx_mapi.storage.checkpoint import Checkpoint
from approx_mapi.training import sizing
from approx_mapi.training.budget import FINAL_SHARE, Budget
from approx_mapi.training.choice import Choice, by_what_they_buy, choose, is_starved
from approx_mapi.training.diagnosis import diagnose
from approx_mapi.training.examination import examined
from approx_mapi.training.plan import Plan
from approx_mapi.training.recipe import Recipe
from approx_mapi.training.timings import Timings, measured_timings, nominal_timings

_FEWEST_EPISODES = 8
"""The number of episodes, of both policies together, for which the final evaluation reserves time."""


class Prepared(NamedTuple):
    policy: NetworkPolicy
    cap: int
    probed: State | None
    """States from which to calibrate the networks' scales; None if the networks have trained weights already."""
    timings: Timings
    choice: Choice
    pilot: LongRun | None
    recipe: Recipe | None = None
    """The recipe, which only rank 0 has."""


class _Handover(NamedTuple):
    """What rank 0 has prepared, as plain data to broadcast to the other ranks."""

    networks: Checkpoint
    cap: int
    is_new: bool
    timings: Timings
    pilot: LongRun | None
    """The pilot run, with its states as plain tensors."""


def prepare(problem: Problem, settings: Settings, saved: Checkpoint | None, ranks: Ranks, budget: Budget) -> Prepared:
    """Prepare the run on rank 0 and broadcast the result. `saved` is the checkpoint of a resumed run.

    The problem is examined on the CPU, where an impossible state does no harm, and then moves to the ranks' device.
    """
    problem = on_cpu(problem)
    if ranks.rank > 0:
        return _from_handover(problem, ranks.broadcast(None), ranks.device)
    own = _prepare_on_leader(problem, settings, saved, ranks, budget)
    if ranks.size > 1:
        pilot = own.pilot and own.pilot._replace(states=tensors_of(own.pilot.states))
        ranks.broadcast(_Handover(Checkpoint.of(own.policy, {}), own.cap, own.probed is not None, own.timings, pilot))
    return own


def _from_handover(problem: Problem, handover: Any, device: torch.device) -> Prepared:
    networks, cap, is_new, timings, pilot = handover
    choice = choose(problem, networks.settings, is_resumed=False)
    policy = networks.policy(choice.problem.to(device), networks.settings)
    if pilot:
        states = reader_of(policy.problem).restored(pilot.states) or start_states(policy.problem, len(pilot.costs))
        pilot = pilot._replace(states=states)
    return Prepared(policy, cap, start_states(policy.problem, 1) if is_new else None, timings, choice, pilot)


def _prepare_on_leader(
    problem: Problem, settings: Settings, saved: Checkpoint | None, ranks: Ranks, budget: Budget
) -> Prepared:
    given = settings
    source = saved or (Checkpoint.read(Path(settings.warm_start)) if settings.warm_start else None)
    if source is None and not has_own_base_policy(problem):
        warnings.warn("the problem has no base_policy, so training starts from random controls", stacklevel=6)
    with noise.seeded(settings.seed, "choice"):
        choice = choose(problem, settings, saved is not None)
    problem, settings = choice.problem, overridden(settings, {"improvement.q_factors": choice.source})
    for name in (key for key in ("width", "value_width") if getattr(settings.network, key) is None):
        settings = overridden(
            settings, {f"network.{name}": getattr(source.settings.network, name) if source else WIDTH}
        )
    if reader_of(problem).remembers or (source and source.settings.network.memory):
        settings = overridden(settings, {"network.memory": True})
    if settings.network.memory:
        problem = with_memory(problem)
    policy = source.policy(problem, settings) if source else None
    problem = policy.problem if policy else problem
    with noise.seeded(settings.seed, "probe"):
        sample, lengths, pilot = examined(problem, budget)
        if settings.network.smooth is None:
            smooth = bool(source.settings.network.smooth) if source else lengths.is_far
            settings = overridden(settings, {"network.smooth": smooth})
        if policy is None:
            problem = reader_of(problem).surveyed(sample.states, sample.following)
            schema, cost_offset = _schema(problem, settings, sample), sizing.constant_cost(problem, sample)
            with noise.seeded(settings.seed, "networks"):
                policy = NetworkPolicy(problem, settings, schema, cost_offset)
        policy.is_base, schema = False, policy.features.schema
        settings = overridden(settings, {"network.features": "derived" if schema else "own"})
        if schema:
            settings = overridden(settings, {"network.sees_base": schema.sees_base})
        if saved:
            given = settings = overridden(settings, implied_settings(saved.settings, problem.discount))
        policy.settings = settings
        policy, sample = policy._on(ranks.device), moved(sample, ranks.device)
        pilot = pilot and pilot._replace(states=moved(pilot.states, ranks.device))
        timed = measured_timings if settings.minutes else nominal_timings
        timings = timed(policy, sample)
        sizing.require_room(policy, sample, processes := ranks.assemble())

        def plan_for(policy: NetworkPolicy, choice: Choice, timings: Timings) -> Plan:
            recipe = diagnose(policy, given, choice, sample, lengths, timings)
            return sizing.planned(policy, recipe, sample, lengths, timings, processes)

        plan = plan_for(policy, choice, timings)
        if is_starved(choice, plan):
            played = _played_instead(policy, is_new=source is None)
            played_timings = timings if played.features.schema == schema else timed(played, sample)
            choice = by_what_they_buy(choice, plan, plan_for(played, choice._replace(source="learned"), played_timings))
            if choice.source == "learned":
                policy, timings, plan = played, played_timings, plan_for(played, choice, played_timings)
        policy.settings = sizing.sized(plan)
        recipe = plan.recipe.with_discount(policy.settings.evaluation.discount)
    if traits_of(problem).keeps_time:  # its episodes are played in full
        budget.reserve(_FEWEST_EPISODES * lengths.usual * timings.step)
    elif pilot:
        budget.reserve(lengths.usual * timings.evaluated_stage + FINAL_SHARE / 2 * budget.seconds)
    return Prepared(policy, lengths.cap, None if source else sample.states, timings, choice, pilot, recipe)


def _schema(problem: Problem, settings: Settings, sample: Probe) -> FeatureSchema | None:
    wanted = settings.network.features or ("own" if problem.defines("features") else "derived")
    if wanted != "derived":
        return None
    schema = infer_schema(problem, sample, settings.network.sees_base)
    return schema.for_played_episodes() if settings.improvement.q_factors == "learned" else schema


def _played_instead(policy: NetworkPolicy, is_new: bool) -> NetworkPolicy:
    """Rebuild `policy` for learned Q-factors. Unless it `is_new`, it keeps its features and weights."""
    settings, schema = overridden(policy.settings, {"improvement.q_factors": "learned"}), policy.features.schema
    schema = schema.for_played_episodes() if schema and is_new else schema
    with noise.seeded(settings.seed, "networks"):
        played = NetworkPolicy(policy.problem, settings, schema, policy.cost_offset)
    if not is_new:
        played.load_weights(policy.weights())
    return played
