"""For `make test-lowest`: `pins` prints the lowest declared dependency versions, and `run` is a smoke test."""

import re
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).parent.parent


def pins() -> None:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = (requirement for extra in project["optional-dependencies"].values() for requirement in extra)
    for requirement in (*project["dependencies"], *extras):
        if floor := re.match(r"([\w-]+)>=([\d.]+)", requirement):
            print(f"{floor[1]}=={floor[2]}")


def run() -> None:
    """Train, resume, evaluate, render, export and solve, and exercise the Python, Gymnasium and PettingZoo adapters."""
    import approx_mapi
    from approx_mapi import exact
    from approx_mapi.gymnasium import GymSimulator
    from approx_mapi.pettingzoo import EnvSimulator, ProblemEnv
    from approx_mapi.problems import Spiders

    sys.path.append(str(ROOT))
    from examples.workshop import Workshop

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        small = {"improvement": {"states": 512}, "evaluation": {"states": 2048}, "quiet": True}
        approx_mapi.train("spiders-small", folder / "run", iterations=1, **small)
        approx_mapi.resume(folder / "run", iterations=2, quiet=True)
        policy = approx_mapi.load(folder / "run" / "last.ckpt")
        print("spiders-small:", approx_mapi.evaluate(policy.problem, {"network": policy}, 200)["network"]["cost"])
        approx_mapi.render(policy.problem, {"network": policy}, folder / "run.gif", stages=2)
        for suffix in (".pt2", ".onnx"):
            approx_mapi.export(policy, folder / f"policy{suffix}")
    exact.policy_iteration(exact.ArrayModel([[[1, 0], [0, 1]], [[0, 1], [0, 1]]], [[1, 1], [0, 0]], (2,), 0.9))
    ProblemEnv(Spiders()).reset(seed=0)
    workshop = Workshop()
    workshop.workers = 2
    for simulator in (workshop, GymSimulator("CartPole-v1"), EnvSimulator(_countdown())):
        problem = approx_mapi.Batched(simulator)
        print(
            type(simulator).__name__, approx_mapi.evaluate(problem, {"base": problem.base_policy}, 200)["base"]["cost"]
        )


def _countdown() -> type:
    from gymnasium import spaces
    from pettingzoo import ParallelEnv

    class Countdown(ParallelEnv):
        possible_agents = ("clock",)

        def action_space(self, agent):
            return spaces.Discrete(2)

        observation_space = action_space

        def reset(self, seed=None, options=None):
            self.agents, self.left = ["clock"], 3
            return {"clock": 0}, {}

        def step(self, actions):
            self.left -= 1
            self.agents = self.agents if self.left else []
            return {"clock": 0}, {"clock": actions["clock"]}, {"clock": not self.left}, {"clock": False}, {}

    return Countdown


if __name__ == "__main__":
    {"pins": pins, "run": run}[sys.argv[1]]()
