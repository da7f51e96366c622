"""Runs choose their own sizes, keep to their time budget, and never end below the base policy."""

import json
import runpy
import shutil
import time
from types import SimpleNamespace
from typing import NamedTuple

import pytest
import torch

import approx_mapi
from approx_mapi import Dataset, Problem, Simulator
from approx_mapi.config.sources import read_settings
from approx_mapi.problems import Foraging
from approx_mapi.training import timings
from approx_mapi.training.recipe import value_of
from examples.linear_quadratic import Rooms, riccati_cost
from examples.lost_sales import LostSales
from examples.maintenance import Maintenance
from tests.support import DATA, SMALL_BUDGET, TINIEST, same_weights, slow_but

OWN = DATA / "format-1-own"
FORMER = runpy.run_path(str(OWN / "problems.py"))
QUICK = SMALL_BUDGET | {"quiet": True, "scoring.episodes": 16, "scoring.final_episodes": 300}


class Coin(NamedTuple):
    side: torch.Tensor


class Gamble(Problem):
    """Control 1 costs 40 with probability 0.05, and -1 otherwise. Control 2 always costs -0.1."""

    control_counts, noise_size, discount = (3,), 1, 0.5
    base = 0

    def initial(self, batch):
        return Coin(torch.rand(batch))

    def step(self, state, controls, noise):
        control = controls[:, 0]
        return state, (control == 1) * torch.where(noise[:, 0] < 0.05, 40.0, -1.0) - 0.1 * (control == 2)

    def base_policy(self, state):
        return torch.full_like(state.side[:, None], self.base, dtype=torch.long)


def test_rare_outcomes_do_not_bias_the_policy(tmp_path):
    approx_mapi.train(Gamble(), tmp_path, iterations=6, **QUICK | {"improvement.samples": 1})
    assert approx_mapi.load(tmp_path / "last.ckpt", problem=Gamble()).act(Coin(torch.rand(100))).unique().tolist() == [
        2
    ]


def test_where_nothing_beats_the_base_policy_the_best_policy_is_the_base_policy(tmp_path):
    class Careful(Gamble):
        base = 2

    untrained = {"fitting.learning_rate": 1e-9, "network.features": "own", "seed": 1}
    summary = approx_mapi.train(Careful(), tmp_path, iterations=1, **QUICK | untrained)
    assert (summary["best_iteration"], summary["beats_base"]) == (0, False)
    assert summary["rejected"]["cost"] > summary["policies"]["network"]["cost"] == pytest.approx(-0.2, abs=1e-3)
    assert "more minutes" in summary["advice"]
    assert approx_mapi.load(tmp_path / "best.ckpt", problem=Careful()).decide(Coin(torch.tensor(0.3))) == [2]


@pytest.mark.slow
def test_chosen_sizes_are_written_down_given_ones_win_and_the_run_repeats(tmp_path):
    problem, given = FORMER["Shelves"](), {"improvement.states": 300, "scoring.final_episodes": 50}
    for name in ("one", "other"):
        approx_mapi.train(problem, tmp_path / name, iterations=1, quiet=True, **given)
    approx_mapi.resume(tmp_path / "other", problem=problem, iterations=8, quiet=True)
    approx_mapi.train(problem, tmp_path / "straight", iterations=8, quiet=True, **given)
    settings = read_settings(tmp_path / "one" / "config.yaml")
    assert (settings.improvement.states, settings.scoring.final_episodes) == (300, 50)
    sections = (settings.network, settings.improvement, settings.evaluation, settings.fitting, settings.scoring)
    assert [name for section in sections for name, value in section if value is None] == []
    assert same_weights(tmp_path / "other" / "last.ckpt", tmp_path / "straight" / "last.ckpt")


def test_a_cost_that_does_not_reward_haste_gets_a_training_discount(tmp_path, run):
    approx_mapi.train(Foraging(6, 6), tmp_path, iterations=1, **QUICK | {"scoring.final_episodes": 2})
    foraging, spiders = (read_settings(folder / "config.yaml").evaluation.discount for folder in (tmp_path, run))
    assert 0.5 < foraging < 1 == spiders


@pytest.mark.slow
def test_a_slow_simulator_is_not_called_after_its_time(tmp_path, monkeypatch):
    """The clock moves only when the simulator steps, by a tenth of a second each time."""
    now = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: now.__setitem__(0, now[0] + 1e-6) or now[0])

    class Slow(Simulator):
        control_counts, discount, workers = (2, 2), 0.9, 1

        def initial(self, rng):
            return [0.0]

        def step(self, state, controls, rng):
            now[0] += 0.1
            return [rng.random()], 2 - sum(controls)

        def base_policy(self, state):
            return [0, 0]

    for minutes in (0.5, 5):
        now[0] = 0.0
        summary = approx_mapi.train(Slow(), tmp_path / str(minutes), minutes=minutes, quiet=True)
        assert now[0] < 60 * minutes + 10
        assert approx_mapi.load(tmp_path / str(minutes) / "best.ckpt", problem=Slow()).decide([0.5]) in ([0, 0], [1, 1])
    assert summary["policies"]["network"]["cost"] < summary["policies"]["base"]["cost"]


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [None, 6])
def test_a_constant_in_every_cost_changes_nothing_but_the_value(horizon, tmp_path):
    class Offset(FORMER["Shelves"]):
        def step(self, state, controls, noise):
            following, cost = super().step(state, controls, noise)
            return following, cost.double() + 1e6

    gains = []
    for name, problem in (("free", FORMER["Shelves"]()), ("rented", Offset())):
        summary = approx_mapi.train(problem, tmp_path / name, iterations=4, horizon=horizon, **QUICK)
        gains.append(-summary["policies"]["network"]["difference"])
    assert gains[1] > 0.9 * gains[0] > 0
    policy = approx_mapi.load(tmp_path / "rented" / "best.ckpt", problem=problem)
    value = float(policy.value(policy.problem.initial(500)).double().mean())
    assert value == pytest.approx(1e6 * (1 - 0.8 ** (horizon or 1000)) / 0.2, abs=20)


def test_training_leaves_the_callers_torch_as_it_was(tmp_path):
    torch.set_default_dtype(torch.float64)
    try:
        before = torch.get_rng_state()
        with torch.no_grad():
            assert approx_mapi.train(Gamble(), tmp_path, iterations=4, **QUICK)["beats_base"]
        assert torch.equal(torch.get_rng_state(), before)
        assert torch.get_default_dtype() == torch.float64
        assert approx_mapi.load(tmp_path / "best.ckpt", problem=Gamble()).act(Coin(torch.rand(1))).tolist() == [[2]]
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.slow
def test_a_budget_is_learned_and_never_broken(tmp_path):
    class Strict(Maintenance):
        def step(self, state, controls, noise):
            assert self.feasible(state, controls).all()
            return super().step(state, controls, noise)

    problem = Strict(machines=10, crews=2)
    assert approx_mapi.train(problem, tmp_path, iterations=6, **QUICK)["beats_base"]
    state = problem.initial(2000)
    assert problem.feasible(state, approx_mapi.load(tmp_path / "best.ckpt", problem=problem).act(state)).all()


@pytest.mark.slow
def test_real_controls_come_near_the_riccati_cost(tmp_path):
    summary = approx_mapi.train(
        Rooms(),
        tmp_path,
        iterations=4,
        rounds=4,
        **QUICK | {"improvement.states": 2048, "evaluation.states": 4096, "scoring.final_episodes": 2000},
    )
    assert summary["policies"]["network"]["cost"] < 1.08 * riccati_cost()
    assert Dataset.load(tmp_path / "dataset.pt").candidates.shape == (2048, 4, 3)


@pytest.mark.slow
def test_a_long_run_average_is_learned(tmp_path):
    summary = approx_mapi.train(
        LostSales(), tmp_path, iterations=3, rounds=6, **QUICK | {"improvement.states": 3000, "evaluation.states": 9000}
    )
    assert summary["beats_base"]
    assert summary["policies"]["network"]["cost"] == pytest.approx(6.84, abs=0.25)


@pytest.mark.parametrize("name", slow_but(["shelves", "queues"], "shelves"))
def test_format_1_runs_of_users_problems_act_as_before_and_resume(name, tmp_path):
    problem, folder = FORMER[name.title()](), shutil.copytree(OWN / name, tmp_path / name)
    policy, expected = (
        approx_mapi.load(folder / "best.ckpt", problem=problem),
        json.loads((folder / "controls.json").read_text()),
    )
    state = policy.problem.state_from(**expected["state"])
    assert policy.act(state).tolist() == expected["controls"]
    assert policy.value(state).tolist() == pytest.approx(expected["values"], abs=1e-4)
    assert len(Dataset.load(folder / "dataset.pt")) == 128
    summary = approx_mapi.resume(folder, problem=problem, iterations=6, quiet=True)
    assert (summary["iterations"], summary["beats_base"]) == (6, True)
    assert approx_mapi.load(folder / "last.ckpt", problem=problem).features.schema is None
    assert approx_mapi.train(
        problem,
        tmp_path / "warm",
        iterations=1,
        warm_start=folder / "best.ckpt",
        **QUICK | {"network.width": None, "network.value_width": None},
    )["beats_base"]


@pytest.mark.parametrize("paused_call", range(6))
def test_a_pause_of_the_machine_does_not_pass_for_the_cost_of_a_state(paused_call, monkeypatch):
    calls = []

    def work(rows):
        calls.append(1e-3 + 1e-5 * len(rows) + 0.1 * (len(calls) == paused_call))
        return rows

    monkeypatch.setattr(timings, "time", SimpleNamespace(perf_counter=lambda: sum(calls)))
    assert timings._timed(work, SimpleNamespace(controls=torch.zeros(9))) == pytest.approx((1e-3, 1e-5), rel=0.05)


def test_the_recipe_gives_a_reason_for_each_choice_and_one_setting_switches_no_other(tmp_path):
    def recipe(name, **given):
        approx_mapi.train(Gamble(), tmp_path / name, **TINIEST | given)
        lines = (tmp_path / name / "recipe.txt").read_text().splitlines()
        return {line.partition(" = ")[0]: line.partition(" = ")[2].split(": ", 1) for line in lines}

    usual, longer = recipe("usual"), recipe("longer", evaluation={"stages": 9})
    assert longer.pop("evaluation.stages") == ["9", "the settings say so"] != usual.pop("evaluation.stages")
    assert longer == usual and usual["evaluation.far"][0] == "False"
    settings = read_settings(tmp_path / "longer" / "config.yaml")
    assert all(value == str(value_of(settings, name)) and reason for name, (value, reason) in longer.items())
