"""The sizes and hyperparameters of one round, read from fully resolved settings."""

import math
from typing import Any, NamedTuple, Self

from approx_mapi.config.settings import Settings


class Sizes(NamedTuple):
    rounds: int
    improved: int  # states per round
    sampled: int  # states per round
    agents: int  # improved at each state
    samples: int  # per Q-factor
    policy_batch: int
    value_batch: int
    policy_epochs: int
    value_epochs: int
    value_replay: int
    learning_rate: float
    weight_decay: float
    episodes: int  # for scoring
    stages: int  # per sampled segment
    trace: float  # the lambda of the returns
    exploration: float
    temperature: float

    @classmethod
    def of(cls, settings: Settings) -> Self:
        improvement, fitting = settings.improvement, settings.fitting
        evaluation = settings.evaluation
        given: tuple[Any, ...] = (
            *(settings.rounds, improvement.states, evaluation.states, improvement.agents, improvement.samples),
            *(fitting.policy_batch, fitting.value_batch, fitting.policy_epochs, fitting.value_epochs),
            *(fitting.value_replay, fitting.learning_rate, fitting.weight_decay, settings.scoring.episodes),
            *(evaluation.stages, evaluation.trace, evaluation.exploration, improvement.temperature),
        )
        rounds, improved, sampled, *rest = given
        return cls(rounds, math.ceil(improved / rounds), math.ceil(sampled / rounds), *rest)
