import json
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from approx_mapi import Simulator, exact
from approx_mapi.config.settings import Settings
from approx_mapi.features.inference import infer_schema
from approx_mapi.features.probing import probe
from approx_mapi.learning.policy import NetworkPolicy

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
EXACT_ROWS = [json.loads(line) for line in (DATA / "spiders_exact.jsonl").read_text().splitlines()]
"""Base and optimal costs from an independent solver."""

SMALL_BUDGET = {
    "network.width": 32,
    "network.value_width": 32,
    "improvement.states": 512,
    "evaluation.states": 1024,
    "fitting.policy_batch": 128,
    "fitting.value_batch": 128,
    "fitting.policy_epochs": 4,
    "fitting.value_epochs": 3,
    "scoring.episodes": 128,
    "scoring.final_episodes": 500,
}
TINY = {"problem.height": 4, "problem.width": 4, "problem.spiders": 2, "problem.flies": 1, **SMALL_BUDGET}


def flags(settings):
    return [f"--{name}={json.dumps(value)}" for name, value in settings.items()]


def instance(row):
    return {key: value for key, value in row.items() if key not in ("base", "optimal")}


def scalars(folder, tag):
    return [(event.step, event.value) for event in EventAccumulator(str(folder)).Reload().Scalars(tag)]


def same_weights(one, other):
    a, b = (torch.load(path, weights_only=True)["weights"] for path in (one, other))
    return all(torch.equal(a[network][key], b[network][key]) for network in a for key in a[network])


def random_model(seed, discount=0.9, states=6):
    """Return a model with random control counts, action masks and base policy. With discount 1, state 0 is terminal."""
    rng = np.random.default_rng(seed)
    counts = rng.integers(2, 4, size=rng.integers(2, 4)).tolist()
    transitions = rng.dirichlet(np.full(states, 0.5), size=(states, *counts))
    costs = rng.normal(size=(states, *counts))
    if discount == 1:
        transitions = 0.9 * transitions + 0.1 * np.eye(states)[0]
        transitions[0], costs[0] = np.eye(states)[0], 0
    base = rng.integers(counts, size=(states, len(counts)))
    allowed = (rng.random((states, len(counts), max(counts))) < 0.8) | (np.arange(max(counts)) == base[..., None])
    return exact.ArrayModel(transitions, costs, counts, discount, allowed=allowed, base=base)


def simulator(start, step, **members):
    """Build a `Simulator` from `start` and `step`. Unless `members` say otherwise, one agent has two controls."""
    methods = {"initial": lambda self, rng: start(), "step": lambda self, *arguments: step(*arguments)}
    return type("Made", (Simulator,), {"control_counts": (2,), "discount": 0.5, "workers": 1} | methods | members)()


TINIEST = {"iterations": 1, "quiet": True, "improvement.states": 16, "evaluation.states": 64}
TINIEST |= {"scoring.episodes": 2, "scoring.final_episodes": 2}

PLAYED = {"iterations": 2, "rounds": 12, "quiet": True, "evaluation.states": 3072, "fitting.value_epochs": 4}
PLAYED |= {"scoring.episodes": 16, "scoring.final_episodes": 100}


def slow_but(cases, *quick):
    """Return `cases` as test parameters, with all but the `quick` ones marked slow."""
    assert set(quick) <= set(cases)
    return [case if case in quick else pytest.param(case, marks=pytest.mark.slow) for case in cases]


def untrained(problem):
    sample = probe(problem)
    policy = NetworkPolicy(problem, Settings(), infer_schema(problem, sample))
    torch.nn.init.normal_(policy.value_network.output.weight)
    return policy, sample
