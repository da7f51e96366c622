"""Polyak averaging: an iterate is a running average of the policy network's weights, which reduces their noise."""

from collections.abc import Sequence

from torch import Tensor, nn

from approx_mapi.learning.vectors import as_vector, copy_into

_FIRST_ROUNDS = 10
"""These rounds are not averaged: each improves the policy so much that an average would only lag."""
_EARLY_FRACTION, _EARLY_WINDOW = 1 / 2, 6
"""The next rounds are small and noisy, so the window covers this fraction of them, up to this many rounds."""
_LATE_FRACTION = 1 / 8
"""Later, the window covers about this fraction of all rounds."""


def exchanged(parameters: Sequence[nn.Parameter], values: Tensor | None) -> Tensor:
    """Copy `values` into `parameters`, if given, and return the previous values as one vector."""
    former = as_vector(parameters)
    if values is not None:
        copy_into(parameters, values)
    return former


def add_round(average: Tensor, parameters: Sequence[nn.Parameter], earlier_rounds: int) -> None:
    """Update the running `average` in place with the current `parameters`."""
    counted = earlier_rounds - _FIRST_ROUNDS
    window = max(counted * _LATE_FRACTION, min(counted * _EARLY_FRACTION, _EARLY_WINDOW), 1)
    average.lerp_(as_vector(parameters), 1 / window)
