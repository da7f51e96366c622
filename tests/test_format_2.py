"""Format-2 runs, one for each kind of derived feature, must still give their recorded outputs and resume."""

import json
import runpy
import shutil

import pytest
import torch

import approx_mapi
from approx_mapi import Dataset
from approx_mapi.problems import Structure
from examples.drones import Drones
from examples.linear_quadratic import Rooms
from examples.patrol import Patrol
from examples.wildfire import Wildfire
from examples.workshop import Bicycle, Fault, Mechanic, Shop, Workshop
from tests.support import DATA, slow_but

FORMAT_2 = DATA / "format-2"
PROBLEMS = {
    "drones": Drones,
    "patrol": Patrol,
    "rooms": Rooms,
    "structure": lambda: Structure(campaign=True),
    "wildfire": Wildfire,
    "workshop": Workshop,
}
SHOP = Shop([Mechanic(Fault.TYRE), Mechanic(Fault.GEARS, 2), Mechanic(Fault.BRAKES)], [Bicycle(Fault.GEARS, 3)])


def outputs(policy, fields):
    state = policy.problem.state_from(**fields or {"values": [SHOP]})
    scores = policy.policy_network.scores(policy.policy_inputs(state)).detach()
    return {"controls": policy.act(state), "scores": scores, "values": policy.value(state)}


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_checkpoint_gives_what_it_always_gave(name):
    expected = torch.load(FORMAT_2 / "expected.pt", weights_only=True)[name]
    policy = approx_mapi.load(FORMAT_2 / name / "last.ckpt", problem=PROBLEMS[name]())
    torch.testing.assert_close(outputs(policy, expected.pop("state")), expected, rtol=1e-3, atol=1e-3)


def assert_trained_on(stored, resumed):
    """Training changes the weights, but leaves them correlated with the stored ones. New weights would not be."""
    for network in ("policy_network", "value_network"):
        layers = [
            torch.cat([weight.flatten() for weight in getattr(policy, network).parameters() if weight.dim() == 2])
            for policy in (stored, resumed)
        ]
        assert 0.5 < torch.stack(layers).corrcoef()[0, 1] < 1 - 1e-6


def test_a_run_resumes(tmp_path):
    folder = shutil.copytree(FORMAT_2 / "drones", tmp_path / "run")
    assert len(Dataset.load(folder / "dataset.pt")) == 16
    stored = approx_mapi.load(folder / "last.ckpt", problem=Drones())
    assert approx_mapi.resume(folder, problem=Drones(), iterations=3, quiet=True)["iterations"] == 3
    resumed = approx_mapi.load(folder / "last.ckpt", problem=Drones())
    assert resumed.settings.fitting.weight_decay == 0  # the setting that the run started with
    assert_trained_on(stored, resumed)


OWN = DATA / "format-2-own"
FORMER = runpy.run_path(str(OWN / "problems.py"))


@pytest.mark.filterwarnings("ignore:the problem has no base_policy")
@pytest.mark.parametrize("name", FORMER["PROBLEMS"])
def test_a_users_run_acts_as_it_did(name):
    expected = json.loads((OWN / "expected.json").read_text())[name]
    found = FORMER["outputs"](name, approx_mapi.load(OWN / name / "last.ckpt", problem=FORMER["PROBLEMS"][name]()))
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-3)


@pytest.mark.filterwarnings("ignore:the problem has no base_policy")
@pytest.mark.parametrize("name", slow_but(FORMER["PROBLEMS"], "cartpole"))
def test_a_users_run_resumes(name, tmp_path):
    folder, make = shutil.copytree(OWN / name, tmp_path / "run"), FORMER["PROBLEMS"][name]
    stored = approx_mapi.load(folder / "last.ckpt", problem=make())
    if not (folder / "best.ckpt").exists():
        shutil.copy(folder / "last.ckpt", folder / "best.ckpt")
    assert approx_mapi.resume(folder, problem=make(), iterations=3, quiet=True)["iterations"] == 3
    assert_trained_on(stored, approx_mapi.load(folder / "last.ckpt", problem=make()))
