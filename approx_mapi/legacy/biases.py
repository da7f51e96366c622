"""Before format 4, each agent of a very large, independent team added a fixed bias to each of its scores."""

import torch
from torch import Tensor

_HUGE_TEAM = 128
_LARGEST_BIAS = 0.3


def with_biases(scores: Tensor, team_size: int) -> Tensor:
    """Return `scores` [batch, agents, controls] as a policy of such a format acts on them."""
    if team_size <= _HUGE_TEAM:
        return scores
    agent, control = (torch.arange(size, dtype=torch.float64, device=scores.device) for size in scores.shape[1:])
    return scores + (_LARGEST_BIAS * (2 * (agent[:, None] * (control + 2.5).sqrt()).frac() - 1)).float()
