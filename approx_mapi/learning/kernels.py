"""Fast CPU paths for the networks' layers. They compute the same functions as the plain layers."""

import math
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from approx_mapi.contract.states import slices
from approx_mapi.runtime.hardware import has_fast_bf16

_CPU_BLOCK = 8192
"""The number of rows whose activations fit in a CPU's cache."""
_MAX_PICKED_FRACTION = 0.55
"""Column-major rows are expensive to pick out. If more than this fraction is present, all rows are encoded."""
_FUSED_BF16 = has_fast_bf16(torch.device("cpu"))
_FEW_ROWS = 1024
"""A gradient step on fewer rows runs in fp32, because the casts to bf16 would cost more than they save."""
_MIN_ROWS, _ROW_BITS = 64, 3
"""Row counts are rounded up to this multiple and this many leading bits: oneDNN compiles a kernel for each count."""


@cache
def fused_layer() -> Callable[..., Tensor] | None:
    """Return oneDNN's fused linear layer and ReLU, or None. It is a private torch API, so it is tested first."""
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
    """Apply `function` to slices of the batch and concatenate. In CPU inference, each slice fits in the cache."""
    if not is_eager_cpu_inference(device):
        return function(slice(None))
    parts = [function(part) for part in slices(batch, max(1, _CPU_BLOCK // max(rows_each, 1)))]
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def fp32(layer: nn.Linear, hidden: Tensor) -> Tensor:
    """Apply an output layer in fp32, because comparing its outputs needs more precision than bf16 has."""
    is_lowered = torch.is_autocast_enabled(hidden.device.type)
    with torch.autocast(hidden.device.type, enabled=False) if is_lowered else nullcontext():
        return _in_memory_order(layer, hidden.float() if is_lowered else hidden)


def linear(layer: nn.Module, rows: Tensor) -> Tensor:
    """Return `layer(rows)`, by the fastest path."""
    return _through([layer], rows, relu=False)


def activated(layers: Iterable[nn.Module], rows: Tensor) -> Tensor:
    """Pass `rows` [..., features] through each layer, followed by a ReLU."""
    return _through(list(layers), rows, relu=True)


def smoothly(layers: Iterable[nn.Module], hidden: Tensor) -> Tensor:
    """Pass `hidden` [..., features] through each layer, followed by a SiLU."""
    for layer in layers:
        hidden = nn.functional.silu(linear(layer, hidden))
    return hidden


def summed(encode: Callable[[Tensor], Tensor], rows: Tensor, present: Tensor) -> Tensor:
    """Return the sum [batch, width] of `encode` over the `rows` [batch, n, features] that are `present` [batch, n]."""
    # A CPU gains from skipping absent rows. A GPU would have to synchronise with the host to count them.
    if rows.device.type != "cpu" or torch.compiler.is_compiling():
        return _masked_sum(encode, rows, present)
    (batch, size), fraction = present.shape, int(present.count_nonzero()) / max(present.numel(), 1)
    picks = fraction <= _MAX_PICKED_FRACTION or rows.stride(2) == 1 or torch.is_grad_enabled()
    encoded = math.ceil(fraction * size) if picks else size
    return in_blocks(lambda part: _summed_block(encode, rows[part], present[part], picks), batch, encoded, rows.device)


def _masked_sum(encode: Callable[[Tensor], Tensor], rows: Tensor, present: Tensor) -> Tensor:
    return (encode(rows.where(present[..., None], 0)) * present[..., None]).sum(1)


def _summed_block(encode: Callable[[Tensor], Tensor], rows: Tensor, present: Tensor, picks: bool) -> Tensor:
    (batch, size), is_training = present.shape, torch.is_grad_enabled()
    if (is_training or size == 1) and present.all():
        return encode(rows).sum(1)
    places = present.flatten().nonzero()[:, 0]
    if not picks:
        hidden = encode(rows.transpose(0, 1)).flatten(0, 1)
        places = torch.arange(size * batch, device="cpu").view(size, batch).T.flatten().index_select(0, places)
    else:
        picked = rows.flatten(0, 1).index_select(0, places) if rows.is_contiguous() else rows[present]
        hidden = encode(picked)
        if is_training:
            return hidden.new_zeros(batch, hidden.shape[1]).index_add(0, places // size, hidden)
        places = torch.arange(len(hidden), device="cpu")
    counts = present.sum(1)
    return nn.functional.embedding_bag(places, hidden, counts.cumsum(0) - counts, mode="sum")


def _through(layers: list[Any], rows: Tensor, relu: bool) -> Tensor:
    """Pass `rows` through `layers`. On a CPU in bf16, row counts are rounded so that oneDNN can reuse its kernels."""
    if rows.device.type != "cpu" or torch.compiler.is_compiling() or not (layers and torch.is_autocast_enabled("cpu")):
        return _in_memory_order(lambda ordered: _plainly(layers, ordered, relu), rows)
    if torch.is_grad_enabled():
        return _for_a_gradient(layers, rows, relu)
    if _FUSED_BF16 and fused_layer():
        return _in_memory_order(lambda ordered: _fused(layers, ordered, relu), rows)
    return _plainly(layers, rows, relu)


def _for_a_gradient(layers: list[Any], rows: Tensor, relu: bool) -> Tensor:
    count = rows.shape[:-1].numel()
    if count < _FEW_ROWS:
        with torch.autocast("cpu", enabled=False):
            return _plainly(layers, rows.float(), relu)
    if rows.dim() == 2:
        return _plainly(layers, nn.functional.pad(rows, (0, 0, 0, _padded_count(count) - count)), relu)[:count]
    return _plainly(layers, rows, relu)


def _in_memory_order(function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
    """Apply `function` to `rows` [..., features] with the leading axes in memory order, which avoids a slow copy."""
    if rows.dim() == 2 or not is_eager_cpu_inference(rows.device) or rows.is_contiguous():
        return function(rows)
    order = sorted(range(rows.dim() - 1), key=rows.stride, reverse=True)
    return function(rows.permute(*order, -1)).movedim(tuple(range(len(order))), tuple(order))


def _fused(layers: list[Any], rows: Tensor, relu: bool) -> Tensor:
    fused, count, dtype = fused_layer(), rows.shape[:-1].numel(), torch.bfloat16
    assert fused is not None
    hidden = _padded(rows, _padded_count(count), dtype)
    for layer in layers:
        weight, bias = layer.weight.to(dtype), None if layer.bias is None else layer.bias.to(dtype)
        if hidden.is_contiguous():
            hidden = fused(hidden, weight, bias, "relu" if relu else "none", [], "")
        else:
            hidden = nn.functional.linear(hidden, weight, bias)
            hidden = hidden.relu_() if relu else hidden
    return hidden[:count].view(*rows.shape[:-1], hidden.shape[1])


def _plainly(layers: list[Any], hidden: Tensor, relu: bool) -> Tensor:
    shape, hidden = hidden.shape[:-1], hidden.flatten(0, -2)
    for layer in layers:
        hidden = layer(hidden).relu_() if relu else layer(hidden)
    return hidden if len(shape) == 1 else hidden.unflatten(0, shape)


def _padded_count(count: int) -> int:
    """Round `count` up to one of a small set of row counts."""
    step = max(1 << max(count.bit_length() - _ROW_BITS, 0), _MIN_ROWS)
    return max(-(-count // step), 1) * step


def _padded(rows: Tensor, length: int, dtype: torch.dtype) -> Tensor:
    """Return `rows` [..., features] zero-padded to [length, features], keeping their row- or column-major layout."""
    count, features = rows.shape[:-1].numel(), rows.shape[-1]
    if count == length and rows.is_contiguous():
        return rows.view(length, features).to(dtype)
    is_by_row = rows.stride(-1) == 1
    padded = (
        rows.new_empty(length, features, dtype=dtype) if is_by_row else rows.new_empty(features, length, dtype=dtype).T
    )
    padded[:count].view(rows.shape).copy_(rows)
    padded[count:].zero_()
    return padded
