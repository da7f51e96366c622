"""The Muon optimiser in fp32. torch's own always computes in bf16, which many CPUs only emulate."""

from collections.abc import Iterable

import torch
from torch import Tensor

# The coefficients of the Newton-Schulz iteration, as in torch.optim.Muon.
_LINEAR, _CUBIC, _QUINTIC = 3.4445, -4.775, 2.0315
_STEPS = 5

MOMENTUM = 0.9


class Muon(torch.optim.Optimizer):
    """Nesterov momentum whose update is made nearly orthogonal, and sized as Adam's would be."""

    def __init__(self, matrices: Iterable[Tensor], lr: float = 1e-3) -> None:
        super().__init__(matrices, {"lr": lr})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for matrix in group["params"]:
                if not (state := self.state[matrix]):
                    state["momentum"] = torch.zeros_like(matrix)
                direction = matrix.grad.lerp(state["momentum"].lerp_(matrix.grad, 1 - MOMENTUM), MOMENTUM)
                matrix.sub_(_orthogonalised(direction), alpha=0.2 * group["lr"] * max(matrix.shape) ** 0.5)


def _orthogonalised(matrix: Tensor) -> Tensor:
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalised(matrix.T).T
    matrix = matrix / matrix.norm().clamp(min=1e-7)
    # The rows of dead units decay into denormal numbers, on which a CPU is very slow.
    matrix = torch.nn.functional.hardshrink(matrix, 1e-9)
    for _ in range(_STEPS):
        gram = matrix @ matrix.T
        matrix = matrix.addmm(gram.addmm(gram, gram, beta=_CUBIC, alpha=_QUINTIC), matrix, beta=_LINEAR)
    return matrix
