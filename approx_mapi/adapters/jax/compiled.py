"""Compiling a JAX function of one world into a function of batched tensors, with memory shared by both libraries."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any

import jax
import torch
from torch import Tensor

from approx_mapi.runtime import clock

_SIZES = {"cpu": (64, 1024), "cuda": (2048, 65536)}
"""The small and the large batch size on each device. Only these are compiled, since each compilation takes seconds."""
_MAX_SMALL_BATCHES = 4
"""If the remaining rows exceed this many small batches, they are run as a large batch, with padding."""


@cache
def jax_has_gpu() -> bool:
    return any(device.platform == "gpu" for device in jax.devices())


class Compiled:
    """A `function` from arrays to a tuple of arrays, vectorised over tensors with a leading batch axis of any size."""

    def __init__(self, function: Callable[..., tuple[Any, ...]], size: int | None = None) -> None:
        """If `size` is given, compile only that batch size."""
        self._function, self._size = jax.jit(jax.vmap(function)), size
        self._compiled_on: set[torch.device] = set()

    def __call__(self, *inputs: Tensor) -> list[Tensor]:
        device, count = inputs[0].device, len(inputs[0])
        if device.type != "cpu" and not jax_has_gpu():
            return [output.to(device) for output in self(*(tensor.cpu() for tensor in inputs))]
        small, large = (self._size, self._size) if self._size else _SIZES[device.type]
        if device not in self._compiled_on:  # compile both sizes now, so that later timings exclude compilation
            for size in {small, large}:
                self._run([tensor[:1] for tensor in inputs], size)
            self._compiled_on.add(device)
        parts = []
        for first, size in _batches(count, small, large):
            clock.tick()
            parts.append(self._run([tensor[first : first + size] for tensor in inputs], size))
        return parts[0] if len(parts) == 1 else [torch.cat(outputs) for outputs in zip(*parts, strict=True)]

    def _run(self, inputs: Sequence[Tensor], size: int) -> list[Tensor]:
        # JAX accepts NumPy arrays faster than DLPack tensors, but puts them on its default device.
        shared = jax.dlpack.from_dlpack if jax_has_gpu() else Tensor.numpy
        arrays = (shared(_padded(tensor, size)) for tensor in inputs)
        return [torch.from_dlpack(output)[: len(inputs[0])] for output in self._function(*arrays)]


def _batches(count: int, small: int, large: int) -> Iterator[tuple[int, int]]:
    """Yield the first row and the size of each batch. Zero rows still take one batch, to get the output shapes."""
    first = 0
    while first < max(count, 1):
        size = large if count - first > _MAX_SMALL_BATCHES * small else small
        yield first, size
        first += size


def _padded(tensor: Tensor, size: int) -> Tensor:
    """Pad to `size` rows by repeating the first, since a loop in the environment might never end on a zero state."""
    if len(tensor) == size:
        return tensor.contiguous()
    filler = tensor[:1] if len(tensor) else tensor.new_zeros(1, *tensor.shape[1:])
    return torch.cat([tensor, filler.expand(size - len(tensor), *tensor.shape[1:])])
