"""Approximate multiagent policy iteration. `Learner.iterate` is the loop."""

import math
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from approx_mapi.contract.problem import Policy, Problem
from approx_mapi.contract.stages import can_end
from approx_mapi.contract.states import State, concatenate, take
from approx_mapi.learning import dataset as datasets
from approx_mapi.learning import policy_targets
from approx_mapi.learning.dataset import Dataset
from approx_mapi.learning.fitting import Fitter
from approx_mapi.learning.improvement import improve
from approx_mapi.learning.inputs import joined, rows_of
from approx_mapi.learning.log import Log
from approx_mapi.learning.played import PlayedSource
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.learning.policy_targets import Examples, Targets
from approx_mapi.learning.ranks import Ranks
from approx_mapi.learning.scoring import Score, ScoredEpisodes
from approx_mapi.learning.simulated import SimulatedSource
from approx_mapi.learning.sizes import Sizes
from approx_mapi.learning.source import FIRST_FITS, Round, Source
from approx_mapi.learning.speed import SpeedFollower
from approx_mapi.learning.vectors import as_vector, copy_into
from approx_mapi.runtime import noise
from approx_mapi.runtime.archive import tensors_of
from approx_mapi.runtime.copies import altered
from approx_mapi.simulation.compiling import compiled
from approx_mapi.simulation.long_run import LongRun

_ROUNDS_FOR_A_REPLAY = 6
"""The replayed targets grow by a round's in so many, since those of the first policies are soon stale."""
_AVERAGED_PARTS = 8
"""An iterate averages the weights of about the last eighth of all rounds, whose noise so cancels (Polyak averaging).

After 30 s, dispatch cost 58.3 with it and 59.3 without.
"""
_FIRST_ROUNDS = 10
"""These gain so much each that an average would only lag."""
_EARLY_PARTS, _EARLY_WINDOW = 2, 6
"""The next ones are small and noisy, so there it is half of them, up to so many."""
_STEADY_ROUNDS = 50
"""After so many, the learning rate falls as one over the root of their number."""
_LAST_SPREAD, _SPREAD_TO_ANNEAL = 0.03, 0.07
"""How far a real control's trials reach, as shares of its range: wide at first, and exact at the end."""
_WATCHED_STATES = 256
"""Enough for the metric of agreement."""


@dataclass(frozen=True)
class Iteration:
    """What one iteration did, in all its rounds. `policy` is the live one, which later iterations change."""

    number: int
    policy: NetworkPolicy
    dataset: Dataset
    score: Score
    metrics: dict[str, float]
    costs: Tensor
    """[episodes]: the costs behind the score."""


@dataclass(frozen=True)
class Position:
    """Where the learner stands between two iterations, beside its networks."""

    number: int
    last_round: int
    rounds: int
    """Of all iterations."""
    samples: Any
    """What the source of Q-factors hands from one round to the next."""
    replay: tuple[tuple[Targets, Examples], ...]
    base: ScoredEpisodes
    is_new: bool
    """Whether the current policy is still the base policy."""
    latest: Tensor | None = None
    """The parameters from which fitting goes on. Between iterations, the policy network holds their running average."""
    own: Tensor | None = None
    """The parameters that sampled `samples`: this rank's, before they were averaged with the others'."""


class Learner:
    """Get a `Position` from `start` or `restore`, and hand it to `iterate`, which returns the next."""

    def __init__(self, policy: NetworkPolicy, ranks: Ranks, cap: int, pilot: LongRun | None = None) -> None:
        self.policy, self.settings, self.ranks, self.cap = policy, policy.settings, ranks, cap
        self.sizes = sizes = Sizes.of(policy.settings)
        self.problem = _for_training(policy)
        policy.autocast = ranks.autocast
        self.policy_fitter = Fitter(policy.policy_network, ranks, sizes.policy_batch, sizes.weight_decay)
        self.log = Log(ranks, policy.settings.seed)
        self.speed = SpeedFollower(ranks, self.settings.round_seconds if self.settings.minutes else None)
        kind = PlayedSource if self.settings.improvement.q_factors == "learned" else SimulatedSource
        self.source: Source[Any] = kind(policy, self.problem, ranks, cap, self.log, pilot)

    def iterate(self, at: Position, annealing: Iterable[float] | None = None) -> tuple[Iteration, Position]:
        """One iteration, with a round for each factor of the learning rate in `annealing`."""
        samples, replay, improved = at.samples, list(at.replay), []
        number, log, fitting = at.number + 1, self.log, self.settings.fitting
        averaged = self._exchanged(at.latest)
        started, waited = time.perf_counter(), self.ranks.seconds_waited
        for round_, share in enumerate(annealing or [1.0] * self.sizes.rounds):
            is_new, now = at.is_new and round_ == 0, Round(number, round_, at.rounds + round_, share)
            rate = share * fitting.learning_rate / math.sqrt(1 + now.earlier / _STEADY_ROUNDS)
            with self.speed.round(now.earlier, is_usual=not is_new):
                with log.phase("improve", number, round_):
                    improving = self.problem.base_policy if is_new else self.policy
                    dataset, scale, weights = self._improve(improving, samples, share)
                    improved.append(dataset)
                with log.phase("fit_policy", number, round_):
                    kept = min(fitting.replay, 1 + now.earlier // _ROUNDS_FOR_A_REPLAY)
                    replay = [*replay, self._targets(dataset, scale, is_new, weights)][-kept:]
                    self._fit_policy([examples for _, examples in replay], rate, share, is_new)
                samples = self.source.evaluate(samples, now, rate)
            own = as_vector(self.policy_fitter.parameters)
            self.policy_fitter.synchronise()
            counted = now.earlier - _FIRST_ROUNDS
            window = max(counted / _AVERAGED_PARTS, min(counted / _EARLY_PARTS, _EARLY_WINDOW), 1)
            averaged.lerp_(as_vector(self.policy_fitter.parameters), 1 / window)
        latest = self._exchanged(averaged)
        self.source.fitter.synchronise()
        with log.phase("score", number):
            played = self._scored(self.policy, samples)
            score = played.score(self.policy.problem, at.base)
            log.record({"cost/iterate": score.cost})
        if self.ranks.size > 1:
            log.record({"ranks/waiting": (self.ranks.seconds_waited - waited) / (time.perf_counter() - started)})
        costs = played.penalised(self.policy.problem, at.base)
        iteration = Iteration(
            number, self.policy, self._of_all_ranks(datasets.joined(improved)), score, log.collected(), costs
        )
        position = Position(number, round_, now.earlier + 1, samples, tuple(replay), at.base, False, latest, own)
        return iteration, position

    def start(self, probed: State | None) -> Position:
        """Evaluate the first policy: the base policy, or without `probed` states to take scales from, the network."""
        policy: Policy = self.policy if probed is None else self.problem.base_policy
        self.speed.start()
        with self.log.phase("evaluate", 0):
            samples = self.source.start(policy, probed)
            self.source.fitter.synchronise()
        with self.log.phase("score", 0):
            base = self._base_scored(samples)
        self.log.collected()
        return Position(0, 0, 0, samples, (), base, is_new=probed is not None)

    def state_dict(self, at: Position) -> dict[str, Any]:
        """All but the weights that the next iteration depends on. Every rank must call this; rank 0 gets it whole."""
        stored = at.replay if self.source.stores_samples else ()
        replay = [[tensors_of(targets.states), *targets[1:]] for targets, _ in stored]
        return self.source.state_dict(at.samples) | {
            "number": at.number,
            "last_round": at.last_round,
            "rounds": at.rounds,
            "latest": at.latest,
            "own": self.ranks.gathered(at.own),
            "replay": self.ranks.gathered(replay) if self.source.stores_samples else [],
            "base": list(at.base),
            "optimisers": {"policy": self.policy_fitter.state_dict(), "value": self.source.fitter.state_dict()},
        }

    def restore(self, state: Mapping[str, Any]) -> Position:
        """The position that `state_dict` described. The networks must have their weights already."""
        self.policy_fitter.load_state_dict(state["optimisers"]["policy"])
        self.source.fitter.load_state_dict(state["optimisers"]["value"])
        number, ranks, replay = state["number"], self.ranks, []
        own = state["own"][ranks.rank] if len(state.get("own", ())) == ranks.size else state["latest"]
        averaged = self._exchanged(own)
        samples = self.source.restore(state, number, round_ := state["last_round"])
        self._exchanged(state["latest"])
        for fields, *parts in state["replay"][ranks.rank] if len(state["replay"]) == ranks.size else ():
            if (states := self.problem._restored(fields)) is not None:
                targets = Targets(states, *(it.to(ranks.device) for it in parts))
                replay.append((targets, policy_targets.examples_of(self.policy, targets)))
        base = ScoredEpisodes(*state["base"]) if "base" in state else self._base_scored(samples)
        self.log.collected()
        return Position(number, round_, state["rounds"], samples, tuple(replay), base, False, self._exchanged(averaged))

    def _exchanged(self, parameters: Tensor | None) -> Tensor:
        """Give the policy network these `parameters`, if any, and return those that it had."""
        former = as_vector(self.policy_fitter.parameters)
        if parameters is not None:
            copy_into(self.policy_fitter.parameters, parameters)
        return former

    def _improve(self, policy: Policy, samples: Any, annealing: float) -> tuple[Dataset, float, Tensor]:
        """Sweep at some sampled states. Also returns the mean advantage, and the weight of each Q-factor."""
        sizes, (estimator, states, controls) = self.sizes, self.source.to_improve(policy, samples)
        chosen = torch.randperm(len(controls), device=self.ranks.device)[: self.ranks.share(sizes.improved)]
        states, spread = take(states, chosen), _LAST_SPREAD + _SPREAD_TO_ANNEAL * annealing
        shared_cost = self.policy.shared_cost
        controls = self.policy.proposal(states) if shared_cost and policy is self.policy else controls[chosen]
        chances = None
        if self.settings.improvement.selective and policy is self.policy:
            chances = policy_targets.chances_of_trial(self.policy, states, controls)
        dataset, weights, count = improve(estimator, states, controls, sizes.agents, spread, shared_cost, chances)
        advantage = float((weights * dataset.advantages).sum() / weights.sum())
        self.log.record(
            {
                "improvement/changed": dataset.changed * self.problem.team_size / sizes.agents,
                "throughput/q_factors_per_second": count / self.log.elapsed(),
                "improvement/mean_advantage": advantage,
                "states/improved": len(dataset),
            }
        )
        return dataset, advantage, weights

    def _of_all_ranks(self, own: Dataset) -> Dataset:
        """Where one program stands for all ranks, it gets all their states, unless those are Python objects."""
        if self.ranks.size == 1 or self.ranks.are_programs or not self.problem._is_restorable():
            return own
        others = self.ranks.gathered(self.ranks.rank and replace(own, states=tensors_of(own.states)))[1:]
        return datasets.joined([own, *(replace(it, states=self.problem._restored(it.states)) for it in others if it)])

    def _targets(self, dataset: Dataset, advantage: float, is_new: bool, weights: Tensor) -> tuple[Targets, Examples]:
        settings, is_blank = self.settings.improvement, is_new and not self._sees_base
        return policy_targets.targets_of(
            self.policy, dataset, settings, self.sizes.temperature * advantage or 1.0, is_blank, weights
        )

    def _fit_policy(self, replayed: list[Examples], rate: float, annealing: float, is_new: bool) -> None:
        everything, latest = joined(replayed), rows_of(replayed[-1], slice(_WATCHED_STATES))
        count = self.sizes.policy_epochs * self.sizes.improved
        if is_new:  # a network that does not see the base policy has that to learn as well
            count *= FIRST_FITS if self._sees_base else 2 * FIRST_FITS
        loss = self.policy_fitter.fit(
            lambda rows: policy_targets.loss(self.policy, rows_of(everything, rows), annealing),
            len(everything.scores),
            count,
            rate,
        )
        self.log.record({"loss/policy": loss})
        if self.problem.control_ranges is None:
            with torch.no_grad():
                scores = self.policy.policy_network.scores(latest.inputs)[:, : latest.controls.shape[1]]
            agrees = scores.argmax(2) == latest.controls
            self.log.record({"improvement/agreement": float(agrees.float().mean())})

    def _base_scored(self, samples: Any) -> ScoredEpisodes:
        if (pilot := self.source.pilot) and self.policy.problem.average:
            return ScoredEpisodes(pilot.costs, torch.zeros_like(pilot.costs, dtype=torch.bool))
        return self._scored(self.policy.problem.base_policy, samples)

    def _scored(self, policy: Policy, samples: Any) -> ScoredEpisodes:
        """The scoring episodes of all ranks."""
        with noise.seeded(self.settings.seed, "score", self.ranks.rank):
            own = self.source.score_episodes(policy, self.ranks.even_share(self.sizes.episodes), samples)
        return concatenate(self.ranks.everyones(own))

    @property
    def _sees_base(self) -> bool:
        return bool((schema := self.policy.features.schema) and schema.sees_base)


def _for_training(policy: NetworkPolicy) -> Problem:
    """The problem under the training discount, and less the policy's `cost_offset` at each stage.

    The networks cannot see a time limit coming, so a stage that meets one pays for the rest of the task.
    """
    problem, settings = policy.problem, policy.settings
    changes: dict[str, Any] = {"discount": settings.evaluation.discount or problem.discount, "average": False}
    if policy.cost_offset or not can_end(problem):

        def step(state: State, controls: Tensor, draws: Tensor) -> tuple[State, Tensor]:
            following, cost = problem.step(state, controls, draws)
            return following, cost - (-policy.cost_offset if problem.maximize else policy.cost_offset)

        changes["step"] = step
    elif problem.defines("_is_truncated") and not problem._plays_once:

        def bootstrapped(state: State, controls: Tensor, draws: Tensor) -> tuple[State, Tensor]:
            following, payoff = problem.step(state, controls, draws)
            if len(rows := problem._is_truncated(following).nonzero()[:, 0]):
                rest = changes["discount"] * policy.relative_cost(take(following, rows))
                payoff = payoff.index_add(0, rows, (-rest if problem.maximize else rest).to(payoff.dtype))
            return following, payoff

        changes["step"] = bootstrapped
    trained = altered(problem, **changes)
    return compiled(trained) if settings.compile else trained
