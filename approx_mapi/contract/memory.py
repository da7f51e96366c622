"""Each observer's memory of its episode: the last change, and moving averages of its observations and controls.

These are fixed functions of the history, so they need no recurrent training, and can be replayed and exported.
"""

import torch
from torch import Tensor

from approx_mapi.contract.devices import Tables

_RATES = (0.5, 0.15, 0.04)
"""The weight of the latest stage in each exponential moving average."""
_SUMMARIES = 1 + len(_RATES)
"""The values kept for each number: one from the latest stage, and one moving average for each rate."""


class Memory(Tables):
    """The memory of `observers` observers, each with `columns` observed numbers and `outputs` numbers of controls.

    A state holds the result of `recalled`, and a `trace` carries the memory from one state to the next. Both are
    [batch, observers * numbers]. The trace before an episode's first state is all zeros.
    """

    def __init__(self, observers: int, columns: int, outputs: int) -> None:
        self.observers, self.columns, self.outputs = observers, columns, outputs
        self.rates = torch.tensor(_RATES, dtype=torch.float32, device="cpu")[:, None]
        self.size = observers * _SUMMARIES * (columns + outputs)
        self.trace_size = self.size + observers

    def recalled(self, trace: Tensor, now: Tensor) -> Tensor:
        """Return the memory features after observing `now` [batch, observers, columns]."""
        trace, now = trace.unflatten(1, (self.observers, -1)), now[:, :, None]
        has_past, (seen, done) = trace[..., :1, None] > 0, self.parts(trace[..., 1:])
        seen = seen.where(has_past, now)
        means = seen[:, :, 1:] + self.rates * (now - seen[:, :, 1:])
        return torch.cat([torch.cat([now - seen[:, :, :1], means], 2).flatten(2), done.flatten(2)], 2).flatten(1)

    def trace(self, recalled: Tensor, now: Tensor, taken: Tensor) -> Tensor:
        """Return the trace after observing `now` and applying the controls `taken` [batch, observers, outputs]."""
        seen, done = self.parts(recalled.unflatten(1, (self.observers, -1)))
        now, taken = now[:, :, None], taken[:, :, None]
        seen = torch.cat([now, seen[:, :, 1:]], 2)
        done = torch.cat([taken, done[:, :, 1:] + self.rates * (taken - done[:, :, 1:])], 2)
        return torch.cat([torch.ones_like(now[..., 0, :1]), seen.flatten(2), done.flatten(2)], 2).flatten(1)

    def parts(self, remembered: Tensor) -> tuple[Tensor, Tensor]:
        """Split `remembered` [batch, observers, numbers] into [batch, observers, 4, columns] and [..., 4, outputs]."""
        seen, done = remembered.split([_SUMMARIES * self.columns, _SUMMARIES * self.outputs], 2)
        return seen.unflatten(2, (_SUMMARIES, self.columns)), done.unflatten(2, (_SUMMARIES, self.outputs))
