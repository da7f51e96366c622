"""The code of docs/simulators.md runs as it is written, but for the length of its training."""

import re
import sys
from pathlib import Path
from types import ModuleType

import pytest

import approx_mapi

BLOCKS = re.findall(r"```python\n(.*?)```", (Path(__file__).parent.parent / "docs/simulators.md").read_text(), re.S)
BRIEFLY = {
    "iterations": 1,
    "quiet": True,
    "network": {"width": 16, "value_width": 16, "depth": 2},
    "improvement": {"states": 16, "samples": 1},
    "evaluation": {"states": 64},
    "scoring": {"episodes": 4, "final_episodes": 4},
}


@pytest.mark.filterwarnings("ignore:the problem has no base_policy")
@pytest.mark.parametrize("block", BLOCKS, ids=["python", "numpy", "gymnasium", "pettingzoo", "problem_env"])
def test_the_code_runs(block, tmp_path, monkeypatch):
    train, module = approx_mapi.train, ModuleType("page")
    monkeypatch.setattr(approx_mapi, "train", lambda problem, out, minutes: train(problem, out, **BRIEFLY))
    monkeypatch.setitem(sys.modules, "page", module)
    monkeypatch.chdir(tmp_path)
    exec(block, vars(module))
    assert len(list(tmp_path.glob("runs/*/best.ckpt"))) == block.count("approx_mapi.train")
