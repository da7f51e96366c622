"""Count-based novelty, for problems whose costs are uninformative until a goal is found.

States are counted by a locality-sensitive hash, as in Tang et al., "#Exploration" (2017).
"""

import torch
from torch import Tensor

_BITS = 20


class Novelty:
    """Visit counts of hashed rows of standardised features. Each agent's row is counted separately."""

    def __init__(self, features: int, device: torch.device) -> None:
        self.directions = torch.randn(features, _BITS, device=device)
        self.thresholds = torch.randn(_BITS, device=device)
        self.place_values = 2 ** torch.arange(_BITS, device=device)
        self.counts = torch.zeros(2**_BITS, device=device)

    def visit(self, rows: Tensor) -> None:
        """Count a visit to each of `rows` [batch, ..., features]."""
        cells = self._cells(rows).flatten()
        self.counts.index_add_(0, cells, torch.ones_like(cells, dtype=self.counts.dtype))

    def __call__(self, rows: Tensor) -> Tensor:
        """Return the novelty [batch] of `rows` [batch, ..., features]: the mean of 1 / sqrt(visits), at most 1."""
        return self.counts[self._cells(rows)].clamp(min=1).rsqrt().flatten(1).mean(1)

    def _cells(self, rows: Tensor) -> Tensor:
        sides = rows.to(self.directions.dtype) @ self.directions > self.thresholds
        return (sides * self.place_values).sum(-1)
