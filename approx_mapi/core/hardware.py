"""Choose the device, the precision and the compiler by what the machine has."""

import warnings
from collections.abc import Callable
from typing import Any

import torch

from approx_mapi.core import noise
from approx_mapi.core.problem import Problem
from approx_mapi.core.simulation import WORTH_COMPILING, simulate, start_states
from approx_mapi.core.states import State, batch_size
from approx_mapi.errors import MapiError, describe


def resolve_device(name: str) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    device = torch.device(name)
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise MapiError(f"device: {name} was asked for, but torch sees {torch.cuda.device_count()} CUDA devices")
    return device


def has_fast_bf16(device: torch.device) -> bool:
    """Emulated bf16 is slower than fp32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    features = torch.cpu.get_capabilities()
    return bool(features.get("avx512_bf16") or features.get("amx_bf16"))


def compiled(problem: Problem) -> Problem:
    """A copy whose base-policy stages and value features run through `torch.compile`.

    If that fails, as it does without a C++ compiler, this warns and returns `problem`.
    """
    fast = problem.to(problem.device)
    fast.compiled = True
    fast.value_features = _compiled_if_large(problem.value_features)  # type: ignore[method-assign]
    try:
        with noise.seeded("compile"):
            count = 4 * WORTH_COMPILING + 3
            simulate(fast, fast.base_policy, start_states(fast, count), noise.new_keys(count, fast.device), 2)
    except Exception as error:  # the compiler's failures have no common type
        warnings.warn(f"compile: running without torch.compile, which failed with {describe(error)}", stacklevel=2)
        return problem
    return fast


def _compiled_if_large(function: Callable[[State], Any]) -> Callable[..., Any]:
    fast = torch.compile(function, dynamic=True)
    return lambda state: (fast if batch_size(state) >= WORTH_COMPILING else function)(state)
