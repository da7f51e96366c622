"""The suite's arithmetic, its plain loop and its PPO, each against something that shares no code with it."""

import itertools
import json
import os

import gymnasium
import numpy as np
import pytest
import torch
from scipy import stats

from approx_mapi.config.settings import Settings
from benchmarks.suite import ablate, episodes, ppo, processes, results, setups
from benchmarks.suite.__main__ import main
from benchmarks.suite.ablations import ABLATIONS
from benchmarks.suite.cases.kilns import Kilns
from benchmarks.suite.jobs import Job
from benchmarks.suite.rows import ROWS, Row
from benchmarks.suite.shares import Estimate, estimate, share
from benchmarks.suite.table import table
from benchmarks.suite.worlds.environments import GymnasiumWorlds
from benchmarks.suite.worlds.simulators import SimulatorWorlds
from benchmarks.suite.worlds.tensors import TensorWorlds
from tests.support import ROOT, simulator

needs_linux = pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="trials are pinned to cores")


def test_the_interval_is_students():
    scores = [3.0, 1.0, 4.0, 1.0, 5.0]
    found = estimate(scores)
    interval = stats.ttest_1samp(scores, 0).confidence_interval(0.95)
    assert (found.mean - found.ci95, found.mean + found.ci95) == pytest.approx(tuple(interval))


@pytest.mark.parametrize(
    ("score", "start", "reference", "expected"),
    [(40, 100, 20, 0.75), (-40, -100, -20, 0.75), (120, 100, 20, -0.25), (100, 0, 80, 1.25)],
)
def test_a_share_runs_from_the_start_to_the_reference(score, start, reference, expected):
    assert share(Estimate(score, 8), start, reference) == pytest.approx((expected, 0.1))


def scored(score):
    return {"status": "scored", "score": score, "ci95": 0.5, "minutes": 1}


def test_failures_count_nothing_and_missing_packages_do_not_count():
    rows = [Row(name, 1, 10, None if name == "played" else 10) for name in ("stated", "played", "bad", "absent")]
    found = {
        "start": {row.name: scored(0) for row in rows},
        "reference": {"played": scored(-5)},
        "ours": {
            "stated": scored(9),
            "played": scored(-3),
            "bad": {"status": "refused", "cause": "no such space"},
            "absent": {"status": "not installed", "cause": "it needs vmas"},
        },
    }
    text = table(found, rows)
    lines = [[cell.strip() for cell in line.split("|")[1:-1]] for line in text.splitlines() if line.startswith("|")]
    assert {line[0]: line[-2:] for line in lines[2:]} == {
        "stated": ["9 ± 0.5", "0.90 ± 0.05"],
        "played": ["-3 ± 0.5", "0.60 ± 0.10"],
        "bad": ["refused", "0"],
        "absent": ["not installed", ""],
        "mean": ["3 of 4 rows", "0.50"],
        "worst": ["bad", "0.00"],
    }
    assert "no such space" in text and "it needs vmas" in text


def test_a_column_of_several_seeds_shows_its_median_run_and_its_range():
    found = {
        "start": {"costs": scored(20)},
        "ours": {"costs": scored(11)},
        "ours+1": {"costs": {"status": "crashed", "cause": "no memory"}},
        "ours+2": {"costs": scored(14)},
    }
    heading, _, line, mean, *_ = table(found, [Row("costs", 1, 10, 10)]).splitlines()
    assert heading.count("ours") == 1
    assert [cell.strip() for cell in line.split("|")[-3:-1]] == ["14 ± 0.5 (crashed to 11)", "0.60 ± 0.05"]
    assert "0.60" in mean


@pytest.mark.parametrize("name", ABLATIONS)
def test_an_ablation_names_settings_and_code_that_exist(name):
    ablation = ABLATIONS[name]
    with ablation.applied():
        assert ablation.patches or Settings.parse(ablation.settings) != Settings()
    runs = [(job.row.name, job.without) for job in ablate.jobs_for([name], seeds=1)]
    assert sorted(runs, key=str) == sorted(itertools.product(ablation.rows, (None, name)), key=str)


def test_results_accumulate_by_label_and_row(tmp_path):
    first, second = tmp_path / "first.json", tmp_path / "second.json"
    results.record(first, "a", "bins", scored(1.0))
    results.record(first, "a", "tank", scored(2.0))
    results.record(second, "a", "tank", scored(3.0))
    results.record(second, "b", "tank", scored(4.0))
    expected = {"a": {"bins": scored(1), "tank": scored(3)}, "b": {"tank": scored(4)}}
    assert results.read(first, second, tmp_path / "absent.json") == expected


def test_every_row_has_its_worlds():
    assert all(callable(getattr(setups, name)) for row in ROWS.values() for name in (row.name, row.scored_on) if name)


def test_the_loop_gives_the_long_run_average_of_renewal_theory():
    worlds, limits = TensorWorlds(Kilns(), counted_stages=range(1000, 3000)), [3, 5, 7]
    found = estimate(episodes.scores(worlds, lambda: (worlds.state.wear >= torch.tensor(limits)).long(), range(200)))
    assert found.ci95 < 0.1
    assert found.mean == pytest.approx(Kilns().exact_cost(limits), abs=2 * found.ci95)


def test_the_loop_discounts_each_episode_to_its_own_end():
    starts = iter([1, 2, 5])
    countdown = simulator(
        lambda: next(starts),
        lambda left, controls, rng: (left - 1, 8.0),
        terminal=lambda self, left: left == 0,
        horizon=3,
        terminal_cost=lambda self, left: 40.0 * left,
    )
    worlds = SimulatorWorlds(countdown)
    assert episodes.scores(worlds, worlds.start_actions, range(3)).tolist() == [8, 8 + 4, 8 + 4 + 2 + 80 / 8]


def test_the_commuters_rule_earns_what_its_formula_says():
    worlds = setups.commuters()
    found = estimate(episodes.scores(worlds, worlds.rule_actions, range(100)))
    assert found.mean == pytest.approx(-10 * (0.5 * 6.5 / 12 + 0.375), abs=2 * found.ci95)


def test_advantages_with_a_whole_trace_are_returns_less_values():
    rewards, values = torch.tensor([1.0, 2, 4, 8, 16]), torch.tensor([3.0, 5, 7, 10, 11, 20])
    terminated, truncated = torch.arange(5) == 1, torch.arange(5) == 3
    returns = torch.tensor([1 + 2 / 2, 2, 4 + 8 / 2 + 10 / 4, 8 + 10 / 2, 16 + 20 / 2])
    torch.testing.assert_close(ppo.advantages(rewards, values, terminated, truncated, 0.5, 1.0), returns - values[:-1])


def test_running_moments_are_those_of_all_the_rows():
    rows, moments = 3 * torch.randn(50, 2) + torch.arange(50)[:, None], ppo.Moments(2)
    for part in rows.split([1, 30, 19]):
        moments.add(part)
    torch.testing.assert_close((moments.variance, moments.mean), torch.var_mean(rows, 0, correction=0))


class Patience(gymnasium.Env):
    """Action 0 takes 1 and ends the episode. Action 1 waits, and the third wait earns 2."""

    observation_space, action_space = gymnasium.spaces.Discrete(4), gymnasium.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        self.waited = 0
        return 0, {}

    def step(self, action):
        self.waited += action
        return self.waited, 2 * (self.waited == 3) if action else 1, not action or self.waited == 3, False, {}


class Aim(gymnasium.Env):
    """One stage, in which the best action is twice the observation."""

    observation_space, action_space = gymnasium.spaces.Box(-1, 1, (1,)), gymnasium.spaces.Box(-4, 4, (1,))

    def reset(self, *, seed=None, options=None):
        self.target = np.float32([seed % 3 - 1])
        return self.target, {}

    def step(self, action):
        return self.target, -abs(action[0] - 2 * self.target[0]), True, False, {}


@pytest.mark.parametrize(
    ("make_env", "optimum", "tolerance"), [(Patience, 2, 0), pytest.param(Aim, 0, 0.25, marks=pytest.mark.slow)]
)
def test_ppo_finds_a_known_optimum(make_env, optimum, tolerance):
    worlds = GymnasiumWorlds(make_env)
    learner = ppo.Learner(worlds, seed=0)
    for updates_left in range(30, 0, -1):
        learner.update(learner.play(seconds=0), ppo.LEARNING_RATE * updates_left / 30)
    found = episodes.scores(worlds, lambda: worlds.actions_for(learner.networks.controls(worlds.inputs())), range(3))
    assert found.tolist() == pytest.approx([optimum] * 3, abs=tolerance)


def library_of(tmp_path, code):
    (tmp_path / "approx_mapi").mkdir()
    (tmp_path / "approx_mapi" / "__init__.py").write_text(code)
    return tmp_path


@needs_linux
@pytest.mark.parametrize(
    ("code", "status", "cause"),
    [
        ("import time; time.sleep(60)", "timed out", "stopped after 1 s"),
        ("import os; os._exit(40 + len(os.sched_getaffinity(0)))", "crashed", "code 41"),
    ],
    ids=["hangs", "dies on its one core"],
)
def test_a_library_that_hangs_or_dies_fails_its_row(code, status, cause, tmp_path, monkeypatch):
    if status == "timed out":
        monkeypatch.setattr(Job, "time_limit", 1)
    [(_, entry)] = processes.finished([Job("tank", "library", "a")], library_of(tmp_path, code), tmp_path / "runs")
    assert entry["status"] == status and cause in entry["cause"]


@needs_linux
def test_a_missing_package_is_reported_and_replaces_no_score(tmp_path, monkeypatch, capsys):
    for name in ("tank", "pumps"):
        monkeypatch.setitem(ROWS, name, Row(name, 1, 10, 0, ("no_such_package",)))
    results.record(tmp_path / "results.json", "current", "pumps", scored(-500))
    main(["tank", "pumps", "--folder", str(tmp_path)])
    entries = results.read(tmp_path / "results.json")["current"]
    assert (entries["tank"]["status"], entries["pumps"]) == ("not installed", scored(-500))
    assert "tank, not installed: it needs no_such_package" in capsys.readouterr().out


@pytest.mark.slow
@needs_linux
def test_the_command_trains_scores_and_resumes(tmp_path):
    words = ["--scale", "0.2", "--library", str(ROOT), "--folder", str(tmp_path)]
    main(["lifters", *words])
    first = json.loads((tmp_path / "results.json").read_text())["current"]["lifters"]
    main(["lifters", "tank", "--resume", "--seed", "1", *words])
    found = results.read(results.RECORDED, tmp_path / "results.json")
    assert found["current"]["lifters"] == first and found["current"]["tank"]["seed"] == 1
    assert first["score"] < 0.5 * found["start"]["lifters"]["score"]
    assert found["current"]["tank"]["score"] > 0.5 * found["start"]["tank"]["score"]


def test_the_pages_give_the_recorded_results():
    found, readme = results.read(results.RECORDED), (ROOT / "README.md").read_text()
    page = (ROOT / "docs" / "suite.md").read_text().replace(" ", "")
    lines = table(found, list(ROWS.values())).replace(" ", "").splitlines()
    assert [line for line in lines[2:] if line not in page] == []
    for name in ROWS:
        *_, ours, extremes, _ = next(line for line in readme.splitlines() if line.startswith(f"| `{name}`")).split("|")
        lowest, highest = extremes.split(" to ")
        recorded = sorted(entry["score"] for entry in results.of_all_seeds(found, "approx-mapi", name))
        assert [float(lowest), float(ours.split()[0]), float(highest)] == pytest.approx(recorded, rel=0.005)
