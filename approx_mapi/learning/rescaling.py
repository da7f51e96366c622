"""Update a network's input and output normalisation, and adjust its weights so that its function is unchanged.

Values over a long horizon take many rounds to reach their full size, and the state distribution shifts with the policy.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from approx_mapi.features.rows import PolicyInput, ValueInput
from approx_mapi.learning.credit import OwnCostNetwork
from approx_mapi.learning.networks import Encoder, PolicyNetwork, ValueNetwork
from approx_mapi.learning.ranks import Ranks

_MAX_CHANGE = 1.5
"""The largest factor by which a scale changes in one update, so that one unusual sample does little harm."""


@torch.no_grad()
def _follow(encoder: Encoder, rows: Tensor, ranks: Ranks) -> None:
    """Move the encoder's normalisation towards the statistics of `rows` [n, features]."""
    rows = rows.float() if len(rows) else encoder.mean[None]
    span = rows.amax(0) - rows.amin(0)
    mean, std = ranks.mean(torch.stack([rows.mean(0), rows.std(0, correction=0).maximum(span / 10)]))
    change = (std * encoder.gain).clamp(1 / _MAX_CHANGE, _MAX_CHANGE).where(std > 1e-6 * mean.abs(), 1)
    layer = encoder.layers[0]
    assert isinstance(layer, nn.Linear)
    layer.bias.add_(layer.weight @ ((mean - encoder.mean) * encoder.gain))
    layer.weight.mul_(change)
    encoder.mean.copy_(mean)
    encoder.gain.div_(change)


@torch.no_grad()
def follow_values(network: ValueNetwork, inputs: ValueInput, costs: Tensor, ranks: Ranks) -> None:
    """Move the normalisation towards the statistics of `inputs` and their `costs` [batch]."""
    encoders = [pool.encoder for pool in network.pools] if network.encoder is None else [network.encoder]
    for encoder, entities in zip(encoders, inputs.major + inputs.minor, strict=True):
        _follow(encoder, entities.rows[entities.present], ranks)  # type: ignore[arg-type]
    quadratic = [] if network.quadratic is None else [network.quadratic_output]
    _follow_output(network, costs, network.output, quadratic, ranks)


@torch.no_grad()
def follow_inputs(network: PolicyNetwork, inputs: PolicyInput, ranks: Ranks) -> None:
    """Move the input normalisation towards the statistics of `inputs`."""
    for encoder, rows in network.encoders_with_rows(inputs):
        _follow(encoder, rows, ranks)


@torch.no_grad()
def follow_own_costs(network: OwnCostNetwork, inputs: PolicyInput, costs: Tensor, ranks: Ranks) -> None:
    """Move the normalisation towards the statistics of `inputs` and their `costs` [batch, agents]."""
    follow_inputs(network, inputs, ranks)
    terms = [network.output, network.option_scorer and network.option_scorer.output]
    _follow_output(network, costs, network.value_output, [layer for layer in terms if layer], ranks)


def _follow_output(
    network: ValueNetwork | OwnCostNetwork, costs: Tensor, last: nn.Linear, others: Sequence[nn.Linear], ranks: Ranks
) -> None:
    """Update `offset`, which is added to the `last` layer, and `scale`, which multiplies `last` and the `others`."""
    mean, std = ranks.mean(torch.stack([costs.mean(), costs.std(correction=0)]))
    change = (std / network.scale).clamp(1 / _MAX_CHANGE, _MAX_CHANGE).where(std > 0, 1)
    network.scale.mul_(change)
    for layer in (last, *others):
        for parameter in layer.parameters():
            parameter.div_(change)
    last.bias.sub_((mean - network.offset) / network.scale)
    network.offset.copy_(mean)
