"""The code in docs/simulators.md and docs/real-size.md runs as written, apart from a smaller training budget."""

import re
import sys
from types import ModuleType

import pytest

import approx_mapi
from tests.support import ROOT, slow_but

TEXT = "".join((ROOT / "docs" / page).read_text() for page in ("simulators.md", "real-size.md"))
BLOCKS = re.findall(r"```python\n(.*?)```", TEXT, re.S)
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
BUDGETS |= {"numpy": BRIEFLY, "problem_env": {}, "options": BRIEFLY, "memory": PLAYED}


@pytest.mark.filterwarnings("ignore:the problem has no base_policy")
@pytest.mark.parametrize("name", slow_but(BUDGETS, "gymnasium", "numpy", "problem_env"))
def test_the_code_runs_and_beats_its_base_policy(name, tmp_path, monkeypatch):
    if name == "jax":
        pytest.importorskip("gymnax")
    block, budget = dict(zip(BUDGETS, BLOCKS, strict=True))[name], BUDGETS[name]
    train, module, summaries = approx_mapi.train, ModuleType("page"), []
    monkeypatch.setattr(
        approx_mapi, "train", lambda *given, minutes, **more: summaries.append(train(*given, **budget | more))
    )
    monkeypatch.setitem(sys.modules, "page", module)
    monkeypatch.chdir(tmp_path)
    exec(block, vars(module))
    if name == "problem_env":
        assert len(module.observations) == 3 and module.pixels.ndim == 3
    assert [summary["beats_base"] for summary in summaries] == [True] * block.count("approx_mapi.train")
