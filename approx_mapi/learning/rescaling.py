"""New scales for the value network's inputs and output that leave its function as it is.

Values that look far ahead take many rounds to grow to their size, and the states move with the policy meanwhile.
"""

import torch
from torch import Tensor, nn

from approx_mapi.features.rows import ValueInput
from approx_mapi.learning.networks import Encoder, ValueNetwork
from approx_mapi.learning.ranks import Ranks

_MOST_CHANGE = 1.5
"""At a time, as a factor, so that one unusual sample does little harm."""


@torch.no_grad()
def _follow(encoder: Encoder, rows: Tensor, ranks: Ranks) -> None:
    """Move the encoder's scales towards those of `rows` [n, features]."""
    rows = rows.float() if len(rows) else encoder.mean[None]
    span = rows.amax(0) - rows.amin(0)
    mean, spread = ranks.mean(torch.stack([rows.mean(0), rows.std(0, correction=0).maximum(span / 10)]))
    change = (spread * encoder.gain).clamp(1 / _MOST_CHANGE, _MOST_CHANGE).where(spread > 1e-6 * mean.abs(), 1)
    layer = encoder.layers[0]
    assert isinstance(layer, nn.Linear)
    layer.bias.add_(layer.weight @ ((mean - encoder.mean) * encoder.gain))
    layer.weight.mul_(change)
    encoder.mean.copy_(mean)
    encoder.gain.div_(change)


@torch.no_grad()
def follow_values(network: ValueNetwork, inputs: ValueInput, costs: Tensor, ranks: Ranks) -> None:
    """Move the scales towards those of `inputs` and their `costs` [batch]."""
    encoders = [it.encoder for it in network.pools] if network.encoder is None else [network.encoder]
    for encoder, entities in zip(encoders, inputs.major + inputs.minor, strict=True):
        _follow(encoder, entities.rows[entities.present], ranks)  # type: ignore[arg-type]
    mean, spread = ranks.mean(torch.stack([costs.mean(), costs.std(correction=0)]))
    change = (spread / network.scale).clamp(1 / _MOST_CHANGE, _MOST_CHANGE).where(spread > 0, 1)
    network.scale.mul_(change)
    network.output.weight.div_(change)
    if network.quadratic is not None:
        network.quadratic_output.weight.div_(change)
    network.output.bias.div_(change).sub_((mean - network.offset) / network.scale)
    network.offset.copy_(mean)
