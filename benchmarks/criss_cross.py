"""The long-run cost of a policy on the criss-cross network, in a simulator that shares no code with `Queues`."""

from typing import Any

import numba
import numpy as np
import torch

from approx_mapi.contract.problem import Policy
from approx_mapi.problems import Queues
from approx_mapi.runtime.intervals import interval
from benchmarks.study import FRESH, Study

_LONGEST = 90
"""The policy is tabulated for queues shorter than this. A longer queue gets the control of the longest tabulated."""
_RUNS, _EVENTS = 20, 30_000_000


@numba.njit
def _mean_jobs(serves_first: np.ndarray, rates: np.ndarray, events: int, seed: int) -> float:
    np.random.seed(seed)
    first = second = third = total = 0
    bounds, last = np.cumsum(rates) / rates.sum(), _LONGEST - 1
    for _ in range(events):
        total += first + second + third
        draw, is_first = np.random.random(), serves_first[min(first, last), min(second, last), min(third, last)]
        if draw < bounds[0]:
            first += 1
        elif draw < bounds[1]:
            third += 1
        elif draw < bounds[2]:
            if is_first and first:
                first, second = first - 1, second + 1
        elif draw < bounds[3]:
            second -= second > 0
        elif not is_first and third:
            third -= 1
    return total / events


@torch.no_grad()
def long_run_cost(study: Study, problem: Queues, policy: Policy) -> dict[str, Any]:
    jobs = torch.cartesian_prod(*3 * [torch.arange(_LONGEST)])
    served = torch.cat([problem.classes[0, policy(problem.state_from(jobs=chunk))[:, 0]] for chunk in jobs.split(8192)])
    table, events = (served == 0).view(3 * [_LONGEST]).numpy(), study.episodes(_EVENTS)
    rates = np.array([problem.arrivals[0], problem.arrivals[2], *problem.services], dtype=float)
    means = torch.tensor([_mean_jobs(table, rates, events, FRESH + run) for run in range(_RUNS)])
    return {"events": _RUNS * events, "cost": float(means.mean()), "ci95": interval(means)}
