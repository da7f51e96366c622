"""Format-3 runs of each problem interface and objective must still give their recorded outputs and resume."""

import json
import runpy
import shutil

import numpy as np
import pytest
import torch

import approx_mapi
from tests.support import DATA, slow_but

FORMAT_3 = DATA / "format-3"
FORMER = runpy.run_path(str(FORMAT_3 / "problems.py"))
PROBLEMS = FORMER["PROBLEMS"]
EXPECTED = json.loads((FORMAT_3 / "expected.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore:the problem has no base_policy")


def as_observation(stored):
    if isinstance(stored, dict):
        return {agent: np.float32(numbers) for agent, numbers in stored.items()}
    return np.float32(stored)


def as_ward(stored):
    doctors = [FORMER["Doctor"](**doctor) for doctor in stored["doctors"]]
    return FORMER["Ward"](doctors, [FORMER["Patient"](**patient) for patient in stored["waiting"]])


def value_of_observation(policy, observation):
    """Return an observation's value. This uses a private method, because no public one takes an observation."""
    return policy.value(policy.problem._observed(observation)).item()


def outputs(name, checkpoint):
    """Return a checkpoint's controls and values on the stored inputs, as plain data."""
    problem, inputs = PROBLEMS[name](), EXPECTED[name]["inputs"]
    policy = approx_mapi.load(checkpoint, problem=problem)
    if isinstance(problem, approx_mapi.Environment):
        observations = [as_observation(stored) for stored in inputs]
        controls = [policy.action(observation) for observation in observations]
        values = [value_of_observation(policy, observation) for observation in observations]
    elif isinstance(problem, approx_mapi.Simulator):
        wards = [as_ward(stored) for stored in inputs]
        controls = [policy.decide(ward) for ward in wards]
        values = policy.value(policy.problem.state_from(values=wards))
    else:
        state = policy.problem.state_from(**inputs)
        controls, values = policy.act(state), policy.value(state)
    found = {"controls": controls, "values": values}
    return json.loads(json.dumps(found, default=lambda array: array.tolist()))


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_checkpoint_gives_what_it_always_gave(name):
    checkpoint = FORMAT_3 / name / "last.ckpt"
    assert torch.load(checkpoint, weights_only=True)["format"] == 3
    found = outputs(name, checkpoint)
    torch.testing.assert_close(found["controls"], EXPECTED[name]["controls"], rtol=0, atol=1e-3)
    # Under a long-run average, values differ little relative to their magnitude, so the relative tolerance is tight.
    torch.testing.assert_close(found["values"], EXPECTED[name]["values"], rtol=2e-5, atol=1e-3)


@pytest.mark.parametrize("name", slow_but(PROBLEMS, "shared-cost"))
def test_a_run_resumes_from_its_weights(name, tmp_path):
    folder = shutil.copytree(FORMAT_3 / name, tmp_path / "run")
    iterations = json.loads((folder / "summary.json").read_text())["iterations"]
    numbers = []
    summary = approx_mapi.resume(
        folder,
        problem=PROBLEMS[name](),
        iterations=iterations + 1,
        on_iteration=lambda iteration: numbers.append(iteration.number),
        quiet=True,
    )
    assert (summary["iterations"], numbers) == (iterations + 1, [iterations + 1])
    before, after = EXPECTED[name]["values"], outputs(name, folder / "last.ckpt")["values"]
    assert after != before
    assert np.corrcoef(before, after)[0, 1] > 0.5  # reinitialised networks would not correlate


def test_a_huge_team_keeps_the_biases_that_it_was_trained_with():
    policy = approx_mapi.load(FORMAT_3 / "crowd.ckpt")
    policy.is_base, network = False, policy.policy_network
    torch.nn.init.zeros_(network.output.weight)
    for lead, expected in json.loads((FORMAT_3 / "crowd.json").read_text()).items():
        network.output.bias.data = torch.tensor([0, float(network.base_lead.detach()) + float(lead), -9])
        assert "".join(map(str, policy.act(policy.problem.initial(1))[0].tolist())) == expected
