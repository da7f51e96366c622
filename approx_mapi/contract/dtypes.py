"""The engine computes in float32, while a problem's own methods see the user's default dtype."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any

import torch
from torch import Tensor

from approx_mapi.contract.problem import Problem
from approx_mapi.runtime.copies import altered, subclass

_USERS_METHODS = (
    *("initial", "step", "terminal", "terminal_cost", "allowed", "feasible", "base_policy", "base_control"),
    *("things", "features", "value_features", "agent_order", "enumeration", "validate", "draw"),
)


@contextmanager
def standard_torch() -> Iterator[torch.dtype]:
    """Gradients on and float32 as the default, whatever the caller has set. Gives the caller's default dtype."""
    with torch.inference_mode(False), torch.enable_grad(), _default_dtype(torch.float32) as callers:
        yield callers


def running_in(dtype: torch.dtype, problem: Problem) -> Problem:
    """`problem`, whose own methods go on seeing `dtype` as the default inside `standard_torch`."""
    if dtype == torch.float32:
        return problem

    def restoring(method: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(method)
        def call(self: Problem, *arguments: Any) -> Any:
            typed = (it.to(dtype) if isinstance(it, Tensor) and it.is_floating_point() else it for it in arguments)
            with _default_dtype(dtype):
                return method(self, *typed)

        return call

    kind, copy = type(problem), altered(problem)
    own = {name: restoring(it) for name in _USERS_METHODS if (it := getattr(kind, name)) is not getattr(Problem, name)}
    object.__setattr__(copy, "__class__", subclass(kind, own))
    return copy


@contextmanager
def _default_dtype(dtype: torch.dtype) -> Iterator[torch.dtype]:
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield before
    finally:
        torch.set_default_dtype(before)
