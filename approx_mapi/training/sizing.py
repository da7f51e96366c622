"""Fill in the sizes that the user left unset, from the recipe and the budget."""

from typing import Any

from approx_mapi.config.settings import MAX_BATCH, Settings
from approx_mapi.config.sources import overridden
from approx_mapi.contract.problem import Problem, batch_scale, working_bytes
from approx_mapi.contract.states import leaves, take
from approx_mapi.errors import MapiError
from approx_mapi.features.probing import Probe
from approx_mapi.learning.improvement import POINTS
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.runtime.hardware import memory_bytes
from approx_mapi.training.plan import (
    LEAST_BATCH,
    LEAST_STATES,
    NOMINAL_SECONDS,
    Lengths,
    Plan,
    within,
)
from approx_mapi.training.played_sizing import PlayedPlan
from approx_mapi.training.recipe import Recipe, value_of
from approx_mapi.training.timings import Timings

_ROUNDS = 120
"""The rounds of a two-minute run. Four times the time gives twice as many rounds of twice the size.

More processes only make the rounds larger, since each process pays a round's fixed costs.
"""
_SHARES, _SLOW_SHARES, _EXACT_SHARES = (0.5, 0.35), (0.7, 0.2), (0.35, 0.5)
"""Time fractions for (improvement, evaluation): by default, and for a slow simulator with several draws or one."""
_LEARNING_RATE = 0.01
_STEPS = 16
"""The number of gradient steps of each network in a round."""
_STEP, _SLOW_STEP = 0.5, 0.2
"""The step size of the policy targets. Noisier Q-factors get a smaller one, which averages over more rounds."""
_EPOCHS, _CROWD_EPOCHS, _SLOW_EPOCHS = (2, 1), (4, 4), (6, 3)
"""The epochs of the (policy, value) networks. A slow simulator's data are expensive, so they are reused more."""
_EXACT_VALUE_EPOCHS = 6
_VALUE_REPLAY = 8
_HELD_BYTES, _MOST_SAMPLED, _LARGEST_BATCH = 2**29, 2**15, 4096
"""Limits per process: the bytes and the number of a round's states, and the batch size of a gradient step."""


def constant_cost(problem: Problem, sample: Probe) -> float:
    """Return the cost common to all sampled stages, or 0 if a policy could change its total by ending an episode."""
    return 0.0 if problem.defines("terminal") else min(max(0.0, float(sample.costs.min())), float(sample.costs.max()))


def planned(
    policy: NetworkPolicy, recipe: Recipe, sample: Probe, lengths: Lengths, timings: Timings, processes: int
) -> Plan:
    plan = PlayedPlan if recipe["improvement.q_factors"] == "learned" else _SimulatedPlan
    return plan(policy, recipe, sample, lengths, timings, processes)


def sized(plan: Plan) -> Settings:
    """Return the policy's settings, with the unset ones filled in from `plan`."""
    chosen, given = plan.recipe.settings | plan.sizes(), plan.settings
    return overridden(given, {name: value for name, value in chosen.items() if value_of(given, name) is None})


def require_room(policy: NetworkPolicy, sample: Probe, processes: int) -> None:
    """Raise if a round's sampled states and features do not fit in memory twice, as concatenating them requires."""
    settings = policy.settings
    states = (settings.evaluation.states or 0) / (settings.rounds or 1) / processes
    needed, room = 2 * _bytes_each(policy, sample) * states, memory_bytes(policy.problem.device)
    if needed > room:
        raise MapiError(f"evaluation.states: they need {needed / 2**30:,.0f} GB, and there are {room / 2**30:,.0f}")


class _SimulatedPlan(Plan):
    """Each part of the loop gets a fixed fraction of the time, and as many states as fit in that."""

    def __init__(
        self, policy: NetworkPolicy, recipe: Recipe, sample: Probe, lengths: Lengths, timings: Timings, processes: int
    ) -> None:
        super().__init__(policy, recipe, sample, lengths, timings, processes)
        self.all_rounds = _ROUNDS * (self.seconds / NOMINAL_SECONDS) ** 0.5
        self.agents = min(recipe["improvement.agents"], self.problem.team_size)
        self.lacks_values = timings.is_slow and recipe.draws == 1
        """With one draw, the value network limits the Q-factors' accuracy, and a slow simulator gives it few states."""
        self.lacks_samples = timings.is_slow and recipe.draws > 1
        fitting = self.settings.fitting
        epochs = _SLOW_EPOCHS if timings.is_slow else _CROWD_EPOCHS if recipe.crowding > 1 else _EPOCHS
        self.policy_epochs = fitting.policy_epochs or epochs[0]
        self.value_epochs = fitting.value_epochs or (_EXACT_VALUE_EPOCHS if self.lacks_values else epochs[1])

    @property
    def states_seen(self) -> float:
        return self._states_of_a_round()[0] * self.all_rounds / self.processes

    def sizes(self) -> dict[str, Any]:
        settings, recipe, timings = self.settings, self.recipe, self.timings
        iterations, episodes = self.scoring(
            timings.policy
            + (1 + recipe.draws) * timings.step
            + (1 + min(recipe.draws, recipe.successors)) * timings.value
        )
        is_given = settings.improvement.states or settings.evaluation.states
        rounds = settings.rounds or (1 if is_given else within(self.all_rounds / iterations, 1, 100))
        improved, sampled = (min(rounds * count, MAX_BATCH) for count in self._states_of_a_round())
        if given := settings.improvement.states:
            improved, sampled = given, min(given * sampled // improved, MAX_BATCH)
        if given := settings.evaluation.states:
            improved, sampled = min(improved, given), given
        steps = rounds * _STEPS * (2 if self.lacks_values else 1)
        step = _SLOW_STEP if self.lacks_samples and not is_given else _STEP
        least_batch = min(32, 128 // self.agents + 1)
        largest_batch = _LARGEST_BATCH * batch_scale(self.problem)
        value_replay = _VALUE_REPLAY if timings.is_slow else within(2 * recipe.crowding - 1, 1, _VALUE_REPLAY)
        return {
            "rounds": rounds,
            "improvement.states": improved,
            "improvement.step": round(min(step, _STEP / recipe.crowding), 4),
            "improvement.warm_up": self.warm_up(self.all_rounds, rounds),
            "evaluation.states": sampled,
            "fitting.learning_rate": _LEARNING_RATE,
            "fitting.policy_epochs": self.policy_epochs,
            "fitting.value_epochs": self.value_epochs,
            "fitting.value_replay": value_replay,
            "fitting.policy_batch": self.batch(self.policy_epochs * improved / steps, least_batch, largest_batch),
            "fitting.value_batch": self.batch(self.value_epochs * sampled / steps, LEAST_BATCH, largest_batch),
            "scoring.episodes": episodes,
            "scoring.stages": self.scored_stages,
            "scoring.final_episodes": self.final_episodes(),
        }

    def _states_of_a_round(self) -> tuple[int, int]:
        """Return the number of states to improve, and the number to sample."""
        timings, problem, improvement = self.timings, self.problem, self.settings.improvement
        recipe = self.recipe
        allowed = problem.allowed(take(self.sample.states, slice(-64, None)))
        choices = POINTS if problem.control_ranges else float(allowed.sum(2).float().mean())
        lookahead = {"one-step": 0, "truncated": improvement.stages, "rollout": self.stages}[improvement.estimator]
        one_step = recipe.draws * timings.step + min(recipe.draws, recipe.successors) * timings.value
        # With fresh noise, each turn evaluates the current control again.
        baselines = self.agents if recipe.draws > 1 else 1
        sweep = (baselines + self.agents * (choices - 1)) * (
            one_step + recipe.draws * lookahead * (timings.step + timings.policy)
        )
        if recipe["improvement.independent"] and lookahead == 0:
            sweep = problem.max_controls * 1.3 * one_step + self.agents * (choices - 1) * 1.5 * timings.step
        # A training pass costs about twice as much as a forward pass with its features.
        passes = (0.3 if timings.is_slow else 2) * self.policy_epochs * self.agents / problem.team_size
        if self.policy.shared_cost:  # one pass for the proposal, and the fit covers all agents
            passes = 1 + passes * problem.team_size / self.agents
        each_improved = sweep + timings.policy * (1 + passes)
        each_sampled = timings.step + timings.policy + one_step + timings.value * (1 + 2 * self.value_epochs)
        seconds = self.processes * self.seconds / self.all_rounds
        held = _HELD_BYTES if problem.device.type == "cpu" else working_bytes(problem) // 2
        capacity = max(held // _bytes_each(self.policy, self.sample), 64)
        most = self.processes * min(capacity, _MOST_SAMPLED * batch_scale(problem))
        fractions = _EXACT_SHARES if self.lacks_values else _SLOW_SHARES if self.lacks_samples else _SHARES
        improved = within(fractions[0] * seconds / each_improved, LEAST_STATES * self.processes, most // 4)
        return improved, within(fractions[1] * seconds / each_sampled, improved, most)


def _bytes_each(policy: NetworkPolicy, sample: Probe) -> int:
    state = take(sample.states, slice(0, 1))
    return sum(tensor.nbytes for tensor in leaves((state, policy.policy_inputs(state), policy.value_inputs(state))))
