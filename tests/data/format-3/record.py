"""Makes the runs beside this file, and notes what their policies give. It needs a release that writes format 3.

The runs stand for files that users hold, so they are never made anew with a later release.
"""

import dataclasses
import json
import random
import runpy
import shutil
from pathlib import Path

import gymnasium
import numpy as np
import torch

import approx_mapi

HERE = Path(__file__).parent
# An imported class would have the path of its file stored with the run.
FORMER = runpy.run_path(str(HERE / "problems.py"))
INPUTS = 12
ENVIRONMENTS = {
    "gymnasium": lambda: gymnasium.make("CartPole-v1"),
    "gymnasium-real": lambda: gymnasium.make("Pendulum-v1"),
    "pettingzoo": FORMER["spread"],
    "pettingzoo-unlike": FORMER["speaker_listener"],
}
SETTINGS = {
    "iterations": 8,
    "workers": 1,
    "precision": "fp32",
    "quiet": True,
    "network": {"width": 8, "value_width": 8, "depth": 2},
    "improvement": {"states": 64},
    "evaluation": {"states": 512},
    "fitting": {"policy_batch": 16, "value_batch": 32, "policy_epochs": 4, "value_epochs": 4},
    "scoring": {"episodes": 4, "final_episodes": 4},
}


def of_environment(policy, env):
    if isinstance(env, gymnasium.Env):  # its starts are too much alike to call for different actions
        observations = np.float32(np.random.default_rng(0).uniform(-1, 1, (INPUTS, *env.observation_space.shape)))
    else:
        observations = [env.reset(seed=seed)[0] for seed in range(INPUTS)]
    return {
        "inputs": observations,
        "controls": [policy.action(observation) for observation in observations],
        "values": [policy.value(policy.problem._observed(observation)).item() for observation in observations],
    }


def of_objects(policy):
    random.seed(0)
    clinic, wards = FORMER["Clinic"](), []
    for stages in range(INPUTS):
        ward = clinic.initial(None)
        for _ in range(stages):
            ward, _ = clinic.step(ward, [random.randrange(3), random.randrange(3)], None)
        wards.append(ward)
    return {
        "inputs": [dataclasses.asdict(ward) for ward in wards],
        "controls": [policy.decide(ward) for ward in wards],
        "values": policy.value(policy.problem.state_from(values=wards)),
    }


def of_tensors(policy):
    torch.manual_seed(0)
    state = policy.problem.initial(INPUTS)
    return {"inputs": state._asdict(), "controls": policy.act(state), "values": policy.value(state)}


def main():
    expected = {}
    for name, make_problem in FORMER["PROBLEMS"].items():
        folder = HERE / name
        shutil.rmtree(folder, ignore_errors=True)
        approx_mapi.train(make_problem(), folder, **SETTINGS)
        for file in (*folder.glob("events.*"), *folder.glob(".lock")):
            file.unlink()
        policy = approx_mapi.load(folder / "last.ckpt", problem=make_problem())
        if name in ENVIRONMENTS:
            expected[name] = of_environment(policy, ENVIRONMENTS[name]())
        else:
            expected[name] = of_objects(policy) if name == "objects" else of_tensors(policy)
    text = json.dumps(expected, default=lambda array: np.asarray(array).tolist())
    (HERE / "expected.json").write_text(text + "\n")


if __name__ == "__main__":
    main()
