"""The sizes of a run whose Q-factors are learned from played episodes."""

from typing import Any

from approx_mapi.config.settings import MAX_BATCH
from approx_mapi.learning.played import MOST_SIDE_BY_SIDE
from approx_mapi.training.plan import EXPLORATION, LEAST_BATCH, TEMPERATURE, WEIGHT_DECAY, Plan, within

_REPLAYED, _BATCH = 4096, 256
"""The stages that the Q-network is fitted to in a round, and in a gradient step."""
_FEWEST_ROUNDS = 150
_USUAL_RATIO, _MOST_RATIO = 4, 32
"""How often a played stage is replayed: the usual where it costs as much as a replay, and less where it is cheaper."""
_OVERHEAD = 0.5
"""The fixed cost of a batch of worlds may add this share to their own, if that takes fewer and larger rounds."""
_KEPT_STAGES = 200_000
_STAGES, _TRACE = 16, 0.9
_STAGES_A_HORIZON, _SHORTEST_HORIZON = 1000, 5
"""Played stages for each agent that it takes to look one stage further ahead. With fewer, far costs are only noise."""
_MOST_SCORING = 0.2
"""Of the time."""
_STEP_SECONDS = 2e-3
"""What a gradient step costs, however small its batch."""


class PlayedPlan(Plan):
    """About half of the time goes into play, and half into fitting."""

    def sizes(self) -> dict[str, Any]:
        settings, timings, team = self.settings, self.timings, self.problem.team_size
        playing = timings.played + timings.policy
        fitting = 2 * _STEP_SECONDS / _BATCH + 5 * (timings.policy + timings.value)
        dearness = playing / fitting
        wanted = max(dearness, _USUAL_RATIO * min(dearness, 1) ** 0.5)
        ratio = settings.fitting.value_epochs or within(wanted + 0.5, 1, _MOST_RATIO)
        each = playing + ratio * fitting
        most = self.seconds / _FEWEST_ROUNDS / each / _STAGES
        worlds = within(min(_REPLAYED / ratio / _STAGES, max(most, timings.stage / each / _OVERHEAD)), 2, _REPLAYED)
        each += timings.stage / min(worlds, MOST_SIDE_BY_SIDE)
        played = self.processes * _STAGES * worlds
        iterations, episodes = self.scoring(playing)
        is_given = settings.improvement.states or settings.evaluation.states
        all_rounds = self.seconds * self.processes / (played * each)
        rounds = settings.rounds or (1 if is_given else within(all_rounds / iterations, 1, 1000))
        sampled = settings.evaluation.states or rounds * played
        improved = settings.improvement.states or within(ratio * sampled / 2, 16, MAX_BATCH)
        affordable = max(all_rounds * played / team / _STAGES_A_HORIZON, _SHORTEST_HORIZON)
        discount = settings.evaluation.discount or min(self.recipe["evaluation.discount"], round(1 - 1 / affordable, 3))
        return {
            "rounds": rounds,
            "improvement.states": improved,
            "improvement.agents": team,
            "improvement.samples": 1,
            "improvement.independent": False,
            "improvement.selective": False,
            "improvement.temperature": TEMPERATURE,
            "improvement.step": 0.5,
            "evaluation.far": False,
            "evaluation.states": sampled,
            "evaluation.stages": _STAGES,
            "evaluation.exploration": EXPLORATION,
            "evaluation.trace": round(min(_TRACE, discount**2), 2),
            "evaluation.discount": discount,
            "fitting.weight_decay": WEIGHT_DECAY,
            "fitting.policy_epochs": 1,
            "fitting.value_epochs": ratio,
            "fitting.value_replay": within(_KEPT_STAGES * rounds / sampled, ratio, 1000),
            "fitting.policy_batch": self.batch(improved / rounds / 8, LEAST_BATCH, _BATCH),
            "fitting.value_batch": self.batch(ratio * sampled / rounds / 8, LEAST_BATCH, _BATCH),
            "scoring.episodes": episodes,
            "scoring.stages": self._scored_stages(iterations, episodes),
            "scoring.final_episodes": self.final_episodes(),
        }

    def _scored_stages(self, iterations: int, episodes: int) -> int:
        """Scores only choose among the iterates, so a slow simulator's are those of the first stages."""
        each = episodes * (self.timings.played + self.timings.policy) / self.processes + self.timings.stage
        affordable = _MOST_SCORING * self.seconds / iterations / each
        return within(affordable, _STAGES, self.cap) if affordable < self.stages else self.cap
