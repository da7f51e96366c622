"""Compile a problem's stages and features with `torch.compile`."""

import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor

from approx_mapi.contract.problem import Problem
from approx_mapi.contract.states import State, batch_size
from approx_mapi.errors import describe
from approx_mapi.runtime import noise
from approx_mapi.runtime.copies import altered, notes
from approx_mapi.simulation.episodes import simulate, start_states

_TYPICAL_BATCH = 4099
"""The size of the warm-up batch. The compiler chooses its threading from the first batch that it sees."""
_OPTIONS: dict[str, Any] = {"cpp.simdlen": 1, "assert_indirect_indexing": False}
"""Explicit vector code and bounds checks are off, since they slow down the many table lookups of a simulator."""


def compiled(problem: Problem) -> Problem:
    """Return a copy whose base-policy stages and value features run through `torch.compile`.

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
    """Compile `function(state, *vectors, **constants)` once for all batch sizes.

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
        if batch_size(state) < 2:  # sizes 0 and 1 would each be compiled as a special case
            return function(state, *vectors, **constants)
        return fast(type(state), list(map(prepared, state)), list(map(prepared, vectors)), constants)

    return call
