"""New scales for a network's inputs and output that leave its function as it is.

Values that look far ahead take many rounds to grow to their size, and the states move with the policy meanwhile.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from approx_mapi.features.rows import PolicyInput, ValueInput
from approx_mapi.learning.credit import OwnCostNetwork
from approx_mapi.learning.networks import Encoder, PolicyNetwork, ValueNetwork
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
    quadratic = [] if network.quadratic is None else [network.quadratic_output]
    _follow_output(network, costs, network.output, quadratic, ranks)


@torch.no_grad()
def follow_inputs(network: PolicyNetwork, inputs: PolicyInput, ranks: Ranks) -> None:
    """Move the scales towards those of `inputs`."""
    for encoder, rows in network.encoders_with_rows(inputs):
        _follow(encoder, rows, ranks)


@torch.no_grad()
def follow_own_costs(network: OwnCostNetwork, inputs: PolicyInput, costs: Tensor, ranks: Ranks) -> None:
    """Move the scales towards those of `inputs` and their `costs` [batch, agents]."""
    follow_inputs(network, inputs, ranks)
    terms = [network.output, network.option_scorer and network.option_scorer.output]
    _follow_output(network, costs, network.value_output, [layer for layer in terms if layer], ranks)


def _follow_output(
    network: ValueNetwork | OwnCostNetwork, costs: Tensor, last: nn.Linear, others: Sequence[nn.Linear], ranks: Ranks
) -> None:
    """The network's `offset` is added to its `last` layer. Its `scale` multiplies that one and the `others`."""
    mean, spread = ranks.mean(torch.stack([costs.mean(), costs.std(correction=0)]))
    change = (spread / network.scale).clamp(1 / _MOST_CHANGE, _MOST_CHANGE).where(spread > 0, 1)
    network.scale.mul_(change)
    for layer in (last, *others):
        for parameter in layer.parameters():
            parameter.div_(change)
    last.bias.sub_((mean - network.offset) / network.scale)
    network.offset.copy_(mean)
