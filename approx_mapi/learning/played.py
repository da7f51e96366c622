"""Model-free policy evaluation: a Q-network is fitted to played episodes, and no state is stepped twice."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from approx_mapi.contract.adapter import stepper_of
from approx_mapi.contract.problem import Policy
from approx_mapi.contract.states import State, concatenate, take
from approx_mapi.features.probing import live_starts, typed
from approx_mapi.features.rows import PolicyInput, ValueInput
from approx_mapi.learning.exploration import Explorer
from approx_mapi.learning.fitting import Fitter
from approx_mapi.learning.inputs import rows_of
from approx_mapi.learning.log import Log
from approx_mapi.learning.novelty import Novelty
from approx_mapi.learning.objective import for_training
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.learning.q_network import LearnedEstimator, QNetwork
from approx_mapi.learning.ranks import Ranks
from approx_mapi.learning.rescaling import follow_inputs, follow_own_costs, follow_values
from approx_mapi.learning.scoring import ScoredEpisodes
from approx_mapi.learning.source import FIRST_FITS, Round, Source, SweepInput
from approx_mapi.learning.transitions import Replay, Transitions, play
from approx_mapi.runtime import noise
from approx_mapi.simulation import collector
from approx_mapi.simulation.long_run import LongRun

_TRACED_STAGES = 48
"""The number of consecutive replayed stages that a lambda-return can span."""
_LR_FACTOR = 0.75
"""The Q-network's learning rate relative to the policy network's. It is lower because the targets are far noisier."""
_FINAL_EXPLORATION = 0.25
"""The fraction of the exploration rate that remains at the end of a run."""
_RESCALING_INTERVAL = 4
_SPARSE_UNTIL_SIGNALS = 100
"""Costs count as sparse until this many signals are seen: stages that have an unusual cost or end an episode."""
_BONUS = 2.0
"""The novelty bonus summed over a whole horizon of unvisited states, in units of the value network's scale."""
_SPARSE_LR_FACTOR = 0.15
"""The factor while costs are sparse. Steps do not shrink with the gradient, so their noise would hide rare rewards."""
_SPARSE_EXPLORATION = 1.5
"""While costs are sparse, the exploration rate is raised by this multiple of itself."""


class Played(NamedTuple):
    """The data that one round passes to the next."""

    running: State
    """The current states of the running episodes."""
    states: State
    """Replayed states, at which the policy is improved next."""
    controls: Tensor
    inputs: PolicyInput


class _Examples(NamedTuple):
    for_value: ValueInput
    for_policy: PolicyInput
    controls: Tensor
    own: Tensor


class _Returns(NamedTuple):
    team: Tensor  # [rows]
    own: Tensor | None  # [rows, agents]


class PlayedSource(Source[Played]):
    def __init__(self, policy: NetworkPolicy, ranks: Ranks, cap: int, log: Log, pilot: LongRun | None) -> None:
        super().__init__(policy, ranks, cap, log, pilot)
        self.scored, self.stepper = stepper_of(policy.problem), stepper_of(policy.problem)
        self.problem = self.stepper.problem = for_training(self.stepper.problem, policy)
        # The Q-network's batches are too small to repay the casts to bf16.
        if self.settings.precision == "auto" and ranks.device.type == "cpu":
            ranks.use_fp32()
        with noise.seeded(self.settings.seed, "advantages"), ranks.device:
            self.network = QNetwork(policy, policy.example_inputs)
            self.novelty = Novelty(policy.example_inputs.rows.shape[-1], ranks.device)
        self.fitter = Fitter(self.network, ranks, self.sizes.value_batch, self.sizes.weight_decay)
        wanted = math.ceil(ranks.share(self.sizes.sampled) / self.sizes.stages)
        self.segments = math.ceil(wanted / self.stepper.side_by_side)
        """The number of segments played in a round. A segment is `sizes.stages` stages of all parallel episodes."""
        self.side_by_side = math.ceil(wanted / self.segments)
        least = FIRST_FITS * self.sizes.value_epochs * self.segments
        span = min(math.ceil(_TRACED_STAGES / self.sizes.stages), self.side_by_side)
        self.replay = Replay(least, self.sizes.value_replay * self.segments, span)
        self._has_signals = False

    def start(self, policy: Policy, probed: State | None) -> Played:
        running = live_starts(self.problem, self.side_by_side)
        for _ in range(FIRST_FITS):
            running = self._play(policy, running, 1.0)
        played = self.replay.sample(FIRST_FITS * self.segments)
        if probed is not None:
            self.calibrate(
                concatenate([self.stepper.remembered(probed), played.states]), self._rough_costs(played).sum(1)
            )
        self.network.advantage.calibrate(played.taken_inputs)
        if credit := self.network.credit:
            credit.calibrate(played.for_policy)
            credit.take_scale(self._rough_costs(played))
        self.network.load_state_dict(self.ranks.broadcast(self.network.state_dict()))
        for _ in range(FIRST_FITS):
            examples, returns, states = self._evaluate(played, is_own=policy is not self.policy)
            self._fit(examples, returns, self.sizes.learning_rate)
        return Played(running, states, examples.own, examples.for_policy)

    def to_improve(self, policy: Policy, at: Played) -> SweepInput:
        inputs = rows_of(at.inputs, rows := self.chosen(len(at.controls)))
        estimator = LearnedEstimator(self.problem, policy, 0, None, 1, inputs=inputs, q_network=self.network)
        return SweepInput(estimator, take(at.states, rows), at.controls[rows], inputs)

    def evaluate(self, at: Played, now: Round, rate: float) -> Played:
        with self.log.phase("sample", now.iteration, now.place):
            running = self._play(self.policy, at.running, now.annealing)
            self.log.record({"states/sampled": self.segments * self.sizes.stages * self.side_by_side})
        with self.log.phase("evaluate", now.iteration, now.place):
            replayed = self.replay.sample(self.segments * self.sizes.value_epochs)
            examples, returns, states = self._evaluate(replayed, is_own=False)
        with self.log.phase("fit_value", now.iteration, now.place):
            self._has_signals = self._has_signals or self.ranks.average(self._sparsity)[0] == 0
            if self.rescales(now):
                self._follow(examples, returns)
            self._fit(examples, returns, rate)
        return Played(running, states, examples.own, examples.for_policy)

    def rescales(self, now: Round) -> bool:
        """Rescale periodically, but not while costs are sparse: the novelty bonus is defined in the current scales."""
        return self._has_signals and now.earlier % _RESCALING_INTERVAL == 0

    def score_episodes(self, policy: Policy, episodes: int, at: Played) -> ScoredEpisodes:
        outcome = collector.episodes(self.scored, policy, episodes, self.scored_stages)
        costs = outcome.costs / outcome.stages if self.policy.problem.average else outcome.costs
        return ScoredEpisodes(costs.double().cpu(), outcome.truncated.cpu())

    def state_dict(self, at: Played) -> dict[str, Any]:
        credit = self.network.credit
        return {"advantages": self.network.advantage.state_dict(), "credit": credit and credit.state_dict()}

    def restore(self, state: Mapping[str, Any], number: int, round_: int) -> Played:
        """Load the networks and refill the replay buffer with new episodes, since running ones cannot be saved."""
        self.network.advantage.load_state_dict(state["advantages"])
        if credit := self.network.credit:
            credit.load_state_dict(state["credit"])
        with self.log.phase("sample", number, round_):
            running = live_starts(self.problem, self.side_by_side)
            for _ in range(FIRST_FITS * self.sizes.value_epochs):
                running = self._play(self.policy, running, 1.0)
            examples, _, states = self._evaluate(self.replay.sample(self.segments * self.sizes.value_epochs), False)
        return Played(running, states, examples.own, examples.for_policy)

    def _follow(self, examples: _Examples, returns: _Returns) -> None:
        """Move the Q-network's normalisation towards the states and returns of the current policy."""
        network = self.network
        follow_values(network.value, examples.for_value, returns.team, self.ranks)
        follow_inputs(network.advantage, examples.for_policy, self.ranks)
        if network.credit is not None and returns.own is not None:
            follow_own_costs(network.credit, examples.for_policy, returns.own, self.ranks)

    def _play(self, policy: Policy, running: State, annealing: float) -> State:
        """Add one round's segments to the replay buffer, and return the states that the episodes have reached."""
        if not self.stepper.is_live(running):  # scoring has reused the only environment instance
            running = live_starts(self.problem, self.side_by_side)
        exploration = self.sizes.exploration * (_FINAL_EXPLORATION + (1 - _FINAL_EXPLORATION) * annealing)
        exploration *= 1 + _SPARSE_EXPLORATION * self._sparsity
        for _ in range(self.segments):
            act = partial(Explorer(self.problem, self.side_by_side, exploration), policy)
            segment, running = play(self.stepper, self.policy, act, running, self.sizes.stages, self.quitting_chance)
            self.replay.add(segment)
            self.log.count("unusual_costs", int(((segment.costs != segment.costs.median()) & segment.is_taken).sum()))
            self.log.count("endings", int(((segment.successor < 0) & segment.is_taken).sum()))
        self.log.count("steps", self.segments * self.sizes.stages * self.side_by_side * self.ranks.size)
        return running

    @property
    def _sparsity(self) -> float:
        """1 while all stages have cost the same and no episode has ended. It falls to 0 as such signals arrive."""
        signals = sum(self.log.played.get(name, 0) for name in ("unusual_costs", "endings"))
        return max(0.0, 1 - signals / _SPARSE_UNTIL_SIGNALS)

    def _bonus(self, inputs: PolicyInput, fresh: int) -> Tensor:
        """Return a novelty reward [batch] on the scale of the costs. The first `fresh` rows count as new visits.

        The reward has zero mean. Otherwise an agent would avoid a goal that ends the episode, and the rewards with it.
        """
        rows = self.network.advantage.encoder.standardised(inputs.rows)
        self.novelty.visit(rows[:fresh])
        novelty, horizon = self.novelty(rows), 1 / max(1 - self.problem.discount, 1 / self.cap)
        return _BONUS * self.network.value.scale / horizon * (novelty - novelty.mean())

    def _rough_costs(self, played: Transitions) -> Tensor:
        """Return rough costs-to-go [taken, agents] for calibration: the played costs, continued at their mean."""
        discount, taken = self.problem.discount, played.is_taken
        ending_rate = float((played.successor[taken] < 0).float().mean())
        stages_left = min(1 / max(1 - discount * (1 - ending_rate), 1e-9), self.cap)
        costs = played.own_costs.where(taken[:, None], played.own_costs[taken].mean(0) * stages_left)
        return _traced(costs, played.successor, discount)[taken]

    @torch.no_grad()
    def _evaluate(self, played: Transitions, is_own: bool) -> tuple[_Examples, _Returns, State]:
        """Return the training examples of the played stages, the lambda-returns of their Q-factors, and their states.

        With `is_own`, the evaluated policy is the one that played, and otherwise the current policy network. Each
        temporal difference is that of the control taken, so exploration and older policies need not cut the trace.
        """
        policy, rows = self.policy, played.is_taken.nonzero()[:, 0]
        inputs, states = played.taken_inputs, take(played.states, rows)
        own = played.own[rows] if is_own else typed(self.problem, policy.controls_from(states, inputs))
        examples = _Examples(rows_of(played.for_value, rows), inputs, played.controls[rows], own)
        self.fitter.synchronise()
        with policy.autocast():
            values, excess = self.network.value(played.for_value), self.network.excess(*examples[1:])
        costs, own_returns = played.costs[rows], None
        if self._sparsity:
            costs = costs - self._sparsity * self._bonus(inputs, self.sizes.stages * self.side_by_side)
        if credit := self.network.credit:
            own_values, terms = credit.values_and_terms(played.for_policy)
            gains = self.network.own_advantages(terms[rows], examples.controls, own)
            own_returns = self._returns(played, played.own_costs[rows], own_values, gains)
            costs = costs - gains.sum(1)  # the team's networks fit only the remainder
        returns = self._returns(played, costs, values, excess)
        error = (returns - values[rows] - excess).double().square().mean().sqrt()
        self.log.record({"value/error_on_fresh_states": float(error)})
        if credit:
            fresh = slice(self.sizes.stages * self.side_by_side)
            credit.weigh(excess[fresh], (returns - values[rows])[fresh])
            self.log.record({"improvement/trust_in_effects_on_others": float(credit.trust)})
        return examples, _Returns(returns, own_returns), states

    def _returns(self, played: Transitions, costs: Tensor, values: Tensor, excess: Tensor) -> Tensor:
        """Return lambda-returns [taken, ...] from the taken controls' `costs` and `excess`, and all rows' `values`."""
        rows, discount = played.is_taken.nonzero()[:, 0], self.problem.discount
        q_factors, following = values[rows] + excess, torch.cat([values, torch.zeros_like(values[:1])])
        errors = costs + discount * following[played.successor[rows]] - q_factors
        errors = torch.zeros_like(values).index_put((rows,), errors)
        return q_factors + _traced(errors, played.successor, discount * self.sizes.trace)[rows]

    def _fit(self, examples: _Examples, returns: _Returns, rate: float) -> None:
        network = self.network

        def loss_of(rows: Tensor) -> Tensor:
            batch = rows_of(examples, rows)
            loss = ((network(*batch) - returns.team[rows]) / network.value.scale).square().mean()
            if network.credit is None or returns.own is None:
                return loss
            values, terms = network.credit.values_and_terms(batch.for_policy)
            errors = values + network.own_advantages(terms, batch.controls, batch.own) - returns.own[rows]
            return loss + (errors / network.credit.scale).square().mean()

        count = self.sizes.sampled * self.sizes.value_epochs
        rate *= _LR_FACTOR + self._sparsity * (_SPARSE_LR_FACTOR - _LR_FACTOR)
        self.log.record({"loss/value": self.fitter.fit(loss_of, len(returns.team), count, rate)})


def _traced(terms: Tensor, successor: Tensor, decay: float) -> Tensor:
    """Return each row's term [rows, ...] plus those of all its successors, weighted by powers of `decay`."""
    sums, successor = (
        torch.cat([terms, torch.zeros_like(terms[:1])]),
        torch.cat([successor, successor.new_full((1,), -1)]),
    )
    while (successor >= 0).any():  # each pass doubles the number of stages summed
        sums, successor, decay = sums + decay * sums[successor], successor[successor], decay**2
    return sums[:-1]
