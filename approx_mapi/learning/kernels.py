"""Faster ways to the same numbers, for inference on a CPU."""

import os
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from approx_mapi.contract.states import slices
from approx_mapi.runtime.hardware import has_fast_bf16

_CPU_BLOCK = 8192
"""Rows whose activations stay in a CPU's cache."""
_FUSED_BF16 = has_fast_bf16(torch.device("cpu"))
_FUSED_ROWS = 512
"""Below this, setting oneDNN up costs more than it saves."""
_ROW_STEP = 256
"""oneDNN takes milliseconds to generate a kernel for each new number of rows, so those come in steps."""

# oneDNN keeps a kernel for each shape that it has met, and its default of 1,024 of them takes 600 MB.
for _cache in ("ONEDNN_PRIMITIVE_CACHE_CAPACITY", "LRU_CACHE_CAPACITY"):
    os.environ.setdefault(_cache, "96")


@cache
def fused_layer() -> Callable[..., Tensor] | None:
    """oneDNN's linear layer with a ReLU. It is private to torch, so it is tried before it is trusted."""
    ones = torch.ones(2, 2, dtype=torch.float32, device="cpu")
    try:
        layer = torch.ops.mkldnn._linear_pointwise
        return (
            layer
            if layer(ones, ones, ones[0] - torch.tensor([0, 9], device="cpu"), "relu", [], "").tolist() == [[3, 0]] * 2
            else None
        )
    except (AttributeError, RuntimeError, TypeError):
        return None


def is_eager_cpu_inference(device: torch.device) -> bool:
    return device.type == "cpu" and not (torch.is_grad_enabled() or torch.compiler.is_compiling())


def in_blocks(function: Callable[[slice], Tensor], batch: int, rows_each: int, device: torch.device) -> Tensor:
    if not is_eager_cpu_inference(device):
        return function(slice(None))
    return torch.cat([function(part) for part in slices(batch, max(1, _CPU_BLOCK // rows_each))])


def fp32(layer: nn.Linear, hidden: Tensor) -> Tensor:
    """Outputs are compared with each other, which takes more digits than bf16 has."""
    if not torch.is_autocast_enabled(hidden.device.type):
        return layer(hidden)
    with torch.autocast(hidden.device.type, enabled=False):
        return layer(hidden.float())


def activated(layers: Iterable[Any], hidden: Tensor) -> Tensor:
    """`hidden` [n, features] through each layer and a ReLU. For inference on a CPU, oneDNN does both in one pass."""
    bf16 = torch.is_autocast_enabled("cpu")
    is_worth_it = is_eager_cpu_inference(hidden.device) and len(hidden) >= _FUSED_ROWS and (_FUSED_BF16 or not bf16)
    if not is_worth_it or (fused := fused_layer()) is None:
        for layer in layers:
            hidden = layer(hidden).relu_()
        return hidden
    rows, dtype = len(hidden), torch.bfloat16 if bf16 else torch.float32
    hidden = hidden.to(dtype, memory_format=torch.contiguous_format)
    if spare := -rows % _ROW_STEP:
        hidden = torch.cat([hidden, hidden[:spare]])
    for layer in layers:
        hidden = fused(hidden, layer.weight.to(dtype), layer.bias.to(dtype), "relu", [], "")
    return hidden[:rows]


def smoothly(layers: Iterable[Any], hidden: Tensor) -> Tensor:
    """The same with SiLU."""
    for layer in layers:
        hidden = nn.functional.silu(layer(hidden))
    return hidden


def row_major(rows: Tensor) -> Tensor:
    """`rows` [batch, n, features] as [n, batch, features], stored in that order."""
    if rows.stride(0) != 1 or rows.device.type != "cpu":
        return rows.transpose(0, 1).contiguous()
    # The change to channels-last is torch's one fast transposition.
    return rows.transpose(0, 2)[None].contiguous(memory_format=torch.channels_last)[0].permute(1, 2, 0)


def summed(encode: Callable[[Tensor], Tensor], rows: Tensor, present: Tensor) -> Tensor:
    """The sum [batch, width] of `encode` over the `rows` [batch, n, features] that are `present` [batch, n]."""
    # A CPU gains from skipping absent rows. A GPU would have to wait for their number.
    if rows.device.type != "cpu" or torch.compiler.is_compiling():
        return (encode(rows.where(present[..., None], 0)) * present[..., None]).sum(1)
    is_batch_last = rows.stride(0) == 1
    if present.all():
        return encode(row_major(rows)).sum(0) if is_batch_last else encode(rows).sum(1)
    state, entity = present.nonzero().unbind(1)
    if is_batch_last:
        hidden = encode(row_major(rows).flatten(0, 1).index_select(0, entity * len(rows) + state))
    else:
        hidden = encode(rows.flatten(0, 1).index_select(0, state * rows.shape[1] + entity))
    if torch.is_grad_enabled():
        return hidden.new_zeros(len(rows), hidden.shape[1]).index_add(0, state, hidden)
    counts, every = present.sum(1), torch.arange(len(hidden), device=rows.device)
    return nn.functional.embedding_bag(every, hidden, counts.cumsum(0) - counts, mode="sum")
