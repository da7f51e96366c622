"""Applying a user's `things` function of one observation to batches."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch
from torch import Tensor

from approx_mapi.adapters.environments.things import batched_things, checked_things, fields_of, with_fields
from approx_mapi.adapters.jax.compiled import Compiled
from approx_mapi.adapters.jax.layout import JaxLayout
from approx_mapi.contract.things import Things
from approx_mapi.errors import blaming
from approx_mapi.runtime import clock


class Describer:
    """Compiles the `things` function if JAX can trace it, and otherwise calls it for one observation at a time."""

    def __init__(self, things: Callable[[Any], Mapping[str, Things]], layout: JaxLayout, example: Tensor) -> None:
        """`example` [size] is a flattened observation that the environment has produced."""
        self.things, self.layout, self.example = things, layout, example
        self._kinds = self._of_one(example.numpy())
        self._compiled: Compiled | None = None
        with suppress(Exception):  # plain Python and NumPy fail on tracers in many ways
            jax.eval_shape(self._arrays, example.numpy())
            self._compiled = Compiled(self._arrays)

    def __reduce__(self) -> tuple[Any, ...]:
        return Describer, (self.things, self.layout, self.example)

    def __call__(self, numbers: Tensor, has_ended: Tensor) -> dict[str, Things]:
        """Return the things of the flattened observations `numbers` [batch, size]. Ended episodes use the example."""
        numbers = numbers.where(~has_ended[:, None], self.example.to(numbers.device))
        if self._compiled is None:
            return batched_things([self._of_one(row) for row in numbers.cpu().numpy()], numbers.device)
        tensors = (_widened(tensor) for tensor in self._compiled(numbers))
        return {
            name: with_fields(kind, {key: next(tensors) for key in fields_of(kind)})
            for name, kind in self._kinds.items()
        }

    def _of_one(self, numbers: np.ndarray) -> dict[str, Things]:
        clock.tick()
        with blaming("things"):
            given = self.things(self.layout.observation(numbers))
        return checked_things(given, len(self.layout.actions.counts))

    def _arrays(self, numbers: Any) -> tuple[Any, ...]:
        kinds = self.things(self.layout.observation(numbers))
        return tuple(jnp.asarray(field) for kind in kinds.values() for field in fields_of(kind).values())


def _widened(tensor: Tensor) -> Tensor:
    """Cast integers to int64, which torch indexes with. JAX's integers have at most 32 bits by default."""
    return tensor if tensor.is_floating_point() or tensor.dtype == torch.bool else tensor.long()
