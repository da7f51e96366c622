"""Approximate multiagent policy iteration. `Learner.iterate` is the loop."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from approx_mapi.core import noise
from approx_mapi.core.archive import tensors_of
from approx_mapi.core.hardware import compiled
from approx_mapi.core.problem import Policy, Problem, altered
from approx_mapi.core.q_factors import Estimator
from approx_mapi.core.simulation import simulate
from approx_mapi.core.states import State, concatenate, take
from approx_mapi.features.rows import ValueInput
from approx_mapi.learning import dataset as datasets
from approx_mapi.learning import lessons
from approx_mapi.learning.dataset import Dataset
from approx_mapi.learning.episodes import Visits, sample, traced_costs
from approx_mapi.learning.fitting import Fitter
from approx_mapi.learning.improvement import improve
from approx_mapi.learning.independence import IndependentEstimator
from approx_mapi.learning.inputs import joined, rows_of
from approx_mapi.learning.lanes import Lanes, lanes_at, walk
from approx_mapi.learning.lessons import Exercise, Lesson
from approx_mapi.learning.log import Log
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.learning.ranks import Ranks
from approx_mapi.learning.scoring import Score, Trial, scored_stages, trial
from approx_mapi.learning.sizes import Sizes

_FIRST_FITS = 3
"""Networks that start from nothing get this many times the usual fitting."""
_SHARING, _FEW_SAMPLES = 8, 2
"""With few samples, so many states meet the same noise, which lets each discount its luck by that of the others."""
_STEADY_ROUNDS = 50
"""After so many, the learning rate falls as one over the root of their number."""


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


class Evaluated(NamedTuple):
    """States with the cost-to-go that the value network is fitted to."""

    states: State
    inputs: ValueInput
    costs: Tensor


@dataclass(frozen=True)
class Position:
    """Where the learner stands between two iterations, beside its networks."""

    number: int
    last_round: int
    visits: Visits
    """The current policy's latest states, at which it is improved next."""
    lanes: Lanes
    walked_from: Lanes
    """Where the walk to `visits` began."""
    replay: tuple[tuple[Lesson, Exercise], ...]
    base: Trial
    is_new: bool
    """Whether the current policy is still the base policy."""
    value_replay: tuple[Evaluated, ...] = ()
    """What the next fit of the value network sees beside its own states."""


class Learner:
    """Get a `Position` from `start` or `restore`, and hand it to `iterate`, which returns the next."""

    def __init__(self, policy: NetworkPolicy, ranks: Ranks, cap: int) -> None:
        self.policy, self.settings, self.ranks, self.cap = policy, policy.settings, ranks, cap
        self.sizes = sizes = Sizes.of(policy.settings)
        self.problem = _for_training(policy)
        policy.autocast = ranks.autocast
        self.policy_fitter = Fitter(policy.policy_network, ranks, sizes.policy_batch)
        self.value_fitter = Fitter(policy.value_network, ranks, sizes.value_batch)
        self.log = Log(ranks, policy.settings.seed)

    def iterate(self, at: Position, annealing: Iterable[float] | None = None) -> tuple[Iteration, Position]:
        """One iteration, with a round for each factor of the learning rate in `annealing`."""
        visits, lanes, replay, improved = at.visits, at.lanes, list(at.replay), []
        earlier = at.value_replay
        number, log, fitting = at.number + 1, self.log, self.settings.fitting
        for round_, share in enumerate(annealing or [1.0] * self.sizes.rounds):
            is_new, updates = at.is_new and round_ == 0, at.number * self.sizes.rounds + round_
            rate = share * fitting.learning_rate / math.sqrt(1 + updates / _STEADY_ROUNDS)
            with log.phase("improve", number, round_):
                dataset, scale = self._improve(self.problem.base_policy if is_new else self.policy, visits, share)
                improved.append(dataset)
            with log.phase("fit_policy", number, round_):
                # The first policies change fast, and what was true of them is soon stale.
                replay = [*replay, self._lesson(dataset, scale, is_new)][-min(fitting.replay, 1 + updates // 6) :]
                self._fit_policy([exercise for _, exercise in replay], rate, share, is_new)
            with log.phase("sample", number, round_):
                walked_from = lanes
                visits, lanes = self._walk(self.policy, lanes)
            with log.phase("evaluate", number, round_):
                latest = Evaluated(visits.states, *self._evaluate(self.policy, visits, self.settings.evaluation.trace))
            with log.phase("fit_value", number, round_):
                self._fit_value(*joined([it[1:] for it in (*earlier, latest)]), self.sizes.sampled, rate)
                earlier = (latest, *earlier)[: min(self.sizes.value_replay - 1, (updates + 1) // 3)]
        with log.phase("score", number):
            played = self._trial(self.policy)
            score = played.score(self.policy.problem, at.base)
            log.record({"cost/iterate": score.cost})
        costs = played.charged(self.policy.problem, at.base)
        iteration = Iteration(number, self.policy, datasets.joined(improved), score, log.collected(), costs)
        return iteration, Position(number, round_, visits, lanes, walked_from, tuple(replay), at.base, False, earlier)

    def start(self, probed: State | None) -> Position:
        """Evaluate the first policy: the base policy, or without `probed` states to take scales from, the network."""
        policy: Policy = self.policy if probed is None else self.problem.base_policy
        rate = self.settings.fitting.learning_rate
        with self.log.phase("evaluate", 0):
            visits, lanes = self._episodes(policy)
            for fit in range(_FIRST_FITS):
                inputs, costs = self._evaluate(policy, visits, trace=1)
                if fit == 0 and probed is not None:
                    self._calibrate(concatenate([probed, visits.states]), costs)
                self._fit_value(inputs, costs, self.sizes.sampled, rate)
            # Before it judges other controls, the value network must have seen where they lead.
            for _ in range(_FIRST_FITS):
                visits, lanes = self._walk(policy, walked_from := lanes)
                self._fit_value(
                    *self._evaluate(policy, visits, self.settings.evaluation.trace), self.sizes.sampled, rate
                )
        with self.log.phase("score", 0):
            base = self._trial(self.policy.problem.base_policy)
        self.log.collected()
        return Position(0, 0, visits, lanes, walked_from, (), base, is_new=probed is not None)

    def state_dict(self, at: Position) -> dict[str, Any]:
        """All but the weights that the next iteration depends on. Every rank must call this; rank 0 gets it whole."""
        lanes = {"states": tensors_of(at.walked_from.states), "restarts": at.walked_from.restarts}
        replay = [[tensors_of(it.states), *(part.cpu() for part in it[1:])] for it, _ in at.replay]
        earlier = [[tensors_of(it.states), it.costs.cpu()] for it in at.value_replay]
        is_whole = self.problem._restored(tensors_of(take(at.lanes.states, slice(1)))) is not None
        return {
            "number": at.number,
            "last_round": at.last_round,
            "lanes": self.ranks.gathered(lanes) if is_whole else [],
            "replay": self.ranks.gathered(replay) if is_whole else [],
            "value_replay": self.ranks.gathered(earlier) if is_whole else [],
            "base": list(at.base),
            "optimisers": {"policy": self.policy_fitter.state_dict(), "value": self.value_fitter.state_dict()},
        }

    def restore(self, state: Mapping[str, Any]) -> Position:
        """The position that `state_dict` described. The networks must have their weights already."""
        self.policy_fitter.load_state_dict(state["optimisers"]["policy"])
        self.value_fitter.load_state_dict(state["optimisers"]["value"])
        number, ranks, replay, earlier = state["number"], self.ranks, [], []
        round_ = state.get("last_round", self.sizes.rounds - 1)
        # The seed is the last round's, so the walk gives that round's states again.
        with self.log.phase("sample", number, round_):
            saved = state["lanes"][ranks.rank] if len(state.get("lanes", ())) == ranks.size else None
            if saved and (states := self.problem._restored(saved["states"])) is not None:
                walked_from = Lanes(states, int(saved["restarts"]))
                visits, lanes = self._walk(self.policy, walked_from)
                for states, *parts in state["replay"][ranks.rank] if "replay" in state else ():
                    lesson = Lesson(self.problem._restored(states), *(it.to(ranks.device) for it in parts))
                    replay.append((lesson, lessons.exercise_of(self.policy, lesson)))
                for fields, costs in state["value_replay"][ranks.rank] if "value_replay" in state else ():
                    states = self.problem._restored(fields)
                    earlier.append(Evaluated(states, self.policy.value_inputs(states), costs.to(ranks.device)))
            else:
                visits, lanes = self._episodes(self.policy)
                walked_from = lanes
        base = Trial(*state["base"]) if "base" in state else self._trial(self.policy.problem.base_policy)
        self.log.collected()
        return Position(number, round_, visits, lanes, walked_from, tuple(replay), base, False, tuple(earlier))

    def _improve(self, policy: Policy, visits: Visits, annealing: float) -> tuple[Dataset, float]:
        """Sweep at some of the `visits`. Also returns the mean advantage."""
        settings, sizes = self.settings.improvement, self.sizes
        chosen = torch.randperm(len(visits.controls), device=self.ranks.device)[: self.ranks.share(sizes.improved)]
        stages = {"one-step": 0, "truncated": settings.stages, "rollout": self.cap}[settings.estimator]
        value = None if settings.estimator == "rollout" else self.policy.cost_above_rent
        estimator = Estimator(self.problem, policy, stages, value, sizes.samples)
        if settings.independent and stages == 0:
            estimator = IndependentEstimator(**vars(estimator), networks=self.policy)
        states, spread = take(visits.states, chosen), 0.03 + 0.07 * annealing
        shared_cost = self.policy.shared_cost
        controls = self.policy.proposal(states) if shared_cost and policy is self.policy else visits.controls[chosen]
        dataset, count = improve(estimator, states, controls, sizes.agents, spread, shared_cost)
        advantage = float(dataset.advantages.sum() / (~dataset.q_factors.isinf()).sum())
        rate = count * self.ranks.size / self.log.elapsed()
        self.log.record(
            {
                "improvement/changed": dataset.changed * self.problem.team_size / sizes.agents,
                "throughput/q_factors_per_second": rate,
            }
        )
        return dataset, self.log.record({"improvement/mean_advantage": advantage})[0]

    def _lesson(self, dataset: Dataset, advantage: float, is_new: bool) -> tuple[Lesson, Exercise]:
        settings, is_blank = self.settings.improvement, is_new and not self._sees_base
        return lessons.lesson_of(self.policy, dataset, settings, settings.temperature * advantage or 1.0, is_blank)

    def _fit_policy(self, exercises: list[Exercise], rate: float, annealing: float, is_new: bool) -> None:
        everything, latest = joined(exercises), rows_of(exercises[-1], slice(0, 256))
        examples = self.sizes.policy_epochs * self.sizes.improved
        if is_new:  # a network that does not see the base policy has that to learn as well
            examples *= _FIRST_FITS if self._sees_base else 2 * _FIRST_FITS
        loss = self.policy_fitter.fit(
            lambda rows: lessons.loss(self.policy, rows_of(everything, rows), annealing),
            len(everything.scores),
            examples,
            rate,
        )
        self.log.record({"loss/policy": loss})
        if self.problem.control_ranges is None:
            with torch.no_grad():
                scores = self.policy.policy_network.scores(latest.inputs)[:, : latest.controls.shape[1]]
            agrees = scores.argmax(2) == latest.controls
            self.log.record({"improvement/agreement": float(agrees.float().mean())})

    def _walk(self, policy: Policy, lanes: Lanes) -> tuple[Visits, Lanes]:
        opposite = self._opposite if self.policy.shared_cost else None
        return walk(self.problem, policy, lanes, self.settings.evaluation.exploration, self._short_cap, opposite)

    def _opposite(self, state: State, controls: Tensor) -> Tensor:
        """The idle team where `controls` act, and the acting one where they do not."""
        assert self.policy.shared_cost is not None
        idle = self.policy.shared_cost.idle
        idling = controls.masked_fill(self.problem.allowed(state)[..., idle], idle)
        return self.policy.proposal(state).where((controls == idling).all(1, keepdim=True), idling)

    def _episodes(self, policy: Policy) -> tuple[Visits, Lanes]:
        """Whole episodes, whose costs need no value network, and lanes that start among their states."""
        wanted = self.ranks.share(self.sizes.sampled * min(self.sizes.rounds, 2))
        episodes = min(16, 2 + wanted // 64)
        for _ in range(2):  # the first few tell how long they are
            visits = sample(self.problem, policy, episodes, self._short_cap, 2 * wanted)
            episodes = math.ceil(episodes * wanted / len(visits.controls))
        return visits, lanes_at(visits, self.ranks.share(self.sizes.sampled))

    def _evaluate(self, policy: Policy, visits: Visits, trace: float) -> tuple[ValueInput, Tensor]:
        """The value network's inputs at the `visits`, and the policy's cost-to-go [visits] there."""
        problem, value = self.problem, self.policy.cost_above_rent
        inputs = self.policy.value_inputs(visits.states)
        with torch.no_grad(), self.policy.autocast():
            values = self.policy.value_network(inputs)
        if self.settings.evaluation.kind == "full":
            keys = noise.new_keys(len(visits.controls), problem.device)
            costs = simulate(problem, policy, visits.states, keys, self._short_cap, value).costs.float()
        else:
            sharing = _SHARING if self.sizes.samples <= _FEW_SAMPLES else 1
            one_step = Estimator(problem, policy, 0, value, self.sizes.samples, sharing=sharing)
            costs = traced_costs(one_step, visits, trace, values)[0]
        self.log.record({"value/error_on_fresh_states": float((costs - values).double().square().mean().sqrt())})
        return inputs, costs

    def _fit_value(self, inputs: ValueInput, costs: Tensor, examples: int, rate: float) -> None:
        network = self.policy.value_network

        def loss_of(rows: Tensor) -> Tensor:
            return ((network(rows_of(inputs, rows)) - costs[rows]) / network.scale).square().mean()

        if self.settings.evaluation.kind == "full":
            loss = self.value_fitter.converge(loss_of, len(costs), examples, rate)
        else:
            loss = self.value_fitter.fit(loss_of, len(costs), examples * self.sizes.value_epochs, rate)
        self.log.record({"loss/value": loss})

    def _trial(self, policy: Policy) -> Trial:
        """The scoring episodes of all ranks."""
        problem = self.policy.problem
        estimator = Estimator(problem, policy, 0, self.policy.cost_to_go, self.sizes.samples)
        with noise.seeded(self.settings.seed, "score", self.ranks.rank):
            own = trial(estimator, self.ranks.share(self.sizes.episodes), scored_stages(problem, self._short_cap))
        return concatenate(self.ranks.everyones(own))

    def _calibrate(self, states: State, costs: Tensor) -> None:
        """Take the scales of features and costs from the data."""
        few = max(256, 2**16 // self.problem.team_size)
        states = take(states, torch.randperm(len(states[0]), device=self.ranks.device)[:few])
        self.policy.policy_network.calibrate(self.policy.policy_inputs(states))
        self.policy.value_network.calibrate(self.policy.value_inputs(states), costs)
        self.policy.load_weights(self.ranks.leaders(self.policy.weights()))

    @property
    def _sees_base(self) -> bool:
        return bool((reading := self.policy.features.reading) and reading.sees_base)

    @property
    def _short_cap(self) -> int:
        """An iterate that walks in circles shows it well before the evaluation's cap."""
        problem = self.policy.problem
        return self.cap // 3 if problem.horizon is None and problem.discount == 1 else self.cap


def _for_training(policy: NetworkPolicy) -> Problem:
    """The problem under the training discount, and without its rent."""
    problem, settings = policy.problem, policy.settings
    changes: dict[str, Any] = {"discount": settings.evaluation.discount or problem.discount, "average": False}
    if policy.rent:

        def step(state: State, controls: Tensor, draws: Tensor) -> tuple[State, Tensor]:
            following, cost = problem.step(state, controls, draws)
            return following, cost - (-policy.rent if problem.maximize else policy.rent)

        changes["step"] = step
    trained = altered(problem, **changes)
    return compiled(trained) if settings.compile else trained
