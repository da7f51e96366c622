"""Equal states, which small discrete problems and rare events make common, are worked on once."""

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from approx_mapi.contract.states import State, batch_size, take

_MOST_NUMBERS, _FEWEST_STATES = 128, 256
_WORTH_IT = 0.8
"""The share of distinct states up to which picking them out pays."""
_REMEMBERED_BITS = 20
_TRIAL_STATES, _LEAST_RECALL = 100_000, 0.5


def can_be_hashed(state: State) -> bool:
    """Whether hashing costs little beside a network. A GPU would have to wait for the count of distinct states."""
    if torch.compiler.is_compiling() or not all(isinstance(it, Tensor) and it.device.type == "cpu" for it in state):
        return False
    return sum(it.shape[1:].numel() for it in state) <= _MOST_NUMBERS


@cache
def _multipliers() -> Tensor:
    generator = torch.Generator().manual_seed(0)
    return torch.randint(-(2**63), 2**63 - 1, (2 * _MOST_NUMBERS,), generator=generator, device="cpu") | 1


def _words(field: Tensor) -> Tensor:
    """Whole numbers [batch, words] that hold all bits of `field`."""
    columns = field.reshape(len(field), -1)
    if columns.is_floating_point():
        wide = columns if columns.dtype == torch.float64 else columns.float()
        columns = wide.clone(memory_format=torch.contiguous_format).view(torch.int32)
    return columns.long()


def hashes(state: State) -> Tensor:
    """64 bits [batch] for each state."""
    words = torch.cat([_words(it) for it in state], 1)
    return words @ _multipliers()[: words.shape[1]]


def _slots(marks: Tensor, bits: int) -> Tensor:
    return (marks >> (64 - bits)) & (2**bits - 1)


def distinct(state: State) -> tuple[Tensor, Tensor]:
    """Rows [fewer] that stand for all states, and the place [batch] of each state among them."""
    marks, rows = hashes(state), torch.arange(count := batch_size(state), device="cpu")
    slots = _slots(marks, bits := (2 * count).bit_length())
    stand_ins = rows.new_full((2**bits,), count).scatter_reduce_(0, slots, rows, "amin")[slots]
    stand_ins = stand_ins.where(marks[stand_ins] == marks, rows)
    is_kept = stand_ins == rows
    return is_kept.nonzero()[:, 0], (is_kept.cumsum(0) - 1)[stand_ins]


def once_each(
    function: Callable[[State], Tensor], state: State, read: Callable[[State], State] = lambda it: it
) -> Tensor:
    """`function(state)`, for one that draws nothing, and depends only on the fields that `read` gives."""
    # An export must not see the batch's size compared: it would hold only for sizes on that side.
    if torch.compiler.is_compiling() or batch_size(state) < _FEWEST_STATES or not can_be_hashed(fields := read(state)):
        return function(state)
    rows, places = distinct(fields)
    return function(take(state, rows))[places] if len(rows) < _WORTH_IT * len(places) else function(state)


class Remembered:
    """A deterministic policy that keeps its controls, for as long as states keep coming back."""

    def __init__(self, policy: Callable[[State], Tensor]) -> None:
        self.policy, self.asked, self.recalled = policy, 0, 0
        self.marks = torch.ones(2**_REMEMBERED_BITS, dtype=torch.long, device="cpu")
        self.marks[0] = -1  # no slot starts with a mark that belongs in it
        self.controls: Tensor | None = None

    def __call__(self, state: State) -> Tensor:
        is_futile = self.asked > _TRIAL_STATES and self.recalled < _LEAST_RECALL * self.asked
        if is_futile or not (self.controls is not None or can_be_hashed(state)):
            return self.policy(state)
        slots = _slots(marks := hashes(state), _REMEMBERED_BITS)
        new = (self.marks[slots] != marks).nonzero()[:, 0]
        self.asked, self.recalled = self.asked + len(marks), self.recalled + len(marks) - len(new)
        if self.controls is not None and len(new) == 0:
            return self.controls[slots]
        found = self.policy(take(state, new))
        if self.controls is None:
            self.controls = found.new_empty(len(self.marks), found.shape[1])
        controls = self.controls[slots].index_copy_(0, new, found)
        # Of two states that share a slot, the same one must give the mark and the controls.
        self.marks[slots[new]] = marks[new]
        won = new[self.marks[slots[new]] == marks[new]]
        self.controls[slots[won]] = controls[won]
        return controls
