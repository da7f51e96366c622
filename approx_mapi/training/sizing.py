"""Choose the sizes that the user left open, from the problem and the budget."""

from typing import Any

import torch

from approx_mapi.config.settings import MAX_BATCH, Settings
from approx_mapi.config.sources import overridden
from approx_mapi.contract.problem import Problem, batch_scale, working_bytes
from approx_mapi.contract.stages import advance
from approx_mapi.contract.states import leaves, take
from approx_mapi.errors import MapiError
from approx_mapi.features.probing import Probe, is_random
from approx_mapi.learning.improvement import POINTS
from approx_mapi.learning.independence import are_independent, may_be_independent
from approx_mapi.learning.parallel_episodes import STAGES, is_far
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.rollout.q_factors import Estimator
from approx_mapi.runtime import noise
from approx_mapi.runtime.hardware import memory_bytes
from approx_mapi.simulation.repeats import can_be_hashed, hashes
from approx_mapi.training.plan import (
    EXPLORATION,
    LEAST_BATCH,
    LEAST_STATES,
    NOMINAL_SECONDS,
    TEMPERATURE,
    WEIGHT_DECAY,
    Lengths,
    Plan,
    within,
)
from approx_mapi.training.played_sizing import PlayedPlan
from approx_mapi.training.timings import Timings

_ROUNDS = 120
"""In two minutes. Four times the time goes into twice as many rounds of twice the size.

More processes go into the size alone, since each pays a round's fixed costs: with 1.4 times the rounds, two cores
improved no more states of dispatch than one.
"""
_SHARES, _SLOW_SHARES, _EXACT_SHARES = (0.5, 0.35), (0.7, 0.2), (0.35, 0.5)
"""Of the time, for improvement and for evaluation: as a rule, for a slow simulator, and for one without noise."""
_STEPS = 16
"""Gradient steps of each network in a round."""
_SAMPLES, _SLOW_SAMPLES = 5, 2
_STEP, _SLOW_STEP = 0.5, 0.2
"""The noisier the Q-factors, the more rounds a target averages over."""
_EPOCHS, _CROWD_EPOCHS, _SLOW_EPOCHS = (2, 1), (4, 4), (6, 3)
"""Of the policy and the value network. What a slow simulator gives is worth seeing more often."""
_EXACT_VALUE_EPOCHS, _VALUE_REPLAY = 6, 8
_CROWD, _MOST_CROWDING = 40, 5
"""More independent agents than so many change their controls together, and lead where no value has been fitted.

The larger the crowd, the shorter the steps and the more values are replayed. 100 components of `structure` cost 187.7
so and 189.5 otherwise, and their iterates jump far less. With weight decay, which wipes out each agent's term, 197.
"""
_WHOLE_TEAM, _DRAWN_AGENTS, _DRAWN_INDEPENDENT = 8, 4, 32
_LEAST_INDEPENDENT = 3
_TRACE, _TRIED_SHARE = 0.7, 0.5
_MORE_SAMPLES, _TRIED_STATES, _HASH_SECONDS = (8, 13, 21, 34, 55), 128, 4e-8
_FEW_CONTROLS = 7
"""A fast simulator tries so many at every state: picking among foraging's 6 gave -0.97, and trying all -0.98."""
_WALKS_TO_FORGET, _LONGEST_WALK = 4, 64
_FAR_ALLOWANCE = 2
"""How much more its samples may cost a Q-factor whose values are large beside their differences."""
_HELD_BYTES, _MOST_SAMPLED, _LARGEST_BATCH = 2**29, 2**15, 4096
"""For each process: the features and the count of a round's states, and the states of a gradient step."""
_TEMPERATURE_POWER, _EXPLORATION_POWER = 1.2, 1.5
"""How those fall as the walks grow longer. Over a long memory, a random control does lasting harm, and small advantages
add up to what matters: on the criss-cross network the usual temperature cost 15.9, and a fifth of it 15.5.
"""


def constant_cost(problem: Problem, sample: Probe) -> float:
    """The part of the cost that every sampled stage has. No policy changes it, unless it can end an episode."""
    return 0.0 if problem.defines("terminal") else min(max(0.0, float(sample.costs.min())), float(sample.costs.max()))


def sized(policy: NetworkPolicy, sample: Probe, lengths: Lengths, timings: Timings, processes: int) -> Settings:
    """The policy's settings, with every size that they leave open filled in."""
    plan = PlayedPlan if policy.settings.improvement.q_factors == "learned" else _SimulatedPlan
    given, chosen = policy.settings.model_dump(), plan(policy, sample, lengths, timings, processes).sizes()
    return overridden(policy.settings, {name: size for name, size in chosen.items() if _at(given, name) is None})


def require_room(policy: NetworkPolicy, sample: Probe, processes: int) -> None:
    """Sampled states and their features are held whole, and twice while they are joined."""
    settings = policy.settings
    states = (settings.evaluation.states or 0) / (settings.rounds or 1) / processes
    needed, room = 2 * _bytes_each(policy, sample) * states, memory_bytes(policy.problem.device)
    if needed > room:
        raise MapiError(f"evaluation.states: they need {needed / 2**30:,.0f} GB, and there are {room / 2**30:,.0f}")


class _SimulatedPlan(Plan):
    """Each part of the loop gets a fixed share of the time, and as many states as that pays for."""

    def __init__(
        self, policy: NetworkPolicy, sample: Probe, lengths: Lengths, timings: Timings, processes: int
    ) -> None:
        super().__init__(policy, sample, lengths, timings, processes)
        improvement, fitting, team = self.settings.improvement, self.settings.fitting, self.problem.team_size
        self.all_rounds = _ROUNDS * (self.seconds / NOMINAL_SECONDS) ** 0.5
        is_whole = team <= _WHOLE_TEAM or self.settings.network.heads == "sequential"
        if improvement.independent and not may_be_independent(policy):
            raise MapiError(
                "improvement.independent: needs derived features, a few discrete controls, and no feasible or terminal"
            )
        self.independent = improvement.independent
        if self.independent is None:
            self.independent = team >= _LEAST_INDEPENDENT and are_independent(policy, sample)
        self.crowding = min(max(team / _CROWD, 1), _MOST_CROWDING) if self.independent else 1
        usual_samples = _SLOW_SAMPLES if timings.is_slow else round(_SAMPLES / self.crowding**0.5)
        self.samples = improvement.samples or usual_samples
        if self.problem._library != "torch" and not improvement.samples and not is_random(self.problem, sample):
            self.samples = 1  # a simulator is handed a generator whether it needs one or not
        self.walked = self.settings.evaluation.stages or within(self.memory / _WALKS_TO_FORGET, STAGES, _LONGEST_WALK)
        self.successors = float(self.samples)
        if (
            not improvement.samples
            and not self.independent
            and self.problem.noise_size
            and can_be_hashed(sample.states)
        ):
            self.samples, self.successors = self._affordable_samples()
        self.draws = Estimator(self.problem, policy, 0, None, self.samples).draws
        drawn = _DRAWN_INDEPENDENT if self.independent else _DRAWN_AGENTS
        self.agents = min(improvement.agents or (team if is_whole else drawn), team)
        epochs = _SLOW_EPOCHS if timings.is_slow else _CROWD_EPOCHS if self.crowding > 1 else _EPOCHS
        self.lacks_values = timings.is_slow and self.draws == 1
        """Without noise, Q-factors err only by the value network, for which a slow simulator gives few states."""
        self.lacks_samples = timings.is_slow and self.draws > 1
        is_free = not (self.problem.control_ranges or self.problem.defines("feasible") or policy.shared_cost)
        if improvement.selective and not is_free:
            raise MapiError("improvement.selective: needs whole controls, and neither feasible nor a shared cost")
        self.selective = improvement.selective
        if self.selective is None:
            is_dear = self.problem.max_controls > (2 if timings.is_slow else _FEW_CONTROLS)
            self.selective = is_free and is_dear and not self.independent
        self.policy_epochs = fitting.policy_epochs or epochs[0]
        self.value_epochs = fitting.value_epochs or (_EXACT_VALUE_EPOCHS if self.lacks_values else epochs[1])

    def _affordable_samples(self) -> tuple[int, float]:
        """Where most samples lead to the same few states, as with rare events, more of them cost little.

        Also returns how many distinct states they lead to.
        """
        problem, timings, sample, found = self.problem, self.timings, self.sample, list[tuple[int, float]]()
        rows = torch.randint(len(sample.controls), (_TRIED_STATES,), device=problem.device)
        allowance = self.samples * (timings.step + timings.value) * (_FAR_ALLOWANCE if is_far(self.walked) else 1)
        for samples in (self.samples, *_MORE_SAMPLES):
            each, draws = (
                rows.repeat_interleave(samples),
                noise.stratified(len(rows), samples, problem.noise_size, problem.device),
            )
            marks = hashes(advance(problem, take(sample.states, each), sample.controls[each], draws)[0]).view(
                -1, samples
            )
            distinct = 1 + float(marks.sort(1).values.diff(dim=1).ne(0).sum(1).float().mean())
            if found and samples * (timings.step + _HASH_SECONDS) + distinct * timings.value > allowance:
                break
            found.append((samples, distinct))
        return found[-1]

    def sizes(self) -> dict[str, Any]:
        settings, timings = self.settings, self.timings
        iterations, episodes = self.scoring(
            timings.policy + (1 + self.draws) * timings.step + (1 + min(self.draws, self.successors)) * timings.value
        )
        is_given = settings.improvement.states or settings.evaluation.states
        rounds = settings.rounds or (1 if is_given else within(self.all_rounds / iterations, 1, 100))
        improved, sampled = (min(rounds * it, MAX_BATCH) for it in self._states_of_a_round())
        if given := settings.improvement.states:
            improved, sampled = given, min(given * sampled // improved, MAX_BATCH)
        if given := settings.evaluation.states:
            improved, sampled = min(improved, given), given
        steps = rounds * _STEPS * (2 if self.lacks_values else 1)
        step = _SLOW_STEP if self.lacks_samples and not is_given else _STEP
        least_batch = min(32, 128 // self.agents + 1)
        largest_batch = _LARGEST_BATCH * batch_scale(self.problem)
        shortness = min(STAGES / self.walked, 1)
        most_temperature = TEMPERATURE / 3 if self.problem.average else TEMPERATURE
        value_replay = _VALUE_REPLAY if timings.is_slow else within(2 * self.crowding - 1, 1, _VALUE_REPLAY)
        is_noisy = timings.is_slow or self.problem.average or is_far(self.walked)  # data are few, or sums long
        return {
            "rounds": rounds,
            "round_seconds": round(self.seconds / self.all_rounds, 4) if settings.minutes and not is_given else None,
            "improvement.states": improved,
            "improvement.agents": self.agents,
            "improvement.samples": self.samples,
            "improvement.independent": self.independent,
            "improvement.selective": self.selective,
            "improvement.temperature": round(min(TEMPERATURE * shortness**_TEMPERATURE_POWER, most_temperature), 4),
            "improvement.step": round(min(step, _STEP / self.crowding), 4),
            "evaluation.states": sampled,
            "evaluation.stages": self.walked,
            "evaluation.trace": round(1 - (1 - _TRACE) * shortness, 4),
            "evaluation.exploration": round(EXPLORATION * shortness**_EXPLORATION_POWER, 5),
            "evaluation.discount": self.discount(),
            "fitting.policy_epochs": self.policy_epochs,
            "fitting.value_epochs": self.value_epochs,
            "fitting.value_replay": value_replay,
            "fitting.weight_decay": WEIGHT_DECAY if is_noisy and self.crowding == 1 else 0.0,
            "fitting.policy_batch": self.batch(self.policy_epochs * improved / steps, least_batch, largest_batch),
            "fitting.value_batch": self.batch(self.value_epochs * sampled / steps, LEAST_BATCH, largest_batch),
            "scoring.episodes": episodes,
            "scoring.stages": self.scored_stages,
            "scoring.final_episodes": self.final_episodes(),
        }

    def _states_of_a_round(self) -> tuple[int, int]:
        """How many to improve, and how many to sample."""
        timings, problem, improvement = self.timings, self.problem, self.settings.improvement
        allowed = problem.allowed(take(self.sample.states, slice(-64, None)))
        choices = POINTS if problem.control_ranges else float(allowed.sum(2).float().mean())
        choices = 1 + (choices - 1) * (_TRIED_SHARE if self.selective else 1)
        lookahead = {"one-step": 0, "truncated": improvement.stages, "rollout": self.stages}[improvement.estimator]
        one_step = self.draws * timings.step + min(self.draws, self.successors) * timings.value
        sweep = (1 + self.agents * (choices - 1)) * (
            one_step + self.draws * lookahead * (timings.step + timings.policy)
        )
        if self.independent and lookahead == 0:
            sweep = problem.max_controls * 1.3 * one_step + self.agents * (choices - 1) * 1.5 * timings.step
        # A pass of fitting costs about twice what the network and its features cost when it acts.
        passes = (0.3 if timings.is_slow else 2) * self.policy_epochs * self.agents / problem.team_size
        if self.policy.shared_cost:  # the proposal, and a fit on all agents
            passes = 1 + passes * problem.team_size / self.agents
        each_improved = sweep + timings.policy * (1 + bool(self.selective) + passes)
        each_sampled = timings.step + timings.policy + one_step + timings.value * (1 + 2 * self.value_epochs)
        seconds = self.processes * self.seconds / self.all_rounds
        held = _HELD_BYTES if problem.device.type == "cpu" else working_bytes(problem) // 2
        fitting = max(held // _bytes_each(self.policy, self.sample), 64)
        most = self.processes * min(fitting, _MOST_SAMPLED * batch_scale(problem))
        shares = _EXACT_SHARES if self.lacks_values else _SLOW_SHARES if self.lacks_samples else _SHARES
        improved = within(shares[0] * seconds / each_improved, LEAST_STATES * self.processes, most // 4)
        return improved, within(shares[1] * seconds / each_sampled, improved, most)


def _bytes_each(policy: NetworkPolicy, sample: Probe) -> int:
    state = take(sample.states, slice(0, 1))
    return sum(it.nbytes for it in leaves((state, policy.policy_inputs(state), policy.value_inputs(state))))


def _at(values: dict[str, Any], name: str) -> Any:
    section, _, key = name.partition(".")
    return values[section][key] if key else values[section]
