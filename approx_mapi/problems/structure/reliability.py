"""The probability that too many of a system's independent components have failed."""

import torch
from torch import Tensor
from torch.nn.functional import pad, threshold

_NEGLIGIBLE = 1e-18
"""Smaller probabilities count as zero, because their products would be subnormal numbers, which are very slow."""


def failure_chance(failed: Tensor, spare: int) -> Tensor:
    """Return the probability [batch] of more than `spare` failures, given each component's [batch, components].

    Groups of components are merged in pairs, by convolving the distributions of their failure counts. The merging
    involves no subtraction, so tiny probabilities stay accurate in float32.
    """
    failed = failed.T.contiguous()
    counts = torch.stack([1 - failed, failed])  # [failures, groups, batch]; index spare + 1 means that many or more
    while counts.shape[1] > 1:
        counts = threshold(counts, _NEGLIGIBLE, 0)
        terms, half = len(counts), counts.shape[1] // 2
        one, other, odd = counts[:, :half], counts[:, half : 2 * half], counts[:, 2 * half :]
        counts = pad(torch.cat([one[0] * other, odd], 1), (0, 0, 0, 0, 0, terms - 1))
        for failures in range(1, terms):
            counts[failures : failures + terms, :half].addcmul_(one[failures], other)
        if len(counts) > spare + 2:
            counts[spare + 1] = counts[spare + 1 :].sum(0)
            counts = counts[: spare + 2]
    return counts[spare + 1, 0] / counts[:, 0].sum(0)
