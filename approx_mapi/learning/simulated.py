"""Policy evaluation with a simulator that branches: a value network, and Q-factors from steps that lead to it."""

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
from approx_mapi.learning.samples import SampleCount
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
"""With few samples, so many states meet the same noise, which lets each discount its luck by that of the others."""
_EXPLORING_SHARES = 2.0, 0.0, 0.5, 0.06
"""Of the rate of exploration, by episode. A machine that is renewed at random every few stages never gets old."""
_ROUNDS_FOR_A_REPLAY = 3
"""The replayed states grow by a round's in so many, since the first policies' costs are soon stale."""


class Evaluated(NamedTuple):
    """States with the cost-to-go that the value network is fitted to."""

    states: State
    inputs: ValueInput
    costs: Tensor


class Sampled(NamedTuple):
    """What a round hands to the next."""

    visits: Visits
    """The current policy's latest states, at which it is improved next."""
    parallel: ParallelEpisodes
    walked_from: ParallelEpisodes
    """Where the walk to `visits` began."""
    earlier: tuple[Evaluated, ...] = ()
    """What the next fit of the value network sees beside its own states."""


class SimulatedSource(Source[Sampled]):
    def __init__(self, policy: NetworkPolicy, ranks: Ranks, cap: int, log: Log, pilot: LongRun | None) -> None:
        super().__init__(policy, ranks, cap, log, pilot)
        self.problem = bootstrapped(for_training(policy.problem, policy), policy)
        if self._is_far and self.settings.precision == "auto":  # its values are large beside their differences
            self.ranks.use_fp32()
        decay = 0.0 if self._is_far else self.sizes.weight_decay
        self.count = SampleCount(self.sizes.samples)
        self.fitter = Fitter(self.policy.value_network, self.ranks, self.sizes.value_batch, decay)

    @property
    def _is_far(self) -> bool:
        return bool(self.settings.evaluation.far)

    @property
    def _is_relative(self) -> bool:
        """Whether the value network leaves the mean cost of a stage out, which it would take very long to add up."""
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
        # Before it judges other controls, the value network must have seen where they lead.
        for _ in range(FIRST_FITS):
            visits, parallel = self._walk(policy, walked_from := parallel)
            self._fit_value(*self._evaluate(policy, visits, trace), self.sizes.sampled, rate)
        return Sampled(visits, parallel, walked_from)

    def to_improve(self, policy: Policy, at: Sampled) -> SweepInput:
        settings = self.settings.improvement
        stages = {"one-step": 0, "truncated": settings.stages, "rollout": self.cap}[settings.estimator]
        value = None if settings.estimator == "rollout" else self.policy.relative_cost
        estimator = Estimator(self.problem, policy, stages, value, self.count.samples)
        if settings.independent and stages == 0:
            estimator = IndependentEstimator(**vars(estimator), networks=self.policy)
        states = take(at.visits.states, rows := self.chosen(len(at.visits.controls)))
        controls, least = at.visits.controls[rows], self.sizes.samples
        if (most := settings.most_samples or least) > least:
            self.count = self.count.tried(estimator, states, controls, least, most)
            self.log.record({"improvement/samples": estimator.samples})
        return SweepInput(estimator, states, controls, self.policy.policy_inputs(states))

    def evaluate(self, at: Sampled, now: Round, rate: float) -> Sampled:
        with self.log.phase("sample", now.iteration, now.place):
            visits, parallel = self._walk(self.policy, walked_from := resized(at.parallel, self._episode_count))
            self.log.record({"states/sampled": len(visits.controls)})
        with self.log.phase("evaluate", now.iteration, now.place):
            latest = Evaluated(visits.states, *self._evaluate(self.policy, visits, self.sizes.trace))
        with self.log.phase("fit_value", now.iteration, now.place):
            self._fit_value(*joined([it[1:] for it in (*at.earlier, latest)]), self.sizes.sampled, rate)
        kept = min(self.sizes.value_replay - 1, (now.earlier + 1) // _ROUNDS_FOR_A_REPLAY)
        return Sampled(visits, parallel, walked_from, (latest, *at.earlier)[:kept])

    def score_episodes(self, policy: Policy, episodes: int, at: Sampled) -> ScoredEpisodes:
        """A long-run average is scored where the policy has led the sampled episodes."""
        problem, starts = self.policy.problem, None
        if problem.average:
            starts = take(at.parallel.states, slice(episodes))
            episodes = batch_size(starts)
            if self._is_far:  # the value network's errors would bias so short an episode, and no interval would show it
                keys = noise.new_keys(episodes, problem.device)
                outcome = simulate(altered(problem, discount=1.0), policy, starts, keys, self.scored_stages)
                return ScoredEpisodes((outcome.costs / outcome.stages).double().cpu(), outcome.truncated.cpu())
        estimator = Estimator(problem, policy, 0, self.policy.cost_to_go, self.sizes.samples)
        return score_episodes(estimator, episodes, self.scored_stages, starts)

    def state_dict(self, at: Sampled) -> dict[str, Any]:
        counts = {"sample_counts": self.ranks.gathered(tuple(self.count))}
        if not self.stores_samples:
            return counts | {"lanes": [], "value_replay": []}
        parallel = {"states": tensors_of(at.walked_from.states), "restarts": at.walked_from.restarts}
        earlier = [[tensors_of(it.states), it.costs.cpu()] for it in at.earlier]
        return counts | {"lanes": self.ranks.gathered(parallel), "value_replay": self.ranks.gathered(earlier)}

    def restore(self, state: Mapping[str, Any], number: int, round_: int) -> Sampled:
        ranks, earlier = self.ranks, []
        if counts := state.get("sample_counts"):
            self.count = SampleCount(*counts[ranks.rank % len(counts)])
        saved = state["lanes"][ranks.rank] if len(state["lanes"]) == ranks.size else None
        # The seed is the last round's, so the walk gives that round's states again.
        with self.log.phase("sample", number, round_):
            if not saved or (states := reader_of(self.problem).restored(saved["states"])) is None:
                visits, parallel = self._episodes(self.policy)
                return Sampled(visits, parallel, parallel)
            walked_from = ParallelEpisodes(states, int(saved["restarts"]))
            visits, parallel = self._walk(self.policy, walked_from)
            for fields, costs in state["value_replay"][ranks.rank] if state["value_replay"] else ():
                states = reader_of(self.problem).restored(fields)
                earlier.append(Evaluated(states, self.policy.value_inputs(states), costs.to(ranks.device)))
        return Sampled(visits, parallel, walked_from, tuple(earlier))

    def _walk(self, policy: Policy, parallel: ParallelEpisodes) -> tuple[Visits, ParallelEpisodes]:
        opposite = self._opposite if self.policy.shared_cost else None
        exploration: Any = self.sizes.exploration
        if self._is_relative:
            shares = constant(_EXPLORING_SHARES, torch.float32, self.ranks.device)
            exploration *= shares[torch.arange(batch_size(parallel.states), device=shares.device) % len(shares), None]
        quitting, splitting = self.quitting_chance, self.settings.evaluation.splitting or 0.0
        return walk(self.problem, policy, parallel, exploration, quitting, opposite, self.sizes.stages, splitting)

    def _opposite(self, state: State, controls: Tensor) -> Tensor:
        """The idle team where `controls` act, and the acting one where they do not."""
        assert self.policy.shared_cost is not None
        idle = self.policy.shared_cost.idle
        idling = controls.masked_fill(self.problem.allowed(state)[..., idle], idle)
        return self.policy.proposal(state).where((controls == idling).all(1, keepdim=True), idling)

    def _episodes(self, policy: Policy) -> tuple[Visits, ParallelEpisodes]:
        """Whole episodes, whose costs need no value network, and parallel ones that start among their states."""
        if self.pilot and self._is_relative:  # whole episodes would be too long, and the pilot's have settled
            count = self._episode_count
            rows = torch.arange(count, device=self.ranks.device) % batch_size(self.pilot.states)
            starts = take(self.pilot.states, rows) if self.policy.problem.average else start_states(self.problem, count)
            return self._walk(policy, ParallelEpisodes(starts, count))
        wanted = self.ranks.share(self.sizes.sampled * min(self.sizes.rounds, 2))
        episodes = min(16, 2 + wanted // 64)
        for _ in range(2):  # the first few tell how long they are
            visits = sample(self.problem, policy, episodes, self.short_cap, 2 * wanted)
            episodes = math.ceil(episodes * wanted / len(visits.controls))
        return visits, episodes_at(visits, self._episode_count)

    def _evaluate(self, policy: Policy, visits: Visits, trace: float) -> tuple[ValueInput, Tensor]:
        """The value network's inputs at the `visits`, and the policy's cost-to-go [visits] there."""
        problem, value = self.problem, self.policy.relative_cost
        inputs = self.policy.value_inputs(visits.states)
        self.fitter.synchronise()
        with torch.no_grad(), self.policy.autocast():
            values = self.policy.value_network(inputs)
        if self.settings.evaluation.kind == "full":
            keys = noise.new_keys(len(visits.controls), problem.device)
            costs = simulate(problem, policy, visits.states, keys, self.short_cap, value).costs.float()
        else:
            sharing = _SHARING if self.count.samples <= _FEW_SAMPLES else 1
            one_step = Estimator(problem, policy, 0, value, self.count.samples, sharing=sharing)
            costs, excess = traced_costs(one_step, visits, trace, values, self._is_relative)
            if self._is_relative:
                self.policy.cost_offset += self.ranks.average(float(excess))[0]
        self.log.record({"value/error_on_fresh_states": float((costs - values).double().square().mean().sqrt())})
        return inputs, costs

    def _fit_value(self, inputs: ValueInput, costs: Tensor, examples: int, rate: float) -> None:
        network = self.policy.value_network
        if self._is_far:  # the values grow as they look further ahead
            follow_values(network, inputs, costs, self.ranks)

        def loss_of(rows: Tensor) -> Tensor:
            return ((network(rows_of(inputs, rows)) - costs[rows]) / network.scale).square().mean()

        if self.settings.evaluation.kind == "full":
            loss = self.fitter.converge(loss_of, len(costs), examples, rate)
        else:
            loss = self.fitter.fit(loss_of, len(costs), examples * self.sizes.value_epochs, rate)
        self.log.record({"loss/value": loss})
