"""The networks' fast inference against the plain arithmetic that trains them."""

import pytest
import torch

from approx_mapi import Entities
from approx_mapi.config.settings import NetworkSettings
from approx_mapi.features.rows import ValueInput
from approx_mapi.learning import kernels, networks


def value_network_and_inputs(batch, entities, batch_last=False):
    torch.manual_seed(batch)
    rows = torch.randn(7, entities, batch).transpose(0, 2) if batch_last else torch.randn(batch, entities, 7)
    inputs = ValueInput((Entities(rows, torch.rand(batch, entities) < 0.7),))
    network = networks.ValueNetwork(inputs, NetworkSettings())
    torch.nn.init.normal_(network.output.weight)
    return network, inputs


@pytest.mark.parametrize("batch_last", [False, True])
@pytest.mark.parametrize(("batch", "entities"), [(1, 3), (5, 1), (777, 1), (1024, 2), (3001, 5)])
def test_inference_gives_the_values_that_training_sees(batch, entities, batch_last):
    network, inputs = value_network_and_inputs(batch, entities, batch_last)
    expected = network(inputs).detach()
    with torch.no_grad():
        torch.testing.assert_close(network(inputs), expected, atol=1e-4, rtol=1e-4)


@pytest.mark.skipif(kernels.fused_layer() is None, reason="this build of torch has no oneDNN")
def test_batches_of_nearby_sizes_share_their_kernels(monkeypatch):
    shapes, fused = set(), kernels.fused_layer()
    monkeypatch.setattr(
        kernels, "fused_layer", lambda: lambda rows, *rest: shapes.add(rows.shape) or fused(rows, *rest)
    )
    with torch.no_grad():
        for batch in range(1100, 1140):
            network, inputs = value_network_and_inputs(batch, 2)
            network(inputs)
    assert 0 < len(shapes) < 10
