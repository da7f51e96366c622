"""Approximate multiagent policy iteration. `Learner.iterate` is the loop."""

import math
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from approx_mapi.config.settings import Settings
from approx_mapi.core import noise
from approx_mapi.core.hardware import compiled, memory_bytes
from approx_mapi.core.problem import Policy, Problem, altered
from approx_mapi.core.q_factors import Estimator
from approx_mapi.core.simulation import episode_cap, in_chunks, simulate
from approx_mapi.core.states import State, map_fields, take
from approx_mapi.errors import MapiError
from approx_mapi.learning.dataset import Dataset, improve, joined, preferences
from approx_mapi.learning.episodes import Visits, sample, traced_costs
from approx_mapi.learning.fitting import Fitter, inputs_of
from approx_mapi.learning.lanes import Lanes, as_data, from_data, lanes_at, walk
from approx_mapi.learning.networks import policy_input, value_input
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.learning.ranks import Ranks
from approx_mapi.learning.scoring import Score, score

_FIRST_FITS = 3
"""Networks that start from nothing get this many times the usual fitting."""


@dataclass(frozen=True)
class Iteration:
    """What one iteration did, in all its rounds. `policy` is the live one, which later iterations change."""

    number: int
    policy: NetworkPolicy
    dataset: Dataset
    score: Score
    metrics: dict[str, float]


class Learner:
    """Call `start` or `restore`, then `iterate`."""

    visits: Visits
    """The current policy's latest states: the value network is fitted at them, and the policy improved."""
    lanes: Lanes
    last_lanes: list[dict[str, Any]]
    """Where each rank's latest walk began."""

    def __init__(self, problem: Problem, settings: Settings, ranks: Ranks) -> None:
        self.settings, self.ranks = settings, ranks
        self.scored_problem = problem = problem.to(ranks.device)
        self.cap = episode_cap(problem)
        self.problem = altered(problem, discount=settings.evaluation.discount or problem.discount)
        if settings.compile:
            self.problem = compiled(self.problem)
        with noise.seeded(settings.seed, "networks"):
            self.policy = NetworkPolicy(self.problem, settings)
        self._require_room()
        self.policy.autocast = ranks.fabric.autocast
        self.policy_fitter = Fitter(self.policy.policy_network, ranks, settings.fitting.policy_batch)
        self.value_fitter = Fitter(self.policy.value_network, ranks, settings.fitting.value_batch)
        self.current: Policy = self.problem.base_policy
        self.number, self.round, self.rate = 0, 0, settings.fitting.learning_rate
        self.improved_states = math.ceil(settings.improvement.states / settings.rounds)
        self.sampled_states = math.ceil(settings.evaluation.states / settings.rounds)
        self.records: defaultdict[str, list[float]] = defaultdict(list)

    def iterate(self, annealing: float = 1.0) -> Iteration:
        """One iteration, with the learning rate scaled by `annealing`."""
        self.number, datasets = self.number + 1, []
        self.records.clear()
        updates = self.number * self.settings.rounds
        self.rate = annealing * self.settings.fitting.learning_rate / math.sqrt(1 + updates / 50)
        for round_ in range(self.settings.rounds):
            self.round = round_
            with self._phase("improve"):
                datasets.append(self._improve(self.visits))
            with self._phase("fit_policy"):
                self._fit_policy(datasets[-1])
                self.current = self.policy
            with self._phase("sample"):
                walked_from = self.lanes
                self._walk()
            with self._phase("evaluate"):
                costs = self._evaluate(self.visits, self.settings.evaluation.trace)
            with self._phase("fit_value"):
                self._fit_value(self.visits.states, costs, self.sampled_states)
        with self._phase("score"):
            result = self._score(self.policy)
        self.last_lanes = self.ranks.everyones(as_data(walked_from))
        metrics = {name: (sum if name.startswith("seconds/") else fmean)(it) for name, it in self.records.items()}
        return Iteration(self.number, self.policy, joined(datasets), result, metrics)

    def start(self, warm: bool) -> Score:
        """Evaluate the first policy: the base policy or, if `warm`, the network. Returns the base policy's score."""
        if warm:
            self.current = self.policy
        with self._phase("sample"):
            self._sample_episodes()
        with self._phase("evaluate"):
            for fit in range(_FIRST_FITS):
                costs = self._evaluate(self.visits, trace=1)
                if fit == 0 and not warm:
                    self._calibrate(self.visits.states, costs)
                self._fit_value(self.visits.states, costs, self.settings.evaluation.states)
        with self._phase("score"):
            return self._score(self.scored_problem.base_policy)

    def state_dict(self) -> dict[str, Any]:
        """All but the weights that the next iteration depends on."""
        fitters = {"policy": self.policy_fitter.state_dict(), "value": self.value_fitter.state_dict()}
        return {"number": self.number, "lanes": self.last_lanes, "optimisers": fitters}

    def restore(self, weights: Mapping[str, Mapping[str, Tensor]], state: Mapping[str, Any]) -> None:
        self.policy.load_weights(weights)
        self.policy_fitter.load_state_dict(state["optimisers"]["policy"])
        self.value_fitter.load_state_dict(state["optimisers"]["value"])
        self.current, self.number, self.round = self.policy, state["number"], self.settings.rounds - 1
        with self._phase("sample"):  # the seed is the last round's, so the walk gives that round's states again
            if len(state.get("lanes", ())) == self.ranks.size:
                self.lanes = from_data(self.problem, state["lanes"][self.ranks.rank])
                self._walk()
            else:
                self._sample_episodes()

    def _improve(self, visits: Visits) -> Dataset:
        settings, started = self.settings.improvement, time.perf_counter()
        chosen = torch.randperm(len(visits.controls), device=self.ranks.device)[
            : self.ranks.share(self.improved_states)
        ]
        stages = {"one-step": 0, "truncated": settings.stages, "rollout": self.cap}[settings.estimator]
        value = None if settings.estimator == "rollout" else self.policy.cost_to_go
        estimator = Estimator(self.problem, self.current, stages, value, settings.samples)
        states = take(visits.states, chosen)
        dataset = improve(estimator, states, visits.controls[chosen])
        finite = dataset.q_factors.isfinite().sum()
        rate = float(finite - len(dataset) * (self.problem.team_size - 1)) / (time.perf_counter() - started)
        self._record({"improvement/mean_advantage": float(dataset.advantages.sum() / finite)})
        self._record(
            {"improvement/changed": dataset.changed, "throughput/q_factors_per_second": rate * self.ranks.size}
        )
        return dataset

    def _fit_policy(self, dataset: Dataset) -> None:
        """Move towards a softmax of the advantages, whose temperature follows their scale."""
        network, inputs = self.policy.policy_network, inputs_of(self.problem, policy_input, dataset.states)
        softness, is_new = self.settings.improvement.temperature, self.current is not self.policy
        wanted = preferences(dataset, softness * self.records["improvement/mean_advantage"][-1]).log_softmax(2)
        shares, wanted = wanted.exp(), wanted.where(inputs.allowed, 0)

        def loss_of(rows: Tensor) -> Tensor:
            own = network(take(inputs, rows), dataset.controls[rows]).log_softmax(2)
            cross_entropy = -(shares[rows] * own).sum(2).mean()
            # Cross-entropy weighs all mistakes nearly alike. The reverse divergence weighs each by what it costs.
            reverse = (own.exp() * (own - wanted[rows])).sum(2).mean()
            return cross_entropy if is_new else softness * (reverse + cross_entropy / 2)

        epochs = self.settings.fitting.policy_epochs * (_FIRST_FITS if is_new else 1)
        loss = self.policy_fitter.fit(loss_of, len(dataset), epochs * self.improved_states, self.rate)
        few = slice(0, 512)
        with torch.no_grad():
            agreement = (network.choose(take(inputs, few)) == dataset.controls[few]).float().mean()
        self._record({"loss/policy": loss, "improvement/agreement": float(agreement)})

    def _walk(self) -> None:
        exploration = self.settings.evaluation.exploration
        self.visits, self.lanes = walk(self.problem, self.current, self.lanes, exploration, self._short_cap)

    def _sample_episodes(self) -> None:
        """Whole episodes, whose costs need no value network, as many as give an iteration's states."""
        wanted, episodes = self.ranks.share(self.settings.evaluation.states), 16
        for _ in range(2):  # the first few tell how long they are
            self.visits = sample(self.problem, self.current, episodes, self._short_cap, 2 * wanted)
            episodes = math.ceil(episodes * wanted / len(self.visits.controls))
        self.lanes = lanes_at(self.visits, self.ranks.share(self.sampled_states))

    def _evaluate(self, visits: Visits, trace: float) -> Tensor:
        """The current policy's cost-to-go [visits]."""
        problem, value = self.problem, self.policy.cost_to_go
        if self.settings.evaluation.kind == "full":
            keys = noise.new_keys(len(visits.controls), problem.device)
            costs = simulate(problem, self.current, visits.states, keys, self._short_cap, value).costs
            values = in_chunks(problem, value, visits.states)
        else:
            one_step = Estimator(problem, self.current, 0, value, self.settings.improvement.samples)
            costs, values = traced_costs(one_step, visits, trace)
        self._record({"value/error_on_fresh_states": float((costs - values).double().square().mean().sqrt())})
        return costs

    def _fit_value(self, states: State, costs: Tensor, examples: int) -> None:
        network, inputs = self.policy.value_network, inputs_of(self.problem, value_input, states)

        def loss_of(rows: Tensor) -> Tensor:
            return ((network(take(inputs, rows)) - costs[rows]) / network.scale).square().mean()

        if self.settings.evaluation.kind == "full":
            loss = self.value_fitter.converge(loss_of, len(costs), examples, self.rate)
        else:
            loss = self.value_fitter.fit(loss_of, len(costs), examples * self.settings.fitting.value_epochs, self.rate)
        self._record({"loss/value": loss})

    def _score(self, policy: Policy) -> Score:
        problem, episodes = self.scored_problem, self.settings.scoring.episodes
        if not problem.defines("terminal"):  # every episode runs to the cap, however long that is
            episodes = min(episodes, max(32, 4 * self.settings.evaluation.states // self.cap))
        estimator = Estimator(problem, policy, 0, self.policy.cost_to_go, self.settings.improvement.samples)
        with noise.seeded(self.settings.seed, "score", self.ranks.rank):
            result = score(estimator, self.ranks, episodes, self._short_cap)
        self._record({"cost/iterate": result.cost})
        return result

    def _calibrate(self, states: State, costs: Tensor) -> None:
        """Take the scales of features and costs from the data."""
        self.policy.policy_network.calibrate(inputs_of(self.problem, policy_input, states))
        self.policy.value_network.calibrate(inputs_of(self.problem, value_input, states), costs)
        self.policy.load_weights(self.ranks.leaders(self.policy.weights()))

    def _require_room(self) -> None:
        """Sampled states and their features are held whole, and twice while they are joined."""
        state = map_fields(lambda field: field.to(self.ranks.device), self.problem.example())
        each = sum(it.nbytes for it in (*state, *policy_input(self.problem, state), *value_input(self.problem, state)))
        needed, room = 2 * each * self.ranks.share(self.settings.evaluation.states), memory_bytes(self.ranks.device)
        if needed > room:
            raise MapiError(f"evaluation.states: they need {needed / 2**30:,.0f} GB, and there are {room / 2**30:,.0f}")

    @property
    def _short_cap(self) -> int:
        """An iterate that walks in circles shows it well before the evaluation's cap."""
        return self.cap // 3 if self.scored_problem.horizon is None and self.scored_problem.discount == 1 else self.cap

    def _record(self, metrics: dict[str, float]) -> None:
        """Average `metrics` over the ranks. One that is not finite stops the run."""
        for name, number in zip(metrics, self.ranks.average(*metrics.values()), strict=True):
            if not math.isfinite(number):
                raise MapiError(
                    f"iteration {self.number}, phase {self.phase}: {name} is NaN or infinite. "
                    "Check the problem's costs and features, or lower fitting.learning_rate"
                )
            self.records[name].append(number)

    @contextmanager
    def _phase(self, name: str) -> Iterator[None]:
        """Each phase has a seed of its own, so no generator state needs saving."""
        self.phase, started = name, time.perf_counter()
        with noise.seeded(self.settings.seed, self.number, self.round, self.ranks.rank, name):
            yield
        self.records[f"seconds/{name}"].append(time.perf_counter() - started)
