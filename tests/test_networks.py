"""The networks' fast inference path gives the same outputs as the forward pass used in training."""

import pytest
import torch

from approx_mapi import Entities
from approx_mapi.config.settings import NetworkSettings
from approx_mapi.features.rows import PolicyInput, ValueInput
from approx_mapi.learning import kernels, networks
from approx_mapi.learning.inputs import rows_of


def value_network_and_inputs(batch, entities, batch_last=False, share=0.7):
    torch.manual_seed(batch)
    rows = torch.randn(7, entities, batch).transpose(0, 2) if batch_last else torch.randn(batch, entities, 7)
    inputs = ValueInput((Entities(rows, torch.rand(batch, entities) < share),))
    network = networks.ValueNetwork(inputs, NetworkSettings())
    torch.nn.init.normal_(network.output.weight)
    return network, inputs


@pytest.mark.parametrize("batch_last", [False, True])
@pytest.mark.parametrize(("batch", "entities"), [(1, 3), (5, 1), (777, 1), (1024, 2), (3001, 5), (300, 31), (9000, 2)])
@pytest.mark.parametrize("share", [0, 0.2, 0.7])
def test_inference_gives_the_values_that_training_sees(batch, entities, batch_last, share):
    network, inputs = value_network_and_inputs(batch, entities, batch_last, share)
    expected = network(inputs).detach()
    with torch.no_grad():
        torch.testing.assert_close(network(inputs), expected, atol=1e-4, rtol=1e-4)


@torch.no_grad()
def test_of_a_set_that_is_mostly_empty_only_the_present_rows_are_encoded():
    rows, present = value_network_and_inputs(1000, 10, batch_last=True, share=0.2)[1].major[0]
    counts = []
    total = kernels.summed(lambda block: counts.append(block.shape[:-1].numel()) or block.square(), rows, present)
    torch.testing.assert_close(total, (rows.square() * present[..., None]).sum(1))
    assert sum(counts) == present.sum()


@pytest.mark.parametrize("filler", [torch.nan, torch.inf])
@pytest.mark.parametrize("batch_last", [False, True])
@torch.no_grad()
def test_what_absent_rows_hold_does_not_matter(filler, batch_last):
    network, inputs = value_network_and_inputs(1000, 3, batch_last)
    expected, (rows, present) = network(inputs), inputs.major[0]
    rows[~present] = filler
    torch.testing.assert_close(network(inputs), expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("batch_last", [False, True])
@pytest.mark.parametrize("learns", [False, True])
def test_bf16_gives_nearly_the_same_values(batch_last, learns):
    network, inputs = value_network_and_inputs(1100, 3, batch_last)
    expected = network(inputs).detach()
    with torch.set_grad_enabled(learns), torch.autocast("cpu", torch.bfloat16):
        assert 0 < (network(inputs) - expected).std() < 0.03 * expected.std()


@pytest.mark.parametrize("heads", ["independent", "sequential"])
def test_a_policy_scores_a_large_batch_as_it_does_small_ones(heads):
    def batch_last(*shape):
        return torch.randn(*shape[::-1], 700).permute(*range(len(shape), -1, -1))

    torch.manual_seed(0)
    slots, context = torch.arange(4).expand(700, 3, 4), Entities(batch_last(5, 6), torch.rand(700, 5) < 0.7)
    inputs = PolicyInput(batch_last(3, 9), slots, slots >= 0, batch_last(3, 4, 8), context=(context,))
    network = networks.PolicyNetwork(inputs, NetworkSettings(heads=heads))
    torch.nn.init.normal_(network.option_scorer.output.weight)
    network.calibrate(inputs)
    with torch.no_grad():
        parts = [network.scores(rows_of(inputs, slice(first, first + 20))) for first in range(0, 700, 20)]
        torch.testing.assert_close(network.scores(inputs), torch.cat(parts), atol=1e-4, rtol=1e-4)


@pytest.mark.skipif(not (kernels.fused_layer() and kernels._FUSED_BF16), reason="it needs oneDNN, and bf16 in hardware")
def test_batches_of_nearby_sizes_share_their_kernels(monkeypatch):
    shapes, fused = set(), kernels.fused_layer()
    monkeypatch.setattr(
        kernels, "fused_layer", lambda: lambda rows, *rest: shapes.add(rows.shape) or fused(rows, *rest)
    )
    with torch.no_grad(), torch.autocast("cpu", torch.bfloat16):
        for batch in range(1100, 1140):
            network, inputs = value_network_and_inputs(batch, 2)
            network(inputs)
    assert 0 < len(shapes) < 10
