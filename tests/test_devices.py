"""The training loop and rollout create every tensor on the problem's device, never on torch's default device."""

import pytest
import torch

from approx_mapi import Rollout, Unfolded
from approx_mapi.config.settings import Settings
from approx_mapi.config.sources import overridden
from approx_mapi.learning.learner import Learner
from approx_mapi.learning.ranks import Ranks
from approx_mapi.problems import Foraging, Repair, Spiders
from approx_mapi.training.budget import Budget
from approx_mapi.training.preparation import prepare
from tests.support import SMALL_BUDGET

PROBLEMS = [
    Spiders(4, 4, 3, 2, [(1, 1)]),
    Foraging(6, 6, horizon=6),
    Repair(2, 2, 3, discount=0.5),
    Unfolded(Spiders(3, 3, 2, 1)),
]


@pytest.mark.parametrize(
    "variant",
    [{}, {"evaluation.kind": "full", "improvement.estimator": "truncated", "network.features": "derived"}],
    ids=str,
)
@pytest.mark.parametrize("problem", PROBLEMS, ids=type)
def test_the_whole_loop_names_the_device_of_every_tensor(problem, variant):
    settings = overridden(
        Settings(), SMALL_BUDGET | variant | {"device": "cpu", "evaluation.states": 128, "improvement.states": 64}
    )
    ranks = Ranks(settings)
    with torch.device("meta"):
        prepared = prepare(problem, settings, None, ranks, Budget(settings))
        learner = Learner(prepared.policy, ranks, prepared.cap)
        dataset = learner.iterate(learner.start(prepared.probed))[0].dataset
        for options in ({"order": "optimised"}, {"order": "random", "delay": 1}, {"groups": "all"}):
            controls = Rollout(problem, truncate=1, samples=2, **options)(dataset.states)
            assert controls.device.type == dataset.q_factors.device.type == "cpu"
