"""Rendered GIFs, reports and exported policies."""

import csv
import json
import shutil
import subprocess
import sys

import numpy as np
import onnxruntime
import pytest
import torch
from PIL import Image, ImageSequence

import approx_mapi
from approx_mapi.contract.states import take
from approx_mapi.learning.episodes import sample
from approx_mapi.learning.parallel_episodes import episodes_at, walk
from approx_mapi.problems import Foraging, Repair, Spiders
from tests.support import ROOT

STANDALONE = """
import sys, torch
sys.modules["approx_mapi"] = None
program, fields = torch.export.load(sys.argv[1]).module(), torch.load(sys.argv[2])
torch.save([program(*(field[:size] for field in fields)) for size in (10_000, 1)], sys.argv[2])
"""


@pytest.mark.slow
@pytest.mark.parametrize("name", ["spiders", "foraging", "repair"])
def test_exported_policies_give_the_same_controls(name, cli, tmp_path):
    checkpoint = ROOT / "checkpoints" / f"{name}.ckpt"
    policy = approx_mapi.load(checkpoint)
    parallel = episodes_at(sample(policy.problem, policy.problem.base_policy, 500, 50, 20_000), 20_000)
    visited = walk(policy.problem, policy.problem.base_policy, parallel, 0.3, 0.04)[0].states
    state = take(visited, torch.randperm(len(visited[0]))[:10_000])
    expected = policy.act(state)
    assert len(expected) == 10_000

    cli("export", checkpoint, "--out", tmp_path / "policy.pt2")
    torch.save(list(state), tmp_path / "data.pt")
    subprocess.run([sys.executable, "-c", STANDALONE, tmp_path / "policy.pt2", tmp_path / "data.pt"], check=True)
    many, one = torch.load(tmp_path / "data.pt")
    assert torch.equal(many, expected)
    assert torch.equal(one, expected[:1])

    cli("export", checkpoint, "--out", tmp_path / "policy.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "policy.onnx")
    inputs = {
        key: (field.long() if field.dtype == torch.int32 else field).numpy() for key, field in state._asdict().items()
    }
    assert np.array_equal(session.run(None, inputs)[0], expected)


@pytest.mark.parametrize("problem", [Spiders(), Foraging(), Repair(edges=[(0, 1), (1, 2), (2, 0), (2, 3)])], ids=type)
def test_both_halves_of_a_gif_meet_the_same_start_and_noise(problem, tmp_path, monkeypatch):
    drawn, draw = [], type(problem).draw
    monkeypatch.setattr(type(problem), "draw", lambda self, state, axes: drawn.append(state) or draw(self, state, axes))
    approx_mapi.render(problem, {"$a^$": problem.base_policy, "b": problem.base_policy}, tmp_path / "a.gif", stages=3)
    with Image.open(tmp_path / "a.gif") as gif:
        frames = [np.array(frame.convert("L"), dtype=int)[40:] for frame in ImageSequence.Iterator(gif)]
    ink = [[(half < 245).sum() for half in np.split(frame, 2, axis=1)] for frame in frames]
    assert len(frames) == 4 and len(drawn) == 8
    torch.testing.assert_close(drawn[0::2], drawn[1::2])
    assert all(left == pytest.approx(right, rel=0.1) and left > 0 for left, right in ink)
    assert not np.array_equal(frames[0], frames[-1])


def test_a_policy_differs_from_itself_by_exactly_nothing():
    problem = Spiders()
    again = approx_mapi.evaluate(problem, {"base": problem.base_policy, "again": problem.base_policy}, 100)["again"]
    assert again["difference"] == again["difference_ci95"] == 0 < again["ci95"]


def test_a_report_holds_the_final_costs_and_keeps_names_as_text(run, cli, tmp_path):
    folders = [shutil.copytree(run, tmp_path / name) for name in ("=1+1", "$\\oops$, café")]
    (folders[1] / "summary.json").unlink()
    cli("report", *folders, "--out", tmp_path / "report")
    rows = list(csv.DictReader((tmp_path / "report.csv").read_text("utf-8-sig").splitlines()))
    assert [row["run"] for row in rows] == ["'=1+1", "$\\oops$, café"]
    cost = json.loads((run / "summary.json").read_text())["policies"]["network"]["cost"]
    assert [row["cost"] for row in rows] == [str(cost), ""]
    with Image.open(tmp_path / "report.png") as picture:
        assert picture.format == "PNG"
