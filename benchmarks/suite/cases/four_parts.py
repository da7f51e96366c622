"""A 2-out-of-4 system of heterogeneous parts, on its belief state. The parameters are from prateekbhustali/imprl."""

from typing import NamedTuple

import torch
from torch import Tensor

from approx_mapi import Problem

DECAY = ((0.18, 0.13), (0.28, 0.22), (0.21, 0.15), (0.28, 0.22))
"""For each part, the probabilities of going from sound to damaged, and from damaged to failed."""
ACCURACY, RELIABILITY = (0.8, 0.85, 0.9, 0.9), (0.95, 0.9, 0.98, 1.0)
REPAIR_COSTS, INSPECTION_COSTS = torch.tensor([50.0, 30, 80, 90]), torch.tensor([5.0, 3, 8, 4])
VISIT_COST, FAILURE_COST = 4, 750

AGEING = torch.tensor([[[1 - harm, harm, 0], [0, 1 - fail, fail], [0, 0, 1]] for harm, fail in DECAY])
REPAIR = torch.tensor([[[1, 0, 0], [works, 1 - works, 0], [works, 0, 1 - works]] for works in RELIABILITY])
SIGNS = torch.tensor(
    [
        [[right, 1 - right, 0], [(1 - right) / 2, right, (1 - right) / 2], [0, 1 - works, works]]
        for right, works in zip(ACCURACY, RELIABILITY, strict=True)
    ]
)


class Parts(NamedTuple):
    beliefs: Tensor  # [batch, 4, 3]: sound, damaged, failed
    seen: Tensor  # [batch, 4]: what the last inspection showed, or -1
    stage: Tensor


def through(beliefs: Tensor, tables: Tensor) -> Tensor:
    return torch.einsum("bpi,pij->bpj", beliefs, tables)


def chance_of_failure(failed: Tensor) -> Tensor:
    """Return the probability [batch] that at most one part works, given the failure probabilities [batch, 4]."""
    one_works = torch.where(torch.eye(4, dtype=torch.bool), 1 - failed[:, None], failed[:, None]).prod(2).sum(1)
    return failed.prod(1) + one_works


class FourParts(Problem):
    """Control 0 waits, 1 repairs and 2 inspects."""

    control_counts, noise_size, discount, horizon = (3,) * 4, 4, 0.8, 20

    def initial(self, batch: int) -> Parts:
        beliefs = torch.tensor([0.6, 0.4, 0]).repeat(batch, 4, 1)
        return Parts(beliefs, torch.full((batch, 4), -1), torch.zeros(batch, dtype=torch.long))

    def step(self, state: Parts, controls: Tensor, noise: Tensor) -> tuple[Parts, Tensor]:
        repairs, inspects = controls == 1, controls == 2
        cost = repairs.float() @ REPAIR_COSTS + inspects.float() @ INSPECTION_COSTS
        cost = cost + VISIT_COST * (controls > 0).any(1) + FAILURE_COST * chance_of_failure(state.beliefs[..., 2])

        beliefs = through(torch.where(repairs[..., None], through(state.beliefs, REPAIR), state.beliefs), AGEING)
        sign = (noise[..., None] >= through(beliefs, SIGNS).cumsum(2)[..., :2]).sum(2)
        joint = beliefs * SIGNS[torch.arange(4), :, sign]
        beliefs = torch.where(inspects[..., None], joint / joint.sum(2, keepdim=True).clamp(min=1e-20), beliefs)
        return Parts(beliefs, torch.where(inspects, sign, -1), state.stage + 1), cost

    def base_policy(self, state: Parts) -> Tensor:
        """Repair what was seen to have failed, and inspect the two parts likeliest to have failed."""
        order = state.beliefs[..., 2].argsort(dim=1, descending=True, stable=True)
        worst = torch.zeros_like(state.seen).scatter(1, order[:, :2], 1)
        return torch.where(state.seen >= 2, 1, 2 * worst * (state.stage > 0)[:, None])
