import pytest
import torch

import approx_mapi
from approx_mapi import MapiError
from approx_mapi.problems import Spiders
from tests.support import EXACT_ROWS, instance

SIMULATED_ROWS = [
    {"height": 10, "width": 10, "spiders": 4, "flies": 2, "base": 8.03},
    {"height": 20, "width": 20, "spiders": 16, "flies": 8, "base": 13.85},
]


@pytest.mark.parametrize("row", EXACT_ROWS + SIMULATED_ROWS)
def test_base_policy_costs_what_an_independent_solver_says(row):
    problem = Spiders(**instance(row))
    result = approx_mapi.evaluate(problem, {"base": problem.base_policy}, 200_000 if "optimal" in row else 30_000)[
        "base"
    ]
    assert result["cost"] == pytest.approx(row["base"], abs=2 * result["ci95"])
    assert result["truncated"] == 0


def test_swapping_cells_catches_nothing_and_meeting_does():
    problem = Spiders(1, 3, 1, 1)
    state = problem.state_from(spiders=[[[0, 0]]] * 2, flies=[[[0, 1]]] * 2, alive=[[True]] * 2)
    left, stay = 0.7, 0.1
    following, cost = problem.step(state, torch.tensor([[4], [4]]), torch.tensor([[left], [stay]]))
    assert following.alive.tolist() == [[True], [False]]
    assert cost.tolist() == [1, 1]


def test_base_policy_walks_round_walls_and_breaks_ties_by_index():
    problem = Spiders(3, 3, 1, 2, walls=[(0, 1), (1, 1)])
    state = problem.state_from(
        spiders=[[[0, 0]], [[2, 1]], [[2, 1]]],
        flies=[[[0, 2], [0, 2]], [[2, 2], [2, 0]], [[2, 2], [2, 0]]],
        alive=[[True, True], [True, True], [False, True]],
    )
    assert problem.base_policy(state).tolist() == [[2], [4], [3]]


@pytest.mark.parametrize("walls", [[], [(1, 1), (2, 3)]])
def test_where_a_dead_fly_lies_changes_nothing(walls):
    problem = Spiders(6, 5, 3, 5, walls)
    state = problem.initial(200)._replace(alive=torch.rand(200, 5) < 0.5)
    elsewhere = state.flies.where(state.alive[..., None], torch.randint(-99, 99, (200, 5, 2)))
    moved = problem.state_from(spiders=state.spiders, flies=elsewhere, alive=state.alive)
    assert torch.equal(problem.base_policy(state), problem.base_policy(moved))
    assert torch.equal(problem.features(state).rows, problem.features(moved).rows)
    assert torch.equal(problem.value_features(state).rows, problem.value_features(moved).rows)


def test_mirrored_situations_look_alike_and_their_controls_correspond():
    problem = Spiders(7, 7, 2, 1)
    spiders, flies = torch.tensor([[[1, 2], [6, 4]]]), torch.tensor([[[4, 3]]])
    views = problem.features(problem.state_from(spiders=spiders, flies=flies, alive=[[True]]))
    turned = problem.features(problem.state_from(spiders=6 - spiders.flip(2), flies=6 - flies.flip(2), alive=[[True]]))
    assert torch.allclose(views.rows, turned.rows)
    assert torch.equal(views.slots, turned.slots[..., [0, 4, 3, 2, 1]])


GOOD = {"spiders": [[[0, 0]]], "flies": [[[2, 2]]], "alive": [[True]]}


@pytest.mark.parametrize(
    ("field", "value", "cause"),
    [
        ("spiders", [[0, 0]], "shape"),
        ("spiders", [[[0, 3]]], "off the 3x3 grid"),
        ("spiders", [[[1, 1]]], "wall"),
        ("spiders", [[[2**32, 0]]], "whole numbers"),
        ("flies", [[[-1, 0]]], "off the 3x3 grid"),
        ("flies", [[[float("nan"), 0]]], "NaN"),
        ("flies", [[[0.5, 0]]], "whole numbers"),
        ("flies", [[[0, 0], [1]]], "rectangular"),
        ("alive", [[2]], "true or false"),
        ("alive", [[True], [True]], "2 rows"),
        ("alive", "yes", "numbers"),
    ],
)
def test_state_from_names_the_field_at_fault(field, value, cause):
    with pytest.raises(MapiError, match=f"{field}: .*{cause}"):
        Spiders(3, 3, 1, 1, [(1, 1)]).state_from(**GOOD | {field: value})
