"""Muon and Adam, with state dicts in the format of torch's optimisers.

torch's own are not used. Creating one imports torch's compiler, which takes seconds, and torch's Muon always computes
in bf16, which many CPUs only emulate.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from approx_mapi.learning.vectors import as_vector, shaped_like

# The coefficients of the Newton-Schulz iteration, as in torch.optim.Muon.
_LINEAR, _CUBIC, _QUINTIC = 3.4445, -4.775, 2.0315
_NEWTON_SCHULZ_STEPS = 5

MOMENTUM = 0.9
BETAS = 0.9, 0.99
_EPSILON = 1e-8


class Muon:
    """Nesterov momentum with an approximately orthogonalised update, scaled to the size of Adam's."""

    def __init__(self, matrices: Iterable[Tensor]) -> None:
        self.matrices = list(matrices)
        self.momenta = [torch.zeros_like(matrix) for matrix in self.matrices]

    @torch.no_grad()
    def step(self, rate: float, decay: float) -> None:
        for matrix, momentum in zip(self.matrices, self.momenta, strict=True):
            gradient = _gradient(matrix)
            direction = gradient.lerp(momentum.lerp_(gradient, 1 - MOMENTUM), MOMENTUM)
            matrix.mul_(1 - rate * decay)
            matrix.sub_(_orthogonalised(direction), alpha=0.2 * rate * max(matrix.shape) ** 0.5)

    def state_dict(self) -> dict[str, Any]:
        return {"state": {index: {"momentum": momentum} for index, momentum in enumerate(self.momenta)}}

    def load_state_dict(self, stored: Mapping[str, Any]) -> None:
        for index, state in stored["state"].items():
            self.momenta[index].copy_(state["momentum"])


class Adam:
    """Adam with each moment stored as one flat vector, so that a step takes few operations."""

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        self.parameters, self.steps = list(parameters), 0
        self.mean, self.square = (torch.zeros_like(as_vector(self.parameters)) for _ in range(2))

    @torch.no_grad()
    def step(self, rate: float) -> None:
        self.steps += 1
        gradient = as_vector(map(_gradient, self.parameters))
        self.mean.lerp_(gradient, 1 - BETAS[0])
        self.square.lerp_(gradient.square(), 1 - BETAS[1])
        moves = self.mean / (self.square / (1 - BETAS[1] ** self.steps)).sqrt_().add_(_EPSILON)
        for parameter, move in zip(self.parameters, shaped_like(moves, self.parameters), strict=True):
            parameter.sub_(move, alpha=rate / (1 - BETAS[0] ** self.steps))

    def state_dict(self) -> dict[str, Any]:
        moments = enumerate(zip(*self._moments(), strict=True))
        return {
            "state": {index: {"step": self.steps, "exp_avg": pair[0], "exp_avg_sq": pair[1]} for index, pair in moments}
        }

    def load_state_dict(self, stored: Mapping[str, Any]) -> None:
        means, squares = self._moments()
        for index, state in stored["state"].items():
            self.steps = int(state["step"])
            means[index].copy_(state["exp_avg"])
            squares[index].copy_(state["exp_avg_sq"])

    def _moments(self) -> tuple[list[Tensor], list[Tensor]]:
        """Return per-parameter views of the first and second moments."""
        return shaped_like(self.mean, self.parameters), shaped_like(self.square, self.parameters)


def _gradient(parameter: Tensor) -> Tensor:
    return torch.zeros_like(parameter) if parameter.grad is None else parameter.grad


def _orthogonalised(matrix: Tensor) -> Tensor:
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalised(matrix.T).T
    matrix = matrix / matrix.norm().clamp(min=1e-7)
    # The rows of dead units decay into denormal numbers, on which a CPU is very slow.
    matrix = torch.nn.functional.hardshrink(matrix, 1e-9)
    for _ in range(_NEWTON_SCHULZ_STEPS):
        gram = matrix @ matrix.T
        matrix = matrix.addmm(gram.addmm(gram, gram, beta=_CUBIC, alpha=_QUINTIC), matrix, beta=_LINEAR)
    return matrix
