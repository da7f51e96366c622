"""Time the same work with and without each of the shortcuts that change no result."""

import copy
from collections.abc import Callable
from statistics import median
from typing import Any

import numpy as np
import torch
from torch import Tensor

import approx_mapi
from approx_mapi.config.settings import Settings
from approx_mapi.features.inference import infer_schema
from approx_mapi.features.probing import probe
from approx_mapi.learning import kernels
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.runtime import noise
from approx_mapi.simulation import repeats
from approx_mapi.simulation.episodes import simulate
from benchmarks.study import SHIPPED, Study, seconds_of
from benchmarks.suite.ablations import Ablation
from benchmarks.suite.cases.job_shop import JobShop

_TURNS = 5
_STATES = 10_000
_EPISODES, _STAGES = 500, 4000
"""The size of a long run. The cache of controls needs that long to fill."""


_PLAIN_LAYERS = {
    "learning.kernels._through": kernels._plainly,
    "learning.networks.summed": kernels._masked_sum,
    "learning.networks.in_blocks": lambda function, *sizes: function(slice(None)),
}


def _slowdown(work: Callable[[], object], patches: dict[str, Any]) -> dict[str, Any]:
    """Return how many times longer `work` takes under the `patches`. The two alternate, as a machine's speed drifts."""
    ratios = []
    for _ in range(_TURNS):
        usual = seconds_of(work, 1)
        with Ablation(rows=(), patches=patches).applied():
            ratios.append(seconds_of(work, 1) / usual)
    return {"slowdown": median(ratios), "turns": ratios}


def _value_network(policy: NetworkPolicy, is_bf16: bool) -> Callable[[], Tensor]:
    inputs = policy.value_inputs(policy.problem.initial(_STATES))

    def values() -> Tensor:
        with torch.no_grad(), torch.autocast("cpu", torch.bfloat16, enabled=is_bf16):
            return policy.value_network(inputs)

    return values


def _decisions() -> Callable[[], object]:
    """Return the work of deciding at each state of one episode of the job shop, with an untrained network."""
    problem, rng = approx_mapi.Batched(shop := JobShop()), np.random.default_rng(0)
    policy = NetworkPolicy(problem, Settings(), infer_schema(problem, probe(problem)).for_played_episodes())
    states = [shop.initial(rng)]
    while not shop.terminal(states[-1]):
        states.append(shop.step(copy.deepcopy(states[-1]), shop.base_policy(states[-1]), rng)[0])
    return lambda: [policy.decide(state, stage=stage) for stage, state in enumerate(states[:-1])]


def _without_a_tape(decider: Any, arrays: dict[Any, np.ndarray]) -> Any:
    return decider._network({key: torch.from_numpy(array) for key, array in arrays.items()})


def slowdowns(study: Study) -> None:
    spiders = approx_mapi.load(SHIPPED / "spiders-large.ckpt")
    for precision in ("bf16", "fp32"):
        work = _value_network(spiders, precision == "bf16")
        study.record(f"shortcuts/kernels, {precision}", _slowdown(work, _PLAIN_LAYERS))

    untaped = {"adapters.simulators.deciding.Decider._replayed": _without_a_tape}
    study.record("shortcuts/tape", _slowdown(_decisions(), untaped))

    queues = approx_mapi.load(SHIPPED / "queues.ckpt")
    starts, keys = queues.problem.initial(_EPISODES), noise.new_keys(_EPISODES, queues.problem.device)

    def long_run() -> object:
        return simulate(queues.problem, repeats.Remembered(queues), starts, keys, _STAGES)

    unremembered = {"simulation.repeats.Remembered": lambda policy: policy}
    study.record("shortcuts/remembered controls", _slowdown(long_run, unremembered))
