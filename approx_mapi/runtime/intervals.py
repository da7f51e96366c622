"""Confidence intervals of means, by Student's t."""

import math

from torch import Tensor


def half_width(deviation: float, count: int, level: float = 0.95) -> float:
    """Return the confidence half-width for the mean of `count` independent samples with standard `deviation`."""
    from scipy.special import stdtrit  # slow to import, and most of the package does not need it

    return float(stdtrit(count - 1, (1 + level) / 2)) * deviation / math.sqrt(count) if count > 1 else math.inf


def interval(samples: Tensor, level: float = 0.95) -> float:
    """Return the half-width of the confidence interval for the mean of independent `samples` [count]."""
    return half_width(float(samples.double().std()) if len(samples) > 1 else 0.0, len(samples), level)
