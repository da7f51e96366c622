"""Choose the device, the precision and the compiler by what the machine has."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, wraps
from typing import Any

import torch
from torch import Tensor

from approx_mapi.core import noise
from approx_mapi.core.copies import altered, notes, subclass
from approx_mapi.core.problem import Problem
from approx_mapi.core.simulation import simulate, start_states
from approx_mapi.core.states import State, batch_size
from approx_mapi.errors import MapiError, describe

_TYPICAL_BATCH = 4099
"""The compiler decides on threads from the first batch that it sees."""
_OPTIONS: dict[str, Any] = {"cpp.simdlen": 1, "assert_indirect_indexing": False}
"""Simulators are full of table lookups, which explicit vector code and bounds checks make twice as slow."""
_USERS_METHODS = (
    *("initial", "step", "terminal", "terminal_cost", "allowed", "feasible", "base_policy", "base_control"),
    *("things", "features", "value_features", "agent_order", "enumeration", "validate", "draw"),
)


def resolve_device(name: str) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    if name.startswith("mps"):
        raise MapiError("device: Apple's mps has no float64, in which the engine sums costs; use cpu")
    device = torch.device(name)
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise MapiError(f"device: {name} was asked for, but torch sees {torch.cuda.device_count()} CUDA devices")
    return device


def has_fast_bf16(device: torch.device) -> bool:
    """Emulated bf16 is slower than fp32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    features: Any = getattr(torch.cpu, "get_capabilities", dict)()
    return bool(features.get("avx512_bf16") or features.get("amx_bf16"))


def memory_bytes(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else float("inf")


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


def compiled(problem: Problem) -> Problem:
    """A copy whose base-policy stages and value features run through `torch.compile`.

    If that fails, as it does without a C++ compiler, this warns and returns `problem`.
    """
    try:  # this also guards the compiler's private options and functions, which may change
        fast = altered(problem, value_features=_for_any_batch(problem.value_features))
        notes(fast).compiler = _for_any_batch
        with noise.seeded("compile"):
            state = start_states(fast, _TYPICAL_BATCH)
            simulate(fast, fast.base_policy, state, noise.new_keys(_TYPICAL_BATCH, fast.device), 1)
    except Exception as error:  # the compiler's failures have no common type
        warnings.warn(f"compile: running without torch.compile, which failed with {describe(error)}", stacklevel=2)
        return problem
    return fast


@cache
def _for_any_batch(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function(state, *vectors, **constants)` once for all batches.

    Only the batch axis is symbolic, and it is always stored last, so that the code vectorises over it.
    """

    @torch.compile(dynamic=False, options=_OPTIONS)
    def fast(record: Any, fields: list[Tensor], vectors: list[Tensor], constants: dict[str, Any]) -> Any:
        return function(record(*(field.transpose(0, -1) for field in fields)), *vectors, **constants)

    def prepared(tensor: Tensor) -> Tensor:
        tensor = tensor.transpose(0, -1).contiguous().detach()
        torch._dynamo.maybe_mark_dynamic(tensor, tensor.dim() - 1)
        return tensor

    def call(state: State, *vectors: Tensor, **constants: Any) -> Any:
        if batch_size(state) < 2:  # these would each be compiled as a special case
            return function(state, *vectors, **constants)
        return fast(type(state), list(map(prepared, state)), list(map(prepared, vectors)), constants)

    return call
