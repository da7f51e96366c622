"""The full-size examples run as scripts, and train from the command line."""

import re
import runpy

import pytest
from PIL import Image

import approx_mapi
from tests.support import ROOT, TINIEST, flags

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", ["job_shop", "lights"])
def test_the_tuned_rule_is_the_better_one_and_both_are_drawn(name, tmp_path, monkeypatch, capsys):
    evaluate, render = approx_mapi.evaluate, approx_mapi.render
    monkeypatch.setattr(approx_mapi, "evaluate", lambda *given, episodes: evaluate(*given, episodes=4))
    monkeypatch.setattr(approx_mapi, "render", lambda *given, stages: render(*given, stages=3))
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    plain, tuned = map(int, re.findall(r"(\d+) ±", capsys.readouterr().out))
    assert tuned < 0.95 * plain
    with Image.open(tmp_path / f"{name}.gif") as picture:
        assert picture.n_frames > 3


@pytest.mark.parametrize("source", ["job_shop.py:JobShop", "lights.py:problem"])
def test_it_trains_under_the_name_that_it_gives(source, tmp_path, cli):
    budget = {name: value for name, value in TINIEST.items() if name != "quiet"} | {"rounds": 1}
    cli("train", f"--problem.name={ROOT}/examples/{source}", "--out", tmp_path, *flags(budget))
    policy = approx_mapi.load(tmp_path / "last.ckpt", trust=True)
    state = policy.problem.initial(2)
    assert policy.problem.allowed(state).gather(2, policy.act(state)[..., None]).all()
