"""Run by test_runs.py: trains on two processes, each of which saves what it ended with."""

import sys
from pathlib import Path

import torch

import approx_mapi
from tests.support import TINY

folder = Path(sys.argv[1])


def save(iteration):
    held = {"weights": iteration.policy.weights(), "spiders": iteration.dataset.states.spiders}
    torch.save(held, folder / f"rank{torch.distributed.get_rank()}.pt")


approx_mapi.train("spiders", folder / "run", iterations=4, devices=2, device="cpu", on_iteration=save, **TINY)
