"""A run whose policy has no memory prints a notice when memory would help."""

import math

import gymnasium
import numpy as np
import pytest

import approx_mapi
from approx_mapi import Environment
from approx_mapi.training import run
from approx_mapi.training.hidden_state import memory_notice
from benchmarks.suite.cases.hidden import Pumps, Tank
from tests.support import PLAYED, same_weights

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:the problem has no base_policy")]
BRIEFLY = PLAYED | {"iterations": 1, "rounds": 8, "scoring.episodes": 2, "scoring.final_episodes": 2}


def cart_without_speeds():
    places = gymnasium.spaces.Box(-5, 5, (2,), np.float32)
    return gymnasium.wrappers.TransformObservation(gymnasium.make("CartPole-v1"), lambda seen: seen[::2], places)


@pytest.mark.parametrize(
    ("make", "hides"),
    [(Pumps, True), (Tank, True), (cart_without_speeds, True), ("CartPole-v1", False), ("Pendulum-v1", False)],
)
def test_it_tells_hidden_variables_from_nonlinear_costs(make, hides, tmp_path):
    approx_mapi.train(Environment(make), tmp_path, **BRIEFLY)
    policy = approx_mapi.load(tmp_path / "last.ckpt", problem=Environment(make))
    assert (memory_notice(policy, math.inf) is not None) == hides


def test_a_run_gives_the_notice_and_its_results_stay_the_same(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(run, "_SHORTEST_FOR_A_NOTICE", 0)
    monkeypatch.setattr(run, "_LEAST_NOTICE_SECONDS", 600)

    def costs_and_notice(folder, **settings):
        policies = approx_mapi.train(Environment(Tank), tmp_path / folder, **BRIEFLY | settings)["policies"]
        return policies["network"]["cost"], "try network.memory=true" in capsys.readouterr().err

    cost, is_told = costs_and_notice("told", quiet=False)
    assert is_told and costs_and_notice("quiet") == (cost, False)
    assert same_weights(tmp_path / "told" / "best.ckpt", tmp_path / "quiet" / "best.ckpt")
    assert not costs_and_notice("remembering", quiet=False, network={"memory": True})[1]


class Corridor(gymnasium.Env):
    """Sutton and Barto's example 13.1. Cell 1 reverses the actions, so no constant action reaches the goal."""

    action_space, observation_space = gymnasium.spaces.Discrete(2), gymnasium.spaces.Discrete(4)

    def __init__(self, shows_cell):
        self.shows_cell = shows_cell

    def reset(self, *, seed=None, options=None):
        self.cell = self.stage = 0
        return 0, {}

    def step(self, action):
        self.cell, self.stage = max(self.cell + (1 if action == (self.cell != 1) else -1), 0), self.stage + 1
        return self.cell * self.shows_cell, -1.0, self.cell == 3, self.stage == 60, {}


@pytest.mark.parametrize("shows_cell", [False, True])
def test_it_says_when_draws_from_the_scores_beat_the_best_controls(shows_cell, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(run, "_SHORTEST_FOR_A_NOTICE", 0)
    monkeypatch.setattr(run, "_LEAST_NOTICE_SECONDS", 600)
    monkeypatch.setattr(run, "memory_notice", lambda *_: None)
    settings = BRIEFLY | {"iterations": 3, "scoring.final_episodes": 600, "improvement.temperature": 1, "quiet": False}
    summary = approx_mapi.train(Environment(lambda: Corridor(shows_cell)), tmp_path, **settings)
    assert summary["policies"]["network"]["cost"] == (3 if shows_cell else 60)
    assert ("do better than its best controls" in capsys.readouterr().err) != shows_cell
