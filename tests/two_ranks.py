"""A script for test_runs.py: train on two processes, and save each rank's final weights and sampled states."""

import sys
from pathlib import Path

import torch

import approx_mapi
from tests.support import TINY

folder = Path(sys.argv[1])


def save(iteration):
    saved = {"weights": iteration.policy.weights(), "spiders": iteration.dataset.states.spiders}
    torch.save(saved, folder / f"rank{torch.distributed.get_rank()}.pt")


approx_mapi.train("spiders", folder / "run", iterations=4, devices=2, device="cpu", on_iteration=save, **TINY)
