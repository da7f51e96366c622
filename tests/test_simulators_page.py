"""The code of docs/simulators.md runs as it is written, but for the length of its training."""

import re
import sys
from pathlib import Path
from types import ModuleType

import pytest

import approx_mapi
from tests.support import slow_but

BLOCKS = re.findall(r"```python\n(.*?)```", (Path(__file__).parent.parent / "docs/simulators.md").read_text(), re.S)
BRIEFLY = {
    "iterations": 1,
    "rounds": 4,
    "quiet": True,
    "improvement": {"states": 256},
    "evaluation": {"states": 1024},
    "scoring": {"episodes": 4, "final_episodes": 30},
}
PLAYED = BRIEFLY | {"rounds": 16, "improvement": {}, "evaluation": {"states": 4096}, "fitting": {"value_epochs": 6}}
BUDGETS = {"gymnasium": PLAYED, "pettingzoo": PLAYED, "jax": BRIEFLY | {"iterations": 4}, "python": BRIEFLY}
BUDGETS |= {"numpy": BRIEFLY, "problem_env": {}}


@pytest.mark.filterwarnings("ignore:the problem has no base_policy")
@pytest.mark.parametrize("name", slow_but(BUDGETS, "gymnasium", "numpy", "problem_env"))
def test_the_code_runs_and_beats_its_base_policy(name, tmp_path, monkeypatch):
    if name == "jax":
        pytest.importorskip("gymnax")
    block, budget = dict(zip(BUDGETS, BLOCKS, strict=True))[name], BUDGETS[name]
    train, module, summaries = approx_mapi.train, ModuleType("page"), []
    monkeypatch.setattr(approx_mapi, "train", lambda given, out, minutes: summaries.append(train(given, out, **budget)))
    monkeypatch.setitem(sys.modules, "page", module)
    monkeypatch.chdir(tmp_path)
    exec(block, vars(module))
    assert [it["beats_base"] for it in summaries] == [True] * block.count("approx_mapi.train")
