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
    """Enable gradients and make float32 the default dtype, whatever the caller set. Yield the caller's dtype."""
    with torch.inference_mode(False), torch.enable_grad(), _default_dtype(torch.float32) as caller_dtype:
        yield caller_dtype


def running_in(dtype: torch.dtype, problem: Problem) -> Problem:
    """Return a version of `problem` whose own methods see `dtype` as the default, even inside `standard_torch`."""
    if dtype == torch.float32:
        return problem

    def restoring(method: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(method)
        def call(self: Problem, *arguments: Any) -> Any:
            typed = (
                argument.to(dtype) if isinstance(argument, Tensor) and argument.is_floating_point() else argument
                for argument in arguments
            )
            with _default_dtype(dtype):
                return method(self, *typed)

        return call

    kind, copy = type(problem), altered(problem)
    own = {
        name: restoring(override)
        for name in _USERS_METHODS
        if (override := getattr(kind, name)) is not getattr(Problem, name)
    }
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
