"""The arithmetic of the suite: intervals, and shares of the way from a start to a reference."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit


class Estimate(NamedTuple):
    mean: float
    ci95: float
    """Half of the 95% interval."""


def estimate(scores: Sequence[float] | np.ndarray) -> Estimate:
    """The mean of independent scores, with Student's interval."""
    count = len(scores)
    standard_error = np.std(scores, ddof=1) / np.sqrt(count)
    return Estimate(float(np.mean(scores)), float(stdtrit(count - 1, 0.975) * standard_error))


def share(score: Estimate, start: float, reference: float) -> Estimate:
    """0 at the start and 1 at the reference, for costs and returns alike. The interval takes those two as exact."""
    way = reference - start
    return Estimate((score.mean - start) / way, score.ci95 / abs(way))
