import pytest
import torch

import approx_mapi
from approx_mapi import MapiError
from approx_mapi.problems import Repair


def test_base_policy_costs_what_an_independent_simulator_says():
    problem = Repair()
    result = approx_mapi.evaluate(problem, {"base": problem.base_policy}, 4000)["base"]
    assert result["cost"] == pytest.approx(4529, abs=7 + 1.5 * result["ci95"])
    assert result["truncated"] == 0


def test_a_stage_pays_then_acts_then_worsens_then_looks():
    problem = Repair(robots=2, edges=[(0, 1), (1, 2), (1, 3)])
    state = problem.state_from(robots=[[0, 1]], beliefs=torch.eye(5)[[4, 1, 2, 3]][None])
    assert problem.allowed(state).tolist() == [[[True, True, False, False], [True] * 4]]
    following, cost = problem.step(state, torch.tensor([[0, 3]]), torch.tensor([[0.995, 0.5, 0.5, 0.94]]))
    assert float(cost) == pytest.approx(111.1)
    assert following.robots.tolist() == [[0, 3]]
    expected = [[0, 1, 0, 0, 0], [0, 0.98, 0.02, 0, 0], [0, 0, 0.97, 0.03, 0], [0, 0, 0, 1, 0]]
    assert torch.allclose(following.beliefs[0], torch.tensor(expected))


@pytest.mark.parametrize(
    ("edges", "cause"), [([(0, 1), (2, 3)], "no path"), ([(0, 0), (0, 1)], "itself"), ([], "2 to")]
)
def test_bad_graphs_are_refused(edges, cause):
    with pytest.raises(MapiError, match=f"problem.edges: .*{cause}"):
        Repair(edges=edges)
