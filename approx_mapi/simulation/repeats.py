"""Deduplicate equal states, which are common in small discrete problems and where events are rare."""

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from approx_mapi.contract.states import State, batch_size, take

_MOST_NUMBERS = 128
_FEWEST_STATES = 256
_MAX_DISTINCT_FRACTION = 0.8
"""Deduplication pays off only if the fraction of distinct states is below this."""
_REMEMBERED_BITS = 20
_TRIAL_STATES, _MIN_HIT_RATE = 100_000, 0.5


def can_be_hashed(state: State) -> bool:
    """Return whether hashing is cheap next to a network. On a GPU, counting distinct states would force a sync."""
    if torch.compiler.is_compiling() or not all(
        isinstance(field, Tensor) and field.device.type == "cpu" for field in state
    ):
        return False
    return sum(field.shape[1:].numel() for field in state) <= _MOST_NUMBERS


@cache
def _multipliers() -> Tensor:
    generator = torch.Generator().manual_seed(0)
    return torch.randint(-(2**63), 2**63 - 1, (2 * _MOST_NUMBERS,), generator=generator, device="cpu") | 1


def _words(field: Tensor) -> Tensor:
    """Return integers [batch, words] that hold all bits of `field`."""
    columns = field.reshape(len(field), -1)
    if columns.is_floating_point():
        wide = columns if columns.dtype == torch.float64 else columns.float()
        columns = wide.clone(memory_format=torch.contiguous_format).view(torch.int32)
    return columns.long()


def hashes(state: State) -> Tensor:
    """Return a 64-bit hash [batch] of each state."""
    words = torch.cat([_words(field) for field in state], 1)
    return words @ _multipliers()[: words.shape[1]]


def _slots(digests: Tensor, bits: int) -> Tensor:
    return (digests >> (64 - bits)) & (2**bits - 1)


def distinct(state: State) -> tuple[Tensor, Tensor]:
    """Return representative rows [distinct], and each state's index [batch] among them.

    Equal states may stay separate if another state takes their slot in the hash table.
    """
    digests, rows = hashes(state), torch.arange(count := batch_size(state), device="cpu")
    slots = _slots(digests, bits := (2 * count).bit_length())
    representatives = rows.new_full((2**bits,), count).scatter_reduce_(0, slots, rows, "amin")[slots]
    representatives = representatives.where(digests[representatives] == digests, rows)
    is_kept = representatives == rows
    return is_kept.nonzero()[:, 0], (is_kept.cumsum(0) - 1)[representatives]


def once_each(
    function: Callable[[State], Tensor], state: State, read: Callable[[State], State] = lambda fields: fields
) -> Tensor:
    """Compute `function(state)` with duplicates removed. It must be deterministic and use only what `read` returns."""
    # An export must not trace the comparison of the batch size, or it would be valid for only some sizes.
    if torch.compiler.is_compiling() or batch_size(state) < _FEWEST_STATES or not can_be_hashed(fields := read(state)):
        return function(state)
    rows, places = distinct(fields)
    return function(take(state, rows))[places] if len(rows) < _MAX_DISTINCT_FRACTION * len(places) else function(state)


class Remembered:
    """A cache around a deterministic policy. It is bypassed if its hit rate turns out to be low."""

    def __init__(self, policy: Callable[[State], Tensor]) -> None:
        self.policy, self.asked, self.recalled = policy, 0, 0
        self.marks = torch.ones(2**_REMEMBERED_BITS, dtype=torch.long, device="cpu")
        self.marks[0] = -1  # a hash of 1 belongs in slot 0, and an empty slot must match no state
        self.controls: Tensor | None = None

    def __call__(self, state: State) -> Tensor:
        is_futile = self.asked > _TRIAL_STATES and self.recalled < _MIN_HIT_RATE * self.asked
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
        # If two states collide in a slot, the stored hash and controls must come from the same one.
        self.marks[slots[new]] = marks[new]
        won = new[self.marks[slots[new]] == marks[new]]
        self.controls[slots[won]] = controls[won]
        return controls
