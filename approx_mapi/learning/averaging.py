"""Polyak averaging: an iterate is a running mean of the policy network's weights, in which their noise cancels."""

from collections.abc import Sequence

from torch import Tensor, nn

from approx_mapi.learning.vectors import as_vector, copy_into

_FIRST_ROUNDS = 10
"""These gain so much each that an average would only lag."""
_EARLY_SHARE, _EARLY_WINDOW = 1 / 2, 6
"""The next rounds are small and noisy, so the average covers half of them, up to this many."""
_LATE_SHARE = 1 / 8
"""Later it covers about this share of all rounds."""


def exchanged(parameters: Sequence[nn.Parameter], values: Tensor | None) -> Tensor:
    """Give the `parameters` these `values`, if any, and return those that they had."""
    former = as_vector(parameters)
    if values is not None:
        copy_into(parameters, values)
    return former


def add_round(average: Tensor, parameters: Sequence[nn.Parameter], earlier_rounds: int) -> None:
    counted = earlier_rounds - _FIRST_ROUNDS
    window = max(counted * _LATE_SHARE, min(counted * _EARLY_SHARE, _EARLY_WINDOW), 1)
    average.lerp_(as_vector(parameters), 1 / window)
