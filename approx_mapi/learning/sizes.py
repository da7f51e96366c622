"""The sizes of one round, from settings in which none is left open."""

import math
from typing import NamedTuple, Self

from approx_mapi.config.settings import Settings


class Sizes(NamedTuple):
    rounds: int
    improved: int
    sampled: int
    agents: int
    samples: int
    policy_batch: int
    value_batch: int
    policy_epochs: int
    value_epochs: int
    value_replay: int
    episodes: int
    trace: float

    @classmethod
    def of(cls, settings: Settings) -> Self:
        improvement, fitting = settings.improvement, settings.fitting
        given = (
            *(settings.rounds, improvement.states, settings.evaluation.states, improvement.agents, improvement.samples),
            *(fitting.policy_batch, fitting.value_batch, fitting.policy_epochs, fitting.value_epochs),
            *(fitting.value_replay, settings.scoring.episodes),
        )
        rounds, improved, sampled, *rest = (size for size in given if size is not None)
        assert settings.evaluation.trace is not None
        return cls._make(
            (rounds, math.ceil(improved / rounds), math.ceil(sampled / rounds), *rest, settings.evaluation.trace)
        )
