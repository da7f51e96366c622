"""The sizes of a run whose Q-factors are learned from played episodes."""

import math
from typing import Any

from approx_mapi.config.settings import MAX_BATCH
from approx_mapi.contract.adapter import stepper_of
from approx_mapi.contract.stages import can_end
from approx_mapi.features.probing import Probe
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.training.budget import FINAL_SHARE
from approx_mapi.training.plan import EXPLORATION, LEAST_BATCH, TEMPERATURE, Lengths, Plan, within
from approx_mapi.training.recipe import Recipe
from approx_mapi.training.timings import Timings

_REPLAYED, _BATCH = 4096, 256
"""The number of stages that the Q-network is fitted to in a round, and in a gradient step."""
_FEWEST_ROUNDS = 150
_USUAL_RATIO, _MOST_RATIO = 4, 32
"""The replay ratio when playing a stage costs as much as replaying it, and its maximum. Cheaper play lowers it."""
_MANY_WORLDS = 2
_OVERHEAD = 0.15
"""Rounds get more environments, if need be, until a batch's fixed cost is only this fraction of its variable cost."""
_KEPT_STAGES = 200_000
_STAGES = 16
_TRACE = 0.85
_STAGES_PER_SQUARED_HORIZON, _SHORTEST_HORIZON = 25, 5
"""An effective horizon of n takes this many times n squared played stages. With fewer, distant costs are noise."""
_STAGES_PER_SHARED_HORIZON = 1000
"""The played stages per agent and stage of horizon in a team with one cost, where others' controls add noise."""
_HORIZONS_TO_THE_END = 3
"""A problem that ends within this many affordable horizons needs no extra discount to bound the noise."""
_STEP, _REAL_STEP = 0.5, 0.25
_LEARNING_RATE = 0.02
_LEAST_DECAY, _DECAY_PER_REPLAY = 0.1, 0.02
"""Weight decay grows with the replay ratio, since the networks would otherwise fit the noise of replayed stages."""
_FEW_ROWS = 4
"""A state with more feature rows than this gives many training examples, so fewer states are improved."""
_LIST_EXPLORATION = 0.03
"""A uniform pick from a long list is nearly always bad and leaves a backlog. Softmax sampling explores enough."""
_FEW_EPISODES, _FEWEST_EPISODES, _FEWEST_ITERATIONS = 16, 2, 3
_MOST_SCORING, _PARTIAL_SCORING = 0.08, 0.025
"""Fractions of the time for scoring whole episodes, or only their beginnings, which merely show progress."""
_SPARE_SECONDS, _MOST_SPARED = 5.0, 0.3
"""Even a short run spends these seconds on scoring a few whole episodes, up to this fraction of its time."""
_STEP_SECONDS = 2e-3
"""The fixed cost of a gradient step, however small its batch."""


class PlayedPlan(Plan):
    """About half of the time goes into play, and half into fitting."""

    def __init__(
        self, policy: NetworkPolicy, recipe: Recipe, sample: Probe, lengths: Lengths, timings: Timings, processes: int
    ) -> None:
        super().__init__(policy, recipe, sample, lengths, timings, processes)
        self.playing = timings.played + timings.policy
        fitting = 2 * _STEP_SECONDS / _BATCH + 5 * (timings.policy + timings.value)
        relative_cost = self.playing / fitting
        wanted = max(relative_cost, _USUAL_RATIO * min(relative_cost, 1) ** 0.5)
        self.ratio = self.settings.fitting.value_epochs or within(wanted + 0.5, 1, _MOST_RATIO)
        each = self.playing + self.ratio * fitting
        largest, for_many_rounds = _REPLAYED / self.ratio / _STAGES, self.seconds / _FEWEST_ROUNDS / each / _STAGES
        self.worlds = within(min(largest, max(for_many_rounds, timings.stage / each / _OVERHEAD)), 2, _REPLAYED)
        stepper = stepper_of(self.problem)
        self.whole = stepper.at_once if stepper.is_one_batch else 0
        """The batch size of a simulator that always steps all its environments together, or 0 for any other."""
        if self.whole:
            self.worlds = self.whole * max(1, round(self.worlds / self.whole))
        self.side_by_side = min(self.worlds, stepper.side_by_side)
        # If the fixed cost calls for many environments, shorter segments leave time for more rounds.
        self.segment = _STAGES // 2 if self.worlds > _MANY_WORLDS * max(for_many_rounds, 2) else _STAGES
        self.each = each + timings.stage / self.side_by_side

    @property
    def states_seen(self) -> float:
        return self.seconds / self.each

    def sizes(self) -> dict[str, Any]:
        settings, team, ratio, each = self.settings, self.problem.team_size, self.ratio, self.each
        played = self.processes * self.segment * self.worlds
        iterations, episodes, scored_stages = self._scoring()
        is_given = settings.improvement.states or settings.evaluation.states
        all_rounds = self.seconds * self.processes / (played * each)
        rounds = settings.rounds or (1 if is_given else within(all_rounds / iterations, 1, 1000))
        sampled = settings.evaluation.states or rounds * played
        rows = self.policy.example_inputs.rows.shape[1]
        improved = settings.improvement.states or within(
            ratio * sampled / 2 / max(1, rows / _FEW_ROWS) ** 0.5, 16, MAX_BATCH
        )
        discount = settings.evaluation.discount or self._discount(all_rounds * played)
        schema = self.policy.features.schema
        return {
            "rounds": rounds,
            "improvement.states": improved,
            "improvement.agents": team,
            "improvement.samples": 1,
            "improvement.independent": False,
            "improvement.temperature": TEMPERATURE,
            "improvement.step": _STEP if self.problem.control_ranges is None else _REAL_STEP,
            "improvement.warm_up": self.warm_up(all_rounds, rounds),
            "evaluation.far": False,
            "evaluation.splitting": 0.0,
            "evaluation.states": sampled,
            "evaluation.stages": self.segment,
            "evaluation.exploration": _LIST_EXPLORATION if schema and schema.is_brief else EXPLORATION,
            "evaluation.trace": round(min(_TRACE, discount**2), 2),
            "evaluation.discount": discount,
            "fitting.learning_rate": _LEARNING_RATE,
            "fitting.weight_decay": round(min(max(_LEAST_DECAY, _DECAY_PER_REPLAY * ratio), 1.0), 2),
            "fitting.policy_epochs": 1,
            "fitting.value_epochs": ratio,
            "fitting.value_replay": within(_KEPT_STAGES * rounds / sampled, ratio, 1000),
            "fitting.policy_batch": self.batch(improved / rounds / 8, LEAST_BATCH, _BATCH),
            "fitting.value_batch": self.batch(ratio * sampled / rounds / 8, LEAST_BATCH, _BATCH),
            "scoring.episodes": self.whole * self.processes or episodes,
            "scoring.stages": scored_stages,
            "scoring.final_episodes": self.final_episodes(),
        }

    def final_episodes(self) -> int:
        if not self.whole:
            return super().final_episodes()
        batches = FINAL_SHARE * self.seconds / (2 * self.stages * (self.timings.stage + self.whole * self.playing))
        return self.whole * within(batches, 1, math.ceil(super().final_episodes() / self.whole))

    def _discount(self, stages: float) -> float:
        """Return the recipe's discount, lowered if the run plays too few `stages` to look that far ahead."""
        problem, discount = self.problem, self.recipe["evaluation.discount"]
        affordable = math.sqrt(stages / _STAGES_PER_SQUARED_HORIZON)
        if problem.horizon is not None and problem.horizon <= _HORIZONS_TO_THE_END * affordable:
            return float(discount)
        if problem.team_size > 1 and not self.recipe["improvement.own_costs"]:
            affordable = min(affordable, stages / problem.team_size / _STAGES_PER_SHARED_HORIZON)
        return float(min(discount, round(1 - 1 / max(affordable, _SHORTEST_HORIZON), 3)))

    def _scoring(self) -> tuple[int, int, int]:
        """Return the number of iterations to score, the episodes for each, and their length in stages.

        A slow simulator gets fewer episodes, then fewer iterations, and last of all only the beginnings of episodes.
        """

        def affordable_stages(iterations: int, episodes: int, share: float) -> float:
            each_stage = episodes * self.playing / self.processes + self.timings.stage
            return share * self.seconds / iterations / each_stage

        iterations, wanted = self.scoring(self.playing)
        few, fewest = (min(wanted, count * self.processes) for count in (_FEW_EPISODES, _FEWEST_EPISODES))
        for episodes in (wanted, few):
            if affordable_stages(iterations, episodes, _MOST_SCORING) >= self.stages:
                return iterations, episodes, self.cap
        spared = max(_MOST_SCORING, min(_SPARE_SECONDS / self.seconds, _MOST_SPARED))
        if can_end(self.problem) and affordable_stages(_FEWEST_ITERATIONS, fewest, spared) >= self.stages:
            return _FEWEST_ITERATIONS, fewest, self.cap
        share = _PARTIAL_SCORING if can_end(self.problem) else _MOST_SCORING
        return iterations, few, within(affordable_stages(iterations, few, share), _STAGES, self.cap)
