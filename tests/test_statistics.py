"""User-defined episode statistics, checked against counts that the simulators keep."""

import json
import sys
import threading
from typing import NamedTuple

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from scipy import stats

import approx_mapi
from approx_mapi import Environment, FiniteHorizon, MapiError, Problem, Simulator
from approx_mapi.cli.tables import of_policies
from tests.support import TINIEST

pytestmark = pytest.mark.filterwarnings("ignore:the problem has no base_policy")


class Counter(Simulator):
    """A shop that closes at a random stage. Control 0 sends customers away, at a cost of 1 each."""

    control_counts = (2,)

    def initial(self, rng):
        return {"lost": 0, "stages": 0, "is_closed": False}

    def step(self, shop, controls, rng):
        lost = int(rng.integers(3)) * (controls[0] == 0)
        shop["lost"], shop["stages"], shop["is_closed"] = shop["lost"] + lost, shop["stages"] + 1, rng.random() < 0.05
        return shop, lost

    def terminal(self, shop):
        return shop["is_closed"]

    def base_policy(self, shop):
        return [0]


class LockedCounter(Counter):
    def initial(self, rng):
        return super().initial(rng) | {"lock": threading.Lock(), "clerk": (turn for turn in range(3))}


class Tally(NamedTuple):
    lost: torch.Tensor
    is_closed: torch.Tensor


class Counters(Problem):
    control_counts, noise_size = (2,), 2

    def initial(self, batch):
        return Tally(torch.zeros(batch), torch.zeros(batch, dtype=torch.bool))

    def step(self, state, controls, noise):
        lost = (3 * noise[:, 0]).floor() * (controls[:, 0] == 0) * ~state.is_closed
        return Tally(state.lost + lost, state.is_closed | (noise[:, 1] < 0.05)), lost

    def terminal(self, state):
        return state.is_closed


class Desk(gymnasium.Env):
    action_space, observation_space = spaces.Discrete(2), spaces.Discrete(1)

    def __init__(self):
        self.info = {}  # every reset and step reuses this dict

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.lost = 0
        self.info.clear()
        return 0, self.info

    def step(self, action):
        lost = int(self.np_random.integers(3)) * (action == 0)
        self.lost += lost
        self.info.update(lost=np.int64(self.lost), shift={"is_clean": self.lost == 0}, note="text", map=np.zeros(3))
        self.info.update(seed=10**400, deadline=sys.float_info.max)
        return 0, -float(lost), bool(self.np_random.random() < 0.2), False, self.info


def plain(control):
    return lambda shop: [control]


def batched(control):
    return lambda state: torch.full((len(state.lost), 1), control)


CASES = {
    "objects": (Counter, plain, lambda shop: {"lost": shop["lost"]}),
    "objects that cannot be copied": (LockedCounter, plain, lambda shop: {"lost": shop["lost"]}),
    "tensors": (Counters, batched, lambda state: {"lost": state.lost}),
    "a horizon": (lambda: FiniteHorizon(Counters(), 7), batched, lambda state: {"lost": state.lost}),
    "an info": (lambda: Environment(Desk), lambda control: lambda observation: control, None),
}


@pytest.mark.parametrize("case", CASES)
def test_a_statistic_that_counts_the_cost_has_the_costs_figures(case):
    make, always, statistics = CASES[case]
    results = approx_mapi.evaluate(make(), {"a": always(1), "b": always(0)}, 70, statistics=statistics, quiet=True)
    lost, result = results["b"]["statistics"]["lost"], results["b"]
    assert result["cost"] > 3 and "difference" not in results["a"]["statistics"]["lost"]
    expected = {key: result[key] for key in ("ci95", "difference", "difference_ci95")}
    assert lost == pytest.approx(expected | {"mean": result["cost"], "episodes": 70})


def test_episodes_without_a_value_are_left_out_and_differences_are_paired():
    seen = []

    def statistics(shop):
        seen.append(shop["stages"] if shop["stages"] > 10 else None)
        return {"long": seen[-1], "never": float("nan")}

    policies = {"a": lambda shop: [0], "b": lambda shop: [1]}
    found = approx_mapi.evaluate(Counter(), policies, 60, statistics=statistics, quiet=True)["b"]["statistics"]
    known = [value for value in seen[-60:] if value is not None]
    low, high = stats.ttest_1samp(known, 0).confidence_interval()
    assert 2 < len(known) < 60
    expected = {"mean": np.mean(known), "ci95": (high - low) / 2, "episodes": len(known)}
    assert found == {"long": pytest.approx(expected | {"difference": 0, "difference_ci95": 0})}


def test_a_run_reports_the_numbers_of_the_last_info(tmp_path):
    approx_mapi.train(Environment(Desk), tmp_path, **TINIEST)
    policies = json.loads((tmp_path / "summary.json").read_text())["policies"]
    assert list(policies["network"]["statistics"]) == ["lost", "shift.is_clean"]
    assert policies["network"]["statistics"]["lost"]["mean"] == policies["network"]["cost"]
    assert "shift.is_clean  network" in of_policies(policies, 2)


def test_a_function_that_fails_does_not_cost_a_run_its_comparison(tmp_path):
    with pytest.warns(UserWarning, match="statistics raised KeyError.*goes on without them"):
        summary = approx_mapi.train(Counters(), tmp_path, statistics=lambda state: {}["lost"], **TINIEST)
    assert summary["episodes"] == 2 and "statistics" not in summary["policies"]["base"]


def test_a_last_state_that_cannot_be_read_does_not_cost_a_run_its_comparison(tmp_path, monkeypatch):
    monkeypatch.setattr("approx_mapi.contract.reader.Reader.at_end", lambda reader, state: 1 / 0)
    with pytest.warns(UserWarning, match="goes on without them"):
        assert approx_mapi.train(Counters(), tmp_path, statistics=lambda state: {}, **TINIEST)["episodes"] == 2


@pytest.mark.parametrize(
    ("statistics", "message"),
    [
        ("lost", "must be a function"),
        (lambda state: state.lost, "must return a dict"),
        (lambda state: {"lost": [1, 2]}, "'lost' must be one number"),
        (lambda state: {"lost": 1 / 0}, r"raised ZeroDivisionError.*test_statistics\.py"),
    ],
)
def test_bad_statistics_are_refused(statistics, message):
    with pytest.raises(MapiError, match=message):
        approx_mapi.evaluate(Counters(), {"a": batched(0)}, 2, statistics=statistics, quiet=True)
