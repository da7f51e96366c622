"""Policy evaluation with a simulator that can branch: fit a value network, and simulate Q-factors that end on it."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from approx_mapi.contract.adapter import reader_of
from approx_mapi.contract.problem import Policy
from approx_mapi.contract.stages import can_end
from approx_mapi.contract.states import State, batch_size, concatenate, take
from approx_mapi.features.rows import ValueInput
from approx_mapi.learning.episodes import Visits, sample, traced_costs
from approx_mapi.learning.fitting import Fitter
from approx_mapi.learning.independence import IndependentEstimator
from approx_mapi.learning.inputs import joined, rows_of
from approx_mapi.learning.log import Log
from approx_mapi.learning.objective import bootstrapped, for_training
from approx_mapi.learning.parallel_episodes import ParallelEpisodes, episodes_at, resized, walk
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.learning.ranks import Ranks
from approx_mapi.learning.rescaling import follow_values
from approx_mapi.learning.scoring import ScoredEpisodes, score_episodes
from approx_mapi.learning.source import FIRST_FITS, Round, Source, SweepInput
from approx_mapi.rollout.q_factors import Estimator
from approx_mapi.runtime import noise
from approx_mapi.runtime.archive import tensors_of
from approx_mapi.runtime.constants import constant
from approx_mapi.runtime.copies import altered
from approx_mapi.simulation.episodes import simulate, start_states
from approx_mapi.simulation.long_run import LongRun

_SHARING, _FEW_SAMPLES = 8, 2
"""With at most `_FEW_SAMPLES` samples, groups of `_SHARING` states use common random numbers, for a control variate."""
_EXPLORATION_FACTORS = 2.0, 0.0, 0.5, 0.06
"""Per-episode factors on the exploration rate, for relative values.

Some episodes must explore little or not at all: a machine that is renewed at random every few stages never gets old.
"""
_REPLAY_GROWTH_ROUNDS = 3
"""The rounds it takes the value buffer to grow by one round of data. Early targets soon become stale."""


class Evaluated(NamedTuple):
    """States with their cost-to-go targets for the value network."""

    states: State
    inputs: ValueInput
    costs: Tensor


class Sampled(NamedTuple):
    """The data that one round passes to the next."""

    visits: Visits
    """The current policy's latest states, at which it is improved next."""
    parallel: ParallelEpisodes
    walked_from: ParallelEpisodes
    """The episodes at the start of the segment `visits`, from which a resumed run samples it again."""
    earlier: tuple[Evaluated, ...] = ()
    """The replay buffer: earlier rounds' data for the next fit of the value network."""


class SimulatedSource(Source[Sampled]):
    def __init__(self, policy: NetworkPolicy, ranks: Ranks, cap: int, log: Log, pilot: LongRun | None) -> None:
        super().__init__(policy, ranks, cap, log, pilot)
        self.problem = bootstrapped(for_training(policy.problem, policy), policy)
        if self._is_far and self.settings.precision == "auto":  # values are large relative to their differences
            self.ranks.use_fp32()
        decay = 0.0 if self._is_far else self.sizes.weight_decay
        self.fitter = Fitter(self.policy.value_network, self.ranks, self.sizes.value_batch, decay)

    @property
    def _is_far(self) -> bool:
        return bool(self.settings.evaluation.far)

    @property
    def _is_relative(self) -> bool:
        """Whether values are relative: they omit the mean stage cost, which bootstrapping is slow to accumulate."""
        problem = self.policy.problem
        return not can_end(problem) and (problem.average or self._is_far)

    @property
    def _episode_count(self) -> int:
        return math.ceil(self.ranks.share(self.sizes.sampled) / self.sizes.stages)

    def start(self, policy: Policy, probed: State | None) -> Sampled:
        rate, trace = self.sizes.learning_rate, self.sizes.trace
        visits, parallel = self._episodes(policy)
        for fit in range(FIRST_FITS):
            inputs, costs = self._evaluate(policy, visits, trace=1)
            if fit == 0 and probed is not None:
                self.calibrate(concatenate([probed, visits.states]), costs)
            self._fit_value(inputs, costs, self.sizes.sampled, rate)
        # The value network must be trained on the successors of exploratory controls before a sweep relies on it.
        for _ in range(FIRST_FITS):
            visits, parallel = self._walk(policy, walked_from := parallel)
            self._fit_value(*self._evaluate(policy, visits, trace), self.sizes.sampled, rate)
        return Sampled(visits, parallel, walked_from)

    def to_improve(self, policy: Policy, at: Sampled) -> SweepInput:
        settings = self.settings.improvement
        stages = {"one-step": 0, "truncated": settings.stages, "rollout": self.cap}[settings.estimator]
        value = None if settings.estimator == "rollout" else self.policy.relative_cost
        estimator = Estimator(self.problem, policy, stages, value, self.sizes.samples)
        if settings.independent and stages == 0:
            estimator = IndependentEstimator(**vars(estimator), networks=self.policy)
        states = take(at.visits.states, rows := self.chosen(len(at.visits.controls)))
        return SweepInput(estimator, states, at.visits.controls[rows], self.policy.policy_inputs(states))

    def evaluate(self, at: Sampled, now: Round, rate: float) -> Sampled:
        with self.log.phase("sample", now.iteration, now.place):
            visits, parallel = self._walk(self.policy, at.parallel)
            self.log.record({"states/sampled": len(visits.controls)})
        with self.log.phase("evaluate", now.iteration, now.place):
            latest = Evaluated(visits.states, *self._evaluate(self.policy, visits, self.sizes.trace))
        with self.log.phase("fit_value", now.iteration, now.place):
            self._fit_value(*joined([evaluated[1:] for evaluated in (*at.earlier, latest)]), self.sizes.sampled, rate)
        kept = min(self.sizes.value_replay - 1, (now.earlier + 1) // _REPLAY_GROWTH_ROUNDS)
        return Sampled(visits, parallel, at.parallel, (latest, *at.earlier)[:kept])

    def score_episodes(self, policy: Policy, episodes: int, at: Sampled) -> ScoredEpisodes:
        """Run this rank's scoring episodes. For a long-run average, they start where the sampled episodes now are."""
        problem, starts = self.policy.problem, None
        if problem.average:
            starts = take(at.parallel.states, slice(episodes))
            episodes = batch_size(starts)
            if self._is_far:  # value errors would bias such short episodes, and the interval would not show it
                keys = noise.new_keys(episodes, problem.device)
                outcome = simulate(altered(problem, discount=1.0), policy, starts, keys, self.scored_stages)
                return ScoredEpisodes((outcome.costs / outcome.stages).double().cpu(), outcome.truncated.cpu())
        estimator = Estimator(problem, policy, 0, self.policy.cost_to_go, self.sizes.samples)
        return score_episodes(estimator, episodes, self.scored_stages, starts)

    def state_dict(self, at: Sampled) -> dict[str, Any]:
        if not self.stores_samples:
            return {"lanes": [], "value_replay": []}
        parallel = {"states": tensors_of(at.walked_from.states), "restarts": at.walked_from.restarts}
        earlier = [[tensors_of(evaluated.states), evaluated.costs.cpu()] for evaluated in at.earlier]
        return {"lanes": self.ranks.gathered(parallel), "value_replay": self.ranks.gathered(earlier)}

    def restore(self, state: Mapping[str, Any], number: int, round_: int) -> Sampled:
        ranks, earlier = self.ranks, []
        saved = state["lanes"][ranks.rank] if len(state["lanes"]) == ranks.size else None
        # This phase has the last round's seed, so it samples that round's states again.
        with self.log.phase("sample", number, round_):
            if not saved or (states := reader_of(self.problem).restored(saved["states"])) is None:
                visits, parallel = self._episodes(self.policy)
                return Sampled(visits, parallel, parallel)
            walked_from = ParallelEpisodes(states, int(saved["restarts"]))
            visits, parallel = self._walk(self.policy, walked_from)
            for fields, costs in state["value_replay"][ranks.rank] if state["value_replay"] else ():
                states = reader_of(self.problem).restored(fields)
                earlier.append(Evaluated(states, self.policy.value_inputs(states), costs.to(ranks.device)))
        # The run may have been saved with another number of episodes than its settings now give.
        return Sampled(visits, resized(parallel, self._episode_count), walked_from, tuple(earlier))

    def _walk(self, policy: Policy, parallel: ParallelEpisodes) -> tuple[Visits, ParallelEpisodes]:
        opposite = self._opposite if self.policy.shared_cost else None
        exploration: Any = self.sizes.exploration
        if self._is_relative:
            scales = constant(_EXPLORATION_FACTORS, torch.float32, self.ranks.device)
            exploration *= scales[torch.arange(batch_size(parallel.states), device=scales.device) % len(scales), None]
        quitting, splitting = self.quitting_chance, self.settings.evaluation.splitting or 0.0
        return walk(self.problem, policy, parallel, exploration, quitting, opposite, self.sizes.stages, splitting)

    def _opposite(self, state: State, controls: Tensor) -> Tensor:
        """Return the idle joint control where `controls` act, and the policy's proposal to act where they idle."""
        assert self.policy.shared_cost is not None
        idle = self.policy.shared_cost.idle
        idling = controls.masked_fill(self.problem.allowed(state)[..., idle], idle)
        return self.policy.proposal(state).where((controls == idling).all(1, keepdim=True), idling)

    def _episodes(self, policy: Policy) -> tuple[Visits, ParallelEpisodes]:
        """Sample whole episodes, whose costs need no value network, and start parallel episodes from their states."""
        if self.pilot and self._is_relative:  # whole episodes would be too long, so sample one segment
            count = self._episode_count
            rows = torch.arange(count, device=self.ranks.device) % batch_size(self.pilot.states)
            starts = take(self.pilot.states, rows) if self.policy.problem.average else start_states(self.problem, count)
            return self._walk(policy, ParallelEpisodes(starts, count))
        wanted = self.ranks.share(self.sizes.sampled * min(self.sizes.rounds, 2))
        episodes = min(16, 2 + wanted // 64)
        for _ in range(2):  # the first pass measures the episodes' length
            visits = sample(self.problem, policy, episodes, self.short_cap, 2 * wanted)
            episodes = math.ceil(episodes * wanted / len(visits.controls))
        return visits, episodes_at(visits, self._episode_count)

    def _evaluate(self, policy: Policy, visits: Visits, trace: float) -> tuple[ValueInput, Tensor]:
        """Return the value network's inputs at `visits`, and targets [visits] for the policy's cost-to-go there."""
        problem, value = self.problem, self.policy.relative_cost
        inputs = self.policy.value_inputs(visits.states)
        self.fitter.synchronise()
        with torch.no_grad(), self.policy.autocast():
            values = self.policy.value_network(inputs)
        if self.settings.evaluation.kind == "full":
            keys = noise.new_keys(len(visits.controls), problem.device)
            costs = simulate(problem, policy, visits.states, keys, self.short_cap, value).costs.float()
        else:
            sharing = _SHARING if self.sizes.samples <= _FEW_SAMPLES else 1
            one_step = Estimator(problem, policy, 0, value, self.sizes.samples, sharing=sharing)
            costs, mean_td_error = traced_costs(one_step, visits, trace, values, self._is_relative)
            if self._is_relative:
                self.policy.cost_offset += self.ranks.average(float(mean_td_error))[0]
        self.log.record({"value/error_on_fresh_states": float((costs - values).double().square().mean().sqrt())})
        return inputs, costs

    def _fit_value(self, inputs: ValueInput, costs: Tensor, examples: int, rate: float) -> None:
        network = self.policy.value_network
        if self._is_far:  # the values keep growing as bootstrapping reaches further ahead
            follow_values(network, inputs, costs, self.ranks)

        def loss_of(rows: Tensor) -> Tensor:
            return ((network(rows_of(inputs, rows)) - costs[rows]) / network.scale).square().mean()

        if self.settings.evaluation.kind == "full":
            loss = self.fitter.converge(loss_of, len(costs), examples, rate)
        else:
            loss = self.fitter.fit(loss_of, len(costs), examples * self.sizes.value_epochs, rate)
        self.log.record({"loss/value": loss})
