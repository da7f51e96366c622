"""Derive a problem's `Recipe` from what has been measured of it."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch

from approx_mapi.config.settings import Settings
from approx_mapi.contract.adapter import reader_of, traits_of
from approx_mapi.contract.problem import has_own_base_policy
from approx_mapi.contract.stages import advance
from approx_mapi.contract.states import take
from approx_mapi.errors import MapiError
from approx_mapi.features.probing import Probe, is_random
from approx_mapi.learning.independence import are_independent, may_be_independent
from approx_mapi.learning.parallel_episodes import STAGES
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.rollout.q_factors import Estimator
from approx_mapi.runtime import noise
from approx_mapi.simulation.repeats import can_be_hashed, hashes
from approx_mapi.training.choice import Choice
from approx_mapi.training.plan import EXPLORATION, TEMPERATURE, WEIGHT_DECAY, Lengths, within
from approx_mapi.training.recipe import Decision, Recipe, value_of
from approx_mapi.training.timings import Timings

_SAMPLES, _SLOW_SAMPLES = 5, 1
_MORE_SAMPLES = 8, 13, 21, 34, 55
_TRIED_STATES = 128
_HASH_SECONDS = 4e-8
_FAR_ALLOWANCE = 2
"""Under a far horizon, samples may cost this many times more, since values are large next to their differences."""
_CROWD, _MOST_CROWDING = 40, 5
"""More independent agents than `_CROWD`, all changing at once, lead to states where no value has been fitted."""
_WHOLE_TEAM, _DRAWN_AGENTS, _DRAWN_INDEPENDENT = 8, 4, 32
_LEAST_INDEPENDENT = 3
_TRACE = 0.7
_SEGMENTS_TO_FORGET, _LONGEST_SEGMENT = 4, 64
_TEMPERATURE_POWER, _EXPLORATION_POWER = 1.2, 1.5
"""The exponents with which temperature and exploration fall as the mixing time grows.

When it is long, a random control does lasting harm, and small advantages add up.
"""
_SPLITTING = 0.9
_LEAST_FORESIGHT = 1000
"""The shortest effective horizon of a long-run average. A good policy may plan far beyond the base's mixing time."""
_HORIZONS = 10, 100
"""The bounds, in stages, on the effective horizon of a discount that the run chooses itself."""


def diagnose(
    policy: NetworkPolicy, given: Settings, source: Choice, sample: Probe, lengths: Lengths, timings: Timings
) -> Recipe:
    """Decide the recipe. The user's `given` settings take precedence. `policy` already has features and networks."""
    diagnosis = _Diagnosis(policy, given, sample, lengths, timings)
    diagnosis.decisions["improvement.q_factors"] = Decision(source.source, source.reason)
    diagnosis.note_networks()
    diagnosis.decide("evaluation.discount", diagnosis.discount)
    return diagnosis.for_branching() if source.source == "simulated" else diagnosis.for_playing()


class _Diagnosis:
    def __init__(
        self, policy: NetworkPolicy, given: Settings, sample: Probe, lengths: Lengths, timings: Timings
    ) -> None:
        self.policy, self.problem, self.given = policy, policy.problem, given
        self.sample, self.lengths, self.timings = sample, lengths, timings
        self.decisions: dict[str, Decision] = {}
        self._successors: float | None = None

    def decide(self, name: str, rule: Callable[[], tuple[Any, str]]) -> Any:
        """Record and return the setting `name`. `rule` may run experiments, so it is called only for an unset one."""
        given = value_of(self.given, name)
        self.decisions[name] = Decision(*rule()) if given is None else Decision(given, "the settings say so")
        return self.decisions[name].value

    def choose(self, name: str, value: Any, reason: str) -> Any:
        return self.decide(name, lambda: (value, reason))

    def note_networks(self) -> None:
        """Record the network settings, which were chosen earlier because the measurements needed the networks."""
        network, is_new = self.policy.settings.network, not self.given.warm_start
        reasons = {
            "features": "the problem has features" if network.features == "own" else "the problem has no features",
            "sees_base": "only a base policy that is deterministic and can be exported is shown to the network",
            "smooth": self._memory,
        }
        if (schema := self.policy.features.schema) and schema.is_brief:
            reasons["features"] = "controls pick from a list, so other things are reduced to counts and means"
        for name, reason in reasons.items():
            if (value := getattr(network, name)) is not None:
                self.choose(f"network.{name}", value, reason if is_new else "it is taken from warm_start")

    def for_playing(self) -> Recipe:
        may_credit = self.policy.example_inputs.rows.dim() == 3
        if self.given.improvement.own_costs and not may_credit:
            raise MapiError("improvement.own_costs: needs a row of features for each agent")
        if not self.sample.are_costs_own.any():
            self.choose("improvement.own_costs", False, "the agents' costs were alike in all sampled stages")
        elif not may_credit:
            self.choose("improvement.own_costs", False, "it needs a row of features for each agent")
        else:
            self.choose("improvement.own_costs", True, "the agents' costs differ")
        return Recipe(self.decisions, warms_up=has_own_base_policy(self.problem))

    def for_branching(self) -> Recipe:
        problem, improvement = self.problem, self.given.improvement
        if improvement.independent and not may_be_independent(self.policy):
            raise MapiError(
                "improvement.independent: needs derived features, a few discrete controls, and no feasible or terminal"
            )

        self.choose("improvement.own_costs", False, "common random numbers cancel the other agents' noise")
        is_far = self.choose("evaluation.far", self.lengths.is_far, self._memory)
        is_independent = self.decide("improvement.independent", self._independence)
        crowding = min(max(problem.team_size / _CROWD, 1), _MOST_CROWDING) if is_independent else 1
        samples = self.decide("improvement.samples", lambda: self._samples(is_independent, crowding, is_far))
        self.decide("improvement.agents", lambda: self._agents(is_independent))
        self.decide("fitting.weight_decay", lambda: self._weight_decay(is_far, crowding))
        self.decide("evaluation.splitting", self._splitting)
        self._follow_memory()
        draws = Estimator(problem, self.policy, 0, None, samples).draws
        # Values take longer to learn from an environment's observations than from a full state.
        warms_up = has_own_base_policy(problem) and traits_of(problem).keeps_time
        return Recipe(self.decisions, draws, self._successors or samples, crowding, warms_up)

    def discount(self) -> tuple[float, str]:
        problem, costs = self.problem, self.sample.costs
        if problem.average:
            foresight = max(_LEAST_FORESIGHT, 2 * self.lengths.memory)
            return round(1 - 1 / foresight, 6), f"a long-run average is trained to look {foresight:,.0f} stages ahead"
        if problem.discount < 1:
            return problem.discount, "it is the problem's own discount"
        traits = traits_of(problem)
        length = problem.horizon or traits.time_limit or self.lengths.usual
        if traits.time_limit or traits.is_cut_off or reader_of(problem).truncated(self.sample.following).any():
            return _discount_over(length / 4), "a time limit truncates the task, and distant stages only add noise"
        if problem.defines("terminal") and (costs == 0).float().mean() > 0.5 and (costs <= 0).all():
            return _discount_over(length / 4), "waiting costs nothing, so only a discount makes the policy hurry"
        if traits.keeps_time:
            return _discount_over(2 * length), "the environment may truncate its episodes"
        return problem.discount, "it is the problem's own discount"

    @property
    def _memory(self) -> str:
        if self.lengths.is_far:
            return f"the problem takes about {self.lengths.memory:,.0f} stages to forget a state"
        return "episodes end, are discounted, or soon forget their start"

    @cached_property
    def _is_random(self) -> bool:
        """Whether steps depend on their noise. Problems not written in torch always get noise, so they are tested."""
        problem = self.problem
        return bool(problem.noise_size) and (traits_of(problem).library == "torch" or is_random(problem, self.sample))

    def _independence(self) -> tuple[bool, str]:
        if self.problem.team_size < _LEAST_INDEPENDENT:
            return False, "the team is too small to gain by it"
        if not may_be_independent(self.policy):
            return False, "it needs derived features, a few discrete controls, and no feasible or terminal"
        if are_independent(self.policy, self.sample):
            return True, "no agent's control changed another's features in the sampled stages"
        return False, "an agent's control changed another's features"

    def _samples(self, is_independent: bool, crowding: float, is_far: bool) -> tuple[int, str]:
        problem = self.problem
        samples, reason = round(_SAMPLES / crowding**0.5), "the simulator is fast compared with the networks"
        if self.timings.is_slow:
            samples, reason = _SLOW_SAMPLES, "the simulator is slow compared with the networks"
        if problem.noise_size and not self._is_random:
            samples, reason = 1, "no sampled stage depended on its noise"
        if not is_independent and problem.noise_size and can_be_hashed(self.sample.states):
            affordable, self._successors = self._affordable_samples(samples, is_far)
            if affordable > samples:
                return affordable, f"the samples lead to only {self._successors:.1f} distinct states, each valued once"
        return samples, reason

    def _affordable_samples(self, least: int, is_far: bool) -> tuple[int, float]:
        """Return the most samples that cost no more than `least` distinct ones, and their mean distinct successors."""
        problem, timings, sample, found = self.problem, self.timings, self.sample, list[tuple[int, float]]()
        rows = torch.randint(len(sample.controls), (_TRIED_STATES,), device=problem.device)
        allowance = least * (timings.step + timings.value) * (_FAR_ALLOWANCE if is_far else 1)
        for samples in (least, *_MORE_SAMPLES):
            repeated = rows.repeat_interleave(samples)
            draws = noise.stratified(len(rows), samples, problem.noise_size, problem.device)
            following = advance(problem, take(sample.states, repeated), sample.controls[repeated], draws)[0]
            digests = hashes(following).view(-1, samples).sort(1).values
            distinct = 1 + float(digests.diff(dim=1).ne(0).sum(1).float().mean())
            if found and samples * (timings.step + _HASH_SECONDS) + distinct * timings.value > allowance:
                break
            found.append((samples, distinct))
        return found[-1]

    def _agents(self, is_independent: bool) -> tuple[int, str]:
        team = self.problem.team_size
        if self.policy.settings.network.heads == "sequential":
            return team, "sequential heads need their predecessors' controls"
        if team <= _WHOLE_TEAM:
            return team, "the team is small enough to improve every agent"
        if is_independent:
            return min(_DRAWN_INDEPENDENT, team), "an independent agent's trial costs little"
        return _DRAWN_AGENTS, "in a large team, more states are worth more than more agents at each"

    def _weight_decay(self, is_far: bool, crowding: float) -> tuple[float, str]:
        if crowding > 1:
            return 0.0, "in so large a team, decay would erase each agent's small term"
        if self.timings.is_slow:
            return WEIGHT_DECAY, "a slow simulator gives few states"
        if is_far or self.problem.average:
            return WEIGHT_DECAY, "sums over a long horizon are noisy"
        return 0.0, "there are plenty of states"

    def _splitting(self) -> tuple[float, str]:
        if self.lengths.is_survival:
            return _SPLITTING, "survival earns the rewards, and exploration would end most episodes early"
        return 0.0, "the problem is not a game of survival"

    def _follow_memory(self) -> None:
        """Set the segment length, trace, exploration and temperature from the problem's mixing time."""
        stages = within(self.lengths.memory / _SEGMENTS_TO_FORGET, STAGES, _LONGEST_SEGMENT)
        shortness = STAGES / stages
        most_temperature = TEMPERATURE / 3 if self.problem.average else TEMPERATURE
        values = {
            "evaluation.stages": stages,
            "evaluation.trace": round(1 - (1 - _TRACE) * shortness, 4),
            "evaluation.exploration": round(EXPLORATION * shortness**_EXPLORATION_POWER, 5),
            "improvement.temperature": round(min(TEMPERATURE * shortness**_TEMPERATURE_POWER, most_temperature), 4),
        }
        for name, value in values.items():
            self.choose(name, value, self._memory)


def _discount_over(stages: float) -> float:
    return round(1 - 1 / min(max(stages, _HORIZONS[0]), _HORIZONS[1]), 3)
