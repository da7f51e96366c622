import io
import json
import pickle
import zipfile

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import approx_mapi
from approx_mapi import MapiError
from tests.support import DATA, ROOT

FORMAT_1 = DATA / "format-1"


def rewritten(path, change):
    content = torch.load(FORMAT_1 / "best.ckpt", weights_only=True)
    change(content)
    torch.save(content, path)
    return path


@pytest.mark.parametrize("convert", [list, np.array, torch.tensor])
def test_a_format_1_checkpoint_gives_the_controls_it_always_gave(convert):
    policy, expected = approx_mapi.load(FORMAT_1 / "best.ckpt"), json.loads((FORMAT_1 / "controls.json").read_text())
    state = policy.problem.state_from(**{name: convert(field) for name, field in expected["state"].items()})
    assert policy.act(state).tolist() == expected["controls"]


def test_a_format_1_run_resumes(tmp_path):
    for name in ("best.ckpt", "last.ckpt", "config.yaml"):
        (tmp_path / name).write_bytes((FORMAT_1 / name).read_bytes())
    summary = approx_mapi.resume(tmp_path, iterations=7, quiet=True)
    assert (summary["iterations"], summary["beats_base"]) == (7, True)


@pytest.mark.parametrize(("name", "episodes", "cost"), [("foraging", 500, -0.9742), ("repair", 100, 2420.3)])
def test_format_1_checkpoints_of_the_other_built_ins_cost_what_they_did(name, episodes, cost):
    policy = approx_mapi.load(FORMAT_1 / f"{name}.ckpt")
    result = approx_mapi.evaluate(policy.problem, {"network": policy}, episodes, seed=77)["network"]
    assert result["cost"] == pytest.approx(cost, abs=1.5 * result["ci95"])
    assert result["ci95"] < 0.05 * abs(cost)


@pytest.mark.parametrize(
    "name",
    [
        "spiders",
        "spiders-small",
        "spiders-large",
        "foraging",
        "repair",
        "structure",
        pytest.param("queues", marks=pytest.mark.slow),
    ],
)
def test_shipped_checkpoints_cost_what_is_stated(name):
    row = next(
        line for line in (ROOT / "checkpoints" / "README.md").read_text().splitlines() if f"| `{name}.ckpt`" in line
    )
    cost, ci95 = map(float, row.split("|")[-2].split("±"))
    policy = approx_mapi.load(ROOT / "checkpoints" / f"{name}.ckpt")
    episodes = {"repair": 200, "foraging": 1500, "spiders-large": 1500, "structure": 3000, "queues": 32}.get(
        name, 15_000
    )
    result = approx_mapi.evaluate(policy.problem, {"network": policy}, episodes, seed=77)["network"]
    assert result["cost"] == pytest.approx(cost, abs=1.5 * result["ci95"] + ci95)
    assert result["truncated"] == 0


def test_act_refuses_a_state_that_was_tampered_with():
    policy = approx_mapi.load(FORMAT_1 / "best.ckpt")
    state = policy.problem.initial(3)
    with pytest.raises(MapiError, match=r"spiders: .*off the"):
        policy.act(state._replace(spiders=state.spiders + 50))
    with pytest.raises(MapiError, match="state_from"):
        policy.act(torch.zeros(3))


def test_each_kind_of_bad_file_is_named(tmp_path):
    good, path = (FORMAT_1 / "best.ckpt").read_bytes(), tmp_path / "bad.ckpt"
    middle, foreign, plain_zip = len(good) // 2, io.BytesIO(), io.BytesIO()
    torch.save({"state_dict": {}}, foreign)
    with zipfile.ZipFile(plain_zip, "w") as archive:
        archive.writestr("notes.txt", "hello")
    for data, cause in (
        (b"", "is empty"),
        (good[:middle], "cut short"),
        (good[:-1], "cut short"),
        (good[:middle] + bytes(64) + good[middle + 64 :], "damaged"),
        (b"height: 3", "foreign"),
        (pickle.dumps({}), "foreign"),
        (foreign.getvalue(), "foreign"),
        (plain_zip.getvalue(), "foreign"),
    ):
        path.write_bytes(data)
        with pytest.raises(MapiError, match=cause):
            approx_mapi.load(path)
    with pytest.raises(MapiError, match="newer format 5"):
        approx_mapi.load(rewritten(path, lambda content: content.update(format=5)))
    with pytest.raises(MapiError, match="damaged"):
        approx_mapi.load(rewritten(path, lambda content: content.pop("weights")))


def test_opening_runs_no_code_unless_trusted(tmp_path):
    marker, source = tmp_path / "ran", tmp_path / "mine.py"

    class Payload:
        def __reduce__(self):
            return open, (str(marker), "w")

    source.write_text(f"open({str(marker)!r}, 'w').close()\nfrom approx_mapi.problems import Spiders\n")
    with pytest.raises(MapiError, match="not safe"):
        approx_mapi.load(rewritten(tmp_path / "a.ckpt", lambda content: content.update(progress=Payload())))
    named = rewritten(
        tmp_path / "b.ckpt", lambda content: content["settings"]["problem"].update(name=f"{source}:Spiders")
    )
    with pytest.raises(MapiError, match="trust"):
        approx_mapi.load(named)
    assert not marker.exists()
    approx_mapi.load(named, trust=True)
    assert marker.exists()


@given(st.lists(st.tuples(st.integers(-4000, 4000), st.integers(0, 255)), min_size=1, max_size=3))
def test_a_damaged_checkpoint_gives_our_error_or_the_true_weights(tmp_path_factory, changes):
    data, path = bytearray((FORMAT_1 / "best.ckpt").read_bytes()), tmp_path_factory.getbasetemp() / "fuzzed.ckpt"
    for place, byte in changes:
        data[place] = byte
    path.write_bytes(data)
    try:
        weights = approx_mapi.load(path).weights()
    except MapiError as error:
        assert str(path) in str(error)
    else:
        torch.testing.assert_close(weights, approx_mapi.load(FORMAT_1 / "best.ckpt").weights(), rtol=0, atol=0)
