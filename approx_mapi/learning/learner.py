"""Approximate multiagent policy iteration. `Learner._round` is the algorithm.

A round improves the policy at sampled states, fits the policy network to the result, and evaluates the new policy. An
iteration is several rounds followed by scoring. A `Source` does the evaluation and supplies the Q-factors, either by
simulation (`simulated.py`) or from a Q-network (`played.py`).
"""

import math
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from approx_mapi.contract.adapter import reader_of
from approx_mapi.contract.problem import Policy
from approx_mapi.contract.states import State, concatenate
from approx_mapi.features.rows import PolicyInput
from approx_mapi.learning import dataset as datasets
from approx_mapi.learning import policy_targets
from approx_mapi.learning.dataset import Dataset
from approx_mapi.learning.fitting import Fitter
from approx_mapi.learning.improvement import Improved, improve
from approx_mapi.learning.inputs import joined, rows_of
from approx_mapi.learning.log import Log
from approx_mapi.learning.played import PlayedSource
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.learning.policy_targets import Examples, Targets
from approx_mapi.learning.ranks import Ranks
from approx_mapi.learning.rescaling import follow_inputs
from approx_mapi.learning.scoring import Score, ScoredEpisodes
from approx_mapi.learning.simulated import SimulatedSource
from approx_mapi.learning.sizes import Sizes
from approx_mapi.learning.source import FIRST_FITS, Round, Source, SweepInput
from approx_mapi.learning.vectors import as_vector, copy_into
from approx_mapi.runtime import noise
from approx_mapi.runtime.archive import tensors_of
from approx_mapi.simulation.long_run import LongRun

_REPLAY_GROWTH_ROUNDS = 6
"""The rounds it takes the target buffer to grow by one round of data. Early targets soon become stale."""
_LR_DECAY_ROUNDS = 50
"""The learning rate is divided by sqrt(1 + rounds so far / this)."""
_FINAL_TRIAL_RADIUS, _ANNEALED_TRIAL_RADIUS = 0.03, 0.07
"""How far a continuous control's trials reach, as a fraction of its range: a fixed part and one that anneals to 0."""
_IMITATION_STEPS, _IMITATION_LR_FACTORS = 32, (1, 0.6, 0.3, 0.1)
"""Imitation of the base policy takes this many gradient steps at each of these learning-rate factors."""
_AGREEMENT_STATES = 256
"""The number of states on which `improvement/agreement` is measured."""
_SOURCES: dict[str, type[Source[Any]]] = {"simulated": SimulatedSource, "learned": PlayedSource}


@dataclass(frozen=True)
class Iteration:
    """The result of one iteration, over all its rounds. `policy` is not a copy, so later iterations change it."""

    number: int
    policy: NetworkPolicy
    dataset: Dataset
    score: Score
    metrics: dict[str, float]
    costs: Tensor
    """[episodes]: the costs of the scoring episodes."""


@dataclass(frozen=True)
class Position:
    """The learner's state between rounds or iterations, apart from its networks and optimisers."""

    number: int
    """The number of the latest iteration."""
    last_round: int
    """The index of the latest round within that iteration."""
    rounds: int
    """The number of rounds so far, over all iterations."""
    samples: Any
    """The data that the source of Q-factors passes from one round to the next."""
    replay: tuple[tuple[Targets, Examples], ...]
    """The policy targets of the most recent rounds."""
    base: ScoredEpisodes
    is_new: bool
    """Whether the current policy is still the base policy."""
    own: Tensor | None = None
    """This rank's policy parameters before they were averaged across ranks. `samples` were collected with these."""


class Learner:
    """The training loop. Get a `Position` from `start` or `restore` and pass it to `iterate`, which returns the next.

    `cap` is the maximum length of an episode. `pilot` is a long run of the base policy, for far horizons.
    """

    def __init__(self, policy: NetworkPolicy, ranks: Ranks, cap: int, pilot: LongRun | None = None) -> None:
        self.policy, self.settings, self.ranks = policy, policy.settings, ranks
        self.sizes = sizes = Sizes.of(policy.settings)
        policy.autocast = ranks.autocast
        self.policy_fitter = Fitter(policy.policy_network, ranks, sizes.policy_batch, sizes.weight_decay)
        self.log = Log(ranks, policy.settings.seed)
        self.source = _SOURCES[self.settings.improvement.q_factors](policy, ranks, cap, self.log, pilot)
        self.problem = self.source.problem

    def _round(self, at: Position, now: Round) -> tuple[Dataset, Position]:
        """Run one round of optimistic policy iteration: improve, fit the policy, then sample and fit its values."""
        rate = now.annealing * self.sizes.learning_rate / math.sqrt(1 + now.earlier / _LR_DECAY_ROUNDS)
        self.policy_fitter.synchronise()  # every rank improves the same policy
        with self.log.phase("improve", now.iteration, now.place):
            policy = self.problem.base_policy if at.is_new else self.policy
            sweep = self.source.to_improve(policy, at.samples)
            improved = self._improve(sweep, at.is_new, now.annealing)
        with self.log.phase("fit_policy", now.iteration, now.place):
            replay_rounds = min(self.settings.fitting.replay, 1 + now.earlier // _REPLAY_GROWTH_ROUNDS)
            replay = (*at.replay, self._targets(improved, sweep.inputs, at.is_new, now))[-replay_rounds:]
            if self.source.rescales(now):
                follow_inputs(self.policy.policy_network, sweep.inputs, self.ranks)
            self._fit_policy([examples for _, examples in replay], rate, now.annealing, at.is_new)
        samples = self.source.evaluate(at.samples, now, rate)
        return improved.dataset, Position(now.iteration, now.place, now.earlier + 1, samples, replay, at.base, False)

    def iterate(self, at: Position, annealing: Iterable[float] | None = None) -> tuple[Iteration, Position]:
        """Run one round for each learning-rate factor in `annealing`, then score the policy."""
        number, log, parts = at.number + 1, self.log, []
        started, waited = time.perf_counter(), self.ranks.seconds_waited
        for place, lr_factor in enumerate(annealing or [1.0] * self.sizes.rounds):
            dataset, at = self._round(at, Round(number, place, at.rounds, lr_factor))
            parts.append(dataset)
        at = replace(at, own=as_vector(self.policy_fitter.parameters))
        self.policy_fitter.synchronise()
        self.source.fitter.synchronise()
        with log.phase("score", number):
            played = self._scored(self.policy, at.samples)
            score = played.score(self.policy.problem, at.base)
            log.record({"cost/iterate": score.cost})
        if self.ranks.size > 1:
            log.record({"ranks/waiting": (self.ranks.seconds_waited - waited) / (time.perf_counter() - started)})
        dataset, costs = self._of_all_ranks(datasets.joined(parts)), played.penalised(self.policy.problem, at.base)
        return Iteration(number, self.policy, dataset, score, log.collected(), costs), at

    def start(self, probed: State | None) -> Position:
        """Evaluate the first policy and return the first position.

        A new run passes `probed`, sample states for calibrating the networks, and starts from the base policy. A warm
        start passes None and starts from the policy network.
        """
        policy: Policy = self.policy if probed is None else self.problem.base_policy
        with self.log.phase("evaluate", 0):
            samples = self.source.start(policy, probed)
            self.source.fitter.synchronise()
        if (is_new := probed is not None) and self.settings.improvement.warm_up and not self._sees_base:
            with self.log.phase("fit_policy", 0):
                self._imitate(self.source.to_improve(policy, samples))
            is_new = False
        with self.log.phase("score", 0):
            base = self._base_scored(samples)
        self.log.collected()
        return Position(0, 0, 0, samples, (), base, is_new)

    def state_dict(self, at: Position) -> dict[str, Any]:
        """Return the state to resume from, without weights. All ranks must call this; only rank 0 gets all of it."""
        stored = at.replay if self.source.stores_samples else ()
        replay = [[tensors_of(targets.states), *targets[1:]] for targets, _ in stored]
        return self.source.state_dict(at.samples) | {
            "number": at.number,
            "last_round": at.last_round,
            "rounds": at.rounds,
            "own": self.ranks.gathered(at.own),
            "replay": self.ranks.gathered(replay) if self.source.stores_samples else [],
            "base": list(at.base),
            "optimisers": {"policy": self.policy_fitter.state_dict(), "value": self.source.fitter.state_dict()},
        }

    def restore(self, state: Mapping[str, Any]) -> Position:
        """Return the position saved by `state_dict`. The networks' weights must already be loaded."""
        self.policy_fitter.load_state_dict(state["optimisers"]["policy"])
        self.source.fitter.load_state_dict(state["optimisers"]["value"])
        number, ranks, replay = state["number"], self.ranks, []
        # The source samples the last round's states again, which takes the parameters that this rank had then.
        parameters = self.policy_fitter.parameters
        shared = as_vector(parameters)
        if len(state.get("own", ())) == ranks.size and (own := state["own"][ranks.rank]) is not None:
            copy_into(parameters, own)
        samples = self.source.restore(state, number, round_ := state["last_round"])
        copy_into(parameters, shared)
        for fields, *parts in state["replay"][ranks.rank] if len(state["replay"]) == ranks.size else ():
            if (states := reader_of(self.problem).restored(fields)) is not None:
                targets = Targets(states, *(tensor.to(ranks.device) for tensor in parts))
                replay.append((targets, policy_targets.examples_of(self.policy, targets)))
        base = ScoredEpisodes(*state["base"]) if "base" in state else self._base_scored(samples)
        self.log.collected()
        return Position(number, round_, state["rounds"], samples, tuple(replay), base, False)

    def _improve(self, sweep: SweepInput, is_new: bool, annealing: float) -> Improved:
        """Run the agent-by-agent sweep at the sampled states, and log its metrics."""
        (estimator, states, controls, inputs), policy, agents = sweep, self.policy, self.sizes.agents
        radius = _FINAL_TRIAL_RADIUS + _ANNEALED_TRIAL_RADIUS * annealing
        if policy.shared_cost and not is_new:
            with torch.no_grad():
                controls = policy.controls_from(states, inputs, is_gated=False)
        improved = improve(estimator, states, controls, agents, radius, policy.shared_cost)
        self.log.record(
            {
                "improvement/changed": improved.dataset.changed * self.problem.team_size / agents,
                "throughput/q_factors_per_second": improved.q_factors / self.log.elapsed(),
                "improvement/mean_advantage": improved.mean_advantage,
                "states/improved": len(improved.dataset),
            }
        )
        return improved

    def _targets(self, improved: Improved, inputs: PolicyInput, is_new: bool, now: Round) -> tuple[Targets, Examples]:
        """Build this round's policy targets. A new network that cannot see the base policy takes a full step."""
        settings = self.settings.improvement
        assert settings.step is not None
        warm_up_factor = min((now.earlier + 1) / (settings.warm_up or 1), 1) ** 2
        step = 1.0 if is_new and not self._sees_base else warm_up_factor * settings.step
        scale = self.sizes.temperature * improved.mean_advantage or 1.0
        return policy_targets.targets_of(self.policy, improved.dataset, inputs, step, scale)

    def _imitate(self, demonstrated: SweepInput) -> None:
        """Fit the policy network to the base policy's controls."""
        examples = policy_targets.imitation_of(self.policy, demonstrated.inputs, demonstrated.controls)
        for lr_factor in _IMITATION_LR_FACTORS:
            self.policy_fitter.fit(
                lambda rows: policy_targets.loss(self.policy, rows_of(examples, rows), 0),
                len(examples.scores),
                _IMITATION_STEPS * self.sizes.policy_batch,
                lr_factor * self.sizes.learning_rate,
            )
        self.policy_fitter.synchronise()

    def _of_all_ranks(self, own: Dataset) -> Dataset:
        """Gather the workers' datasets on rank 0, unless ranks are separate programs or states are Python objects."""
        if self.ranks.size == 1 or self.ranks.are_programs or not reader_of(self.problem).is_restorable:
            return own
        others = self.ranks.gathered(self.ranks.rank and replace(own, states=tensors_of(own.states)))[1:]
        return datasets.joined(
            [own, *(replace(other, states=reader_of(self.problem).restored(other.states)) for other in others if other)]
        )

    def _fit_policy(self, replayed: list[Examples], rate: float, annealing: float, is_new: bool) -> None:
        everything, latest = joined(replayed), rows_of(replayed[-1], slice(_AGREEMENT_STATES))
        count = self.sizes.policy_epochs * self.sizes.improved
        if is_new:  # a network that cannot see the base controls must learn the base policy as well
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
        """Run this rank's part of the scoring episodes, and return those of all ranks."""
        with noise.seeded(self.settings.seed, "score", self.ranks.rank):
            own = self.source.score_episodes(policy, self.ranks.share(self.sizes.episodes), samples)
        return concatenate(self.ranks.all_gather(own))

    @property
    def _sees_base(self) -> bool:
        """Whether the base policy's controls are an input of the policy network."""
        return bool((schema := self.policy.features.schema) and schema.sees_base)
