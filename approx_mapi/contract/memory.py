"""What each observer remembers of its episode: the last change, and running means of what it saw and did.

These are fixed functions of the past, so they need no other learner, and can be replayed and exported.
"""

import torch
from torch import Tensor

from approx_mapi.contract.devices import Tables

_RATES = (0.5, 0.15, 0.04)
"""The weight of the latest stage in each running mean."""
_EACH = 1 + len(_RATES)


class Memory(Tables):
    """Of so many observers, who each see `columns` numbers and whose controls are `outputs` numbers.

    A state holds what is `recalled` there, and between two states lies a `trace`. Both are
    [batch, observers * numbers]. The trace before an episode's first state is all zeros.
    """

    def __init__(self, observers: int, columns: int, outputs: int) -> None:
        self.observers, self.columns, self.outputs = observers, columns, outputs
        self.rates = torch.tensor(_RATES, dtype=torch.float32, device="cpu")[:, None]
        self.size = observers * _EACH * (columns + outputs)
        self.trace_size = self.size + observers

    def recalled(self, trace: Tensor, now: Tensor) -> Tensor:
        """What is remembered on seeing `now` [batch, observers, columns]."""
        trace, now = trace.unflatten(1, (self.observers, -1)), now[:, :, None]
        has_past, (seen, done) = trace[..., :1, None] > 0, self.parts(trace[..., 1:])
        seen = seen.where(has_past, now)
        means = seen[:, :, 1:] + self.rates * (now - seen[:, :, 1:])
        return torch.cat([torch.cat([now - seen[:, :, :1], means], 2).flatten(2), done.flatten(2)], 2).flatten(1)

    def trace(self, recalled: Tensor, now: Tensor, taken: Tensor) -> Tensor:
        """What is left once the observers have seen `now`, and done what is `taken` [batch, observers, outputs]."""
        seen, done = self.parts(recalled.unflatten(1, (self.observers, -1)))
        now, taken = now[:, :, None], taken[:, :, None]
        seen = torch.cat([now, seen[:, :, 1:]], 2)
        done = torch.cat([taken, done[:, :, 1:] + self.rates * (taken - done[:, :, 1:])], 2)
        return torch.cat([torch.ones_like(now[..., 0, :1]), seen.flatten(2), done.flatten(2)], 2).flatten(1)

    def parts(self, remembered: Tensor) -> tuple[Tensor, Tensor]:
        """`remembered` [batch, observers, numbers] as [batch, observers, 4, columns] and [..., 4, outputs]."""
        seen, done = remembered.split([_EACH * self.columns, _EACH * self.outputs], 2)
        return seen.unflatten(2, (_EACH, self.columns)), done.unflatten(2, (_EACH, self.outputs))
