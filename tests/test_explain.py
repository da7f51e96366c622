"""`explain` and `decide`, checked against exact Q-factors and closed forms, and commands' behaviour in a terminal."""

import json
import shutil
import signal
import subprocess
import sys
import time
from typing import NamedTuple

import pytest
import torch
from PIL import Image

import approx_mapi
from approx_mapi import Problem, Simulator, exact
from approx_mapi.contract.reader import Reader
from approx_mapi.contract.states import take
from approx_mapi.rollout.explanation import explain_state, waves
from approx_mapi.runtime.copies import altered
from tests.support import ROOT, random_model


class Day(NamedTuple):
    rain: torch.Tensor


class Cover(Problem):
    """It rains on one day in four. Then control 1 (cover) earns 1 if agent 0 takes it, and 3 if agent 1 does."""

    control_counts, noise_size, discount, maximize = (2, 2), 1, 0.5, True

    def initial(self, batch):
        return Day((torch.rand(batch) < 0.25).float())

    def step(self, state, controls, noise):
        return Day((noise[:, 0] < 0.25).float()), state.rain * (controls[:, 0] + 3 * controls[:, 1])

    def base_policy(self, state):
        return torch.zeros(len(state.rain), 2, dtype=torch.long)


class OneCover(Cover):
    def feasible(self, state, controls):
        return controls.sum(1) == 1

    def step(self, state, controls, noise):
        assert self.feasible(state, controls).all()
        return super().step(state, controls, noise)

    def base_policy(self, state):
        return torch.tensor([1, 0]).expand(len(state.rain), 2)


def when_wet(state):
    return state.rain.long()[:, None].expand(-1, 2)


def second(state):
    return torch.tensor([0, 1]).expand(len(state.rain), 2)


def covers(departures, gain):
    return abs(departures["gain"] - gain) <= 1.7 * departures["gain_ci95"] < 0.2 * abs(gain)


@pytest.fixture(scope="module")
def solved():
    model = random_model(1, discount=0.5)
    best = exact.policy_iteration(model)
    return model, best, exact.TabularProblem(model), lambda state: best.policy[state.number]


def test_one_states_q_factors_are_the_exact_ones_within_their_errors(solved):
    model, best, problem, policy = solved
    choices = explain_state(problem, policy, take(model.all_states(), slice(2, 3)), 2000)
    assert [(choice["base"], choice["learned"]) for choice in choices] == list(
        zip(model.base[2], best.policy[2], strict=True)
    )
    for agent, choice in enumerate(choices):
        for control, estimate in choice["q_factors"].items():
            joint = best.policy[2:3].index_fill(1, torch.tensor([agent]), control)
            expected = float(model.q_factors(best.values)(torch.tensor([2]), joint))
            assert abs(estimate - expected) < 4 * choice["errors"][control] < 0.1


def test_the_departures_add_up_to_the_exact_gain(solved):
    model, best, problem, policy = solved
    explanation = approx_mapi.explain(policy, problem=problem, episodes=1000)
    assert covers(explanation["total"], model.mean(exact.evaluate_policy(model)) - model.mean(best.values))
    for parts in (explanation["kinds"], explanation["agents"]):
        assert sum(part["gain"] for part in parts) == pytest.approx(explanation["total"]["gain"])


@pytest.mark.parametrize(("average", "stages"), [(False, 2), (True, 1)])
def test_each_agent_is_credited_with_its_own_gain_and_the_cause_is_named(average, stages, tmp_path, monkeypatch):
    monkeypatch.setattr(Reader, "leaves", lambda _, state: {"$\\rain$": state.rain})
    problem = altered(Cover(), average=average)
    explanation = approx_mapi.explain(when_wet, tmp_path / "a.png", problem=problem, episodes=512)
    (kind,) = explanation["kinds"]
    assert covers(explanation["agents"][0], 0.25 * stages) and covers(explanation["agents"][1], 0.75 * stages)
    assert (kind["name"], kind["gain_each"]) == ("1 instead of 0", pytest.approx(2))
    assert kind["share"] == pytest.approx(0.25, abs=1.7 * kind["share_ci95"])
    assert kind["where"].startswith("$\\rain$ averages 1, not 0.2") and "reward" in explanation["unit"]
    with Image.open(tmp_path / "a.png") as picture:
        assert picture.format == "PNG"


def test_a_trade_is_explained_without_an_infeasible_step():
    first, _ = explain_state(OneCover(), second, Day(torch.ones(1)), 8)
    assert (first["gain"], list(first["q_factors"]), first["team_gain"]) == (None, [0], pytest.approx(2))
    assert all(covers(agent, 0.5) for agent in approx_mapi.explain(second, problem=OneCover(), episodes=512)["agents"])


def test_real_controls_and_rewards_are_explained_in_their_own_terms():
    problem = altered(Cover(), control_ranges=[(0, 2)] * 2, average=True)
    _, choice = explain_state(problem, lambda state: 0.75 * when_wet(state), Day(torch.ones(1)), 2)
    assert choice["q_factors"] == pytest.approx(
        {control: 3 * (control - 0.75) for control in (0, 0.5, 0.75, 1, 1.5, 2)}
    )
    assert choice["gain"] == pytest.approx(2.25)


def test_a_simulator_and_its_own_kind_of_policy_are_taken():
    class Errands(Simulator):
        control_counts, horizon, workers, maximize = (2,), 3, 1, True

        def initial(self, rng):
            return {"done": 0, "letters": [{"weight": 1.0}] * int(1 / (0.02 + rng.random()))}

        def step(self, state, controls, rng):
            return state | {"done": state["done"] + controls[0]}, controls[0]

        def base_policy(self, state):
            return [0]

    def twice(state):
        return [int(state["done"] < 2)]

    assert approx_mapi.evaluate(Errands(), {"mine": twice}, 2)["mine"]["reward"] == 2
    assert covers(approx_mapi.explain(twice, problem=Errands(), episodes=64)["total"], 2)


def test_slow_work_stops_within_its_time(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    for wave in waves(1000, 40):
        now[0] = wave.stop
    assert 20 < now[0] <= 40


def test_the_commands_decide_as_the_policy_does(cli, refused, tmp_path):
    checkpoint, state = ROOT / "checkpoints" / "spiders-small.ckpt", {"spiders": [[0, 0], [0, 1]]}
    state |= {"flies": [[5, 0], [0, 6]], "alive": [True, True]}
    (tmp_path / "state.json").write_text(json.dumps(state))
    controls = approx_mapi.load(checkpoint).act({name: [value] for name, value in state.items()})[0].tolist()
    assert json.loads(cli("decide", checkpoint, "--state", tmp_path / "state.json")) == controls
    choices = json.loads(cli("explain", checkpoint, "--state", json.dumps(state), "--samples=2", "--json"))
    assert [choice["learned"] for choice in choices] == controls
    assert "cost saved" in cli("explain", checkpoint, "--episodes=2", "--out", tmp_path / "a.png")
    assert "flies" in refused("decide", checkpoint, "--state", "{spiders: [[0, 0], [0, 1]]}")


def test_a_report_does_without_tensorboards_private_reader(run, cli, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorboard.backend.event_processing.event_accumulator", None)
    with pytest.warns(UserWarning, match="no curves"):
        cli("report", shutil.copytree(run, tmp_path / "run"), "--out", tmp_path / "report")
    cost = json.loads((run / "summary.json").read_text())["policies"]["network"]["cost"]
    assert str(cost) in (tmp_path / "report.csv").read_text()


STUBBORN = """
import signal, sys, time, types
from approx_mapi.cli import flags

def solve(*_):
    while True:
        try:
            time.sleep(60)
        except KeyboardInterrupt:
            pass

flags.PATIENCE = 0.2
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it as ignored
sys.modules["approx_mapi.cli.commands"] = types.SimpleNamespace(solve=solve)
flags.main(["solve", "spiders"])
"""


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_a_command_shows_its_clock_and_ends_at_ctrl_c_though_its_work_does_not():
    with subprocess.Popen([sys.executable, "-c", STUBBORN], stderr=subprocess.PIPE, cwd=ROOT) as process:
        try:
            assert process.stderr.read(12) == b"\r00:00 solve"
            process.send_signal(signal.SIGINT)
            assert process.wait(10) == 130 and b"Interrupted" in process.stderr.read()
        finally:
            process.kill()
