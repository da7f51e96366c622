"""Benchmarks on simulators that were not written for this library, with default settings except the minutes."""

import gymnasium
import torch

import approx_mapi
from approx_mapi.problems import Spiders
from approx_mapi.runtime.intervals import interval
from benchmarks import model_free, real_foraging
from benchmarks.study import SHIPPED, Study
from examples.workshop import Workshop


def _mean(name: str, values: torch.Tensor) -> dict[str, float]:
    return {"episodes": len(values), name: float(values.mean()), "ci95": interval(values)}


def workshop(study: Study) -> None:
    policy, took = study.train(Workshop(), 3)
    study.record("workshop", study.beside_base(policy, 300) | took)


def taxi(study: Study) -> None:
    policy, took = study.train(approx_mapi.Environment("Taxi-v4"), 2)
    returns = model_free.returns(gymnasium.make("Taxi-v4"), policy.action, study.episodes(300))
    study.record("taxi", _mean("return", returns) | took)


def carried_over(study: Study) -> None:
    """Evaluate the shipped checkpoints without retraining: in `lbforaging` itself, and on four times the spiders."""
    policy = approx_mapi.load(SHIPPED / "foraging.ckpt")
    for name, player in (("base", policy.problem.base_policy), ("network", policy.act)):
        returns = real_foraging.returns(policy.problem, player, study.episodes(500))
        study.record(f"lbforaging/{name}", _mean("return", returns))
    policy = approx_mapi.load(SHIPPED / "spiders-large.ckpt", problem=Spiders(40, 40, 64, 32))
    study.record("64 spiders", study.beside_base(policy, 1000))
