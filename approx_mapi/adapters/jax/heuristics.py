"""Applying a user's heuristic, a function from one observation to an action, to batches."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax.numpy as jnp
import numpy as np
import torch
from torch import Tensor

from approx_mapi.adapters.environments.protocols import team_action
from approx_mapi.adapters.jax.compiled import Compiled
from approx_mapi.adapters.jax.layout import JaxLayout
from approx_mapi.runtime import clock, generators

_COMPARED_ROWS = 16


class Heuristic:
    """Compiles the heuristic if JAX can trace it without changing its actions, and otherwise calls it row by row."""

    def __init__(self, policy: Callable[[Any], Any], layout: JaxLayout) -> None:
        self.policy, self.layout = policy, layout
        self._compiled: Compiled | None = None
        self._is_tried = False

    def __call__(self, numbers: Tensor) -> Tensor:
        """Return float controls [batch, agents] for the flattened observations `numbers` [batch, size]."""
        with generators.borrowed():
            next(generators.seeding(torch.randint(2**62, (1,), device="cpu").numpy()))
            if not self._is_tried and len(numbers):
                self._compiled, self._is_tried = self._faithfully_compiled(numbers), True
            return self._compiled(numbers)[0] if self._compiled else self._one_by_one(numbers)

    def _faithfully_compiled(self, numbers: Tensor) -> Compiled | None:
        """Return the compiled heuristic, or None if tracing fails or would freeze a random draw or internal state."""
        rows = numbers[torch.arange(_COMPARED_ROWS, device=numbers.device) % len(numbers)]
        before, expected = generators.positions(), self._one_by_one(rows)
        if not generators.moved(before):
            with suppress(Exception):  # plain Python and NumPy fail on tracers in many ways
                compiled = Compiled(lambda row: (self._controls(row, jnp),))
                return compiled if torch.allclose(compiled(rows)[0], expected, atol=1e-4) else None
        return None

    def _one_by_one(self, numbers: Tensor) -> Tensor:
        controls = np.empty((len(numbers), len(self.layout.actions.counts)), np.float32)
        for place, row in enumerate(numbers.cpu().numpy()):
            clock.tick()
            controls[place] = self._controls(row, np)
        return torch.from_numpy(controls).to(numbers.device)

    def _controls(self, row: Any, xp: Any) -> Any:
        observation, names = self.layout.observation(row), self.layout.names
        action = team_action(lambda _: self.policy, observation, names) if names else self.policy(observation)
        return self.layout.controls(action, xp)
