"""Tests that the built-in problems must pass with their optional parts enabled, and tests of the spiders' terrain."""

import warnings

import pytest
import torch

import approx_mapi
from approx_mapi import MapiError
from approx_mapi.problems import Foraging, Queues, Repair, Spiders, Structure

INSTANCES = {
    "spiders": lambda: Spiders(4, 5, 2, 2, [(0, 0)], travel_cost=0.25, terrain=[(1, 1, 2)]),
    "foraging": lambda: Foraging(horizon=5),
    "repair": lambda: Repair(2, edges=[("a", "b", 1), ("b", "c", 2)], discount=0.5),
    "structure": lambda: Structure(3, 2, inspected=2),
    "queues": lambda: Queues([0.3, 0, 0.3]),
}


@pytest.mark.parametrize("name", INSTANCES)
def test_it_conforms_and_draws_without_a_warning(name, tmp_path):
    problem = INSTANCES[name]()
    with warnings.catch_warnings(action="error"):
        approx_mapi.check(problem)
        approx_mapi.render(problem, {"base": problem.base_policy}, tmp_path / "it.gif", stages=1)
    assert (tmp_path / "it.gif").read_bytes().startswith(b"GIF")


@pytest.mark.parametrize("name", INSTANCES)
def test_a_default_dtype_of_float64_changes_no_cost(name):
    def cost():
        problem = INSTANCES[name]()
        approx_mapi.check(problem)
        return approx_mapi.evaluate(problem, {"base": problem.base_policy}, 500)["base"]

    usual = cost()
    torch.set_default_dtype(torch.float64)
    try:
        assert cost()["cost"] == pytest.approx(usual["cost"], abs=2 * usual["ci95"])
    finally:
        torch.set_default_dtype(torch.float32)


def test_a_spider_pays_for_the_cell_that_it_enters_while_a_fly_lives():
    problem = Spiders(3, 3, 3, 1, travel_cost=0.25, terrain=[(1, 1, 2)])
    state = problem.state_from(spiders=[[[0, 1], [1, 1], [0, 0]]] * 3, flies=[[[2, 2]]] * 3, alive=[[1], [1], [0]])
    cost = problem.step(state, torch.tensor([[2, 0, 1], [0, 3, 4], [2, 3, 4]]), torch.zeros(3, 1))[1]
    assert cost.tolist() == [1 + 2, 1 + 0.25 + 0.25, 0]


def test_the_networks_see_terrain_and_nothing_new_without_it():
    plain, paying = Spiders(4, 4, 1, 1), Spiders(4, 4, 1, 1, travel_cost=0.25)
    below, beside = (Spiders(4, 4, 1, 1, terrain=[(*cell, 2)]) for cell in ((1, 0), (0, 1)))
    state = plain.state_from(spiders=[[[0, 0]]], flies=[[[2, 1]]], alive=[[True]])
    for seen in (lambda problem: problem.features(state).rows, lambda problem: problem.value_features(state).rows):
        assert torch.equal(seen(plain), seen(paying)) and not torch.equal(seen(below), seen(beside))
    # Terrain adds columns, which begin with the tolls of the four first steps.
    added = plain.features(state).rows.shape[-1]
    tolls = torch.cat([problem.features(state).rows[0, :, added : added + 4] for problem in (below, beside)])
    assert tolls.sort().values.expm1().tolist() == [pytest.approx([0, 0, 0, 2])] * 2
    assert tolls[0].argmax() != tolls[1].argmax()
    assert not paying.things(state)["spiders"].attributes
    first_steps = below.things(state)["spiders"].attributes["tolls"][0, 0, :4]
    assert first_steps.expm1().tolist() == pytest.approx([0, 2, 0, 0])


@pytest.mark.parametrize(
    ("terrain", "cause"),
    [
        ([(3, 0, 1)], "off the"),
        ([(1, 1, 1)], "a wall"),
        ([(0, 0, 1), (0, 0, 2)], "two costs"),
        ([(0, 0, -1)], "equal to 0"),
    ],
)
def test_bad_terrain_is_named(terrain, cause):
    with pytest.raises(MapiError, match=f"problem.terrain: .*{cause}"):
        Spiders(3, 3, 1, 1, [(1, 1)], terrain=terrain)
