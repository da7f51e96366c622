"""The nearest-neighbour search, against a brute-force comparison of all pairs."""

import pytest
import torch

from approx_mapi.contract.states import leaves
from approx_mapi.features import entities, search
from approx_mapi.features.inference import infer_schema
from approx_mapi.features.probing import probe
from approx_mapi.features.rows import Features
from approx_mapi.features.space import FAR, Geometry, Space
from approx_mapi.problems import Spiders


@pytest.mark.parametrize("whole", [True, False])
@pytest.mark.parametrize("share", [1, 0.5, 0.01, 0])
@pytest.mark.parametrize("layout", ["even", "clustered", "line", "itself"])
def test_the_search_finds_what_all_pairs_show(whole, share, layout):
    torch.manual_seed(0)
    things, origins = 60 * torch.rand(2, 300, 3), 70 * torch.rand(2, 200, 3) - 5
    things = things**3 / 3600 if layout == "clustered" else things * torch.tensor([layout != "line", 1])[:, None, None]
    things, origins = (points.floor() if whole else points for points in (things, origins))
    present, origins = (torch.rand(300, 3) < share).int(), things if layout == "itself" else origins
    geometry = Geometry(Space(has_axes=True, whole=whole, low=[0, 0], high=[60, 60], unit=1))
    pairs = geometry.distance(things, origins).masked_fill(present[:, None] == 0, FAR)
    if layout == "itself":
        pairs = pairs.masked_fill(torch.eye(300, dtype=torch.bool)[..., None], FAR)
    expected = pairs.sort(dim=0, stable=True)
    ticks, index = search.search(things, present, origins, None, 4, geometry.between)
    assert torch.equal(ticks, expected.values[:4])
    assert torch.equal(index[ticks < FAR], expected.indices[:4][ticks < FAR])


@pytest.mark.parametrize("is_derived", [False, True])
def test_a_large_team_sees_the_same_without_pairing_all(is_derived, monkeypatch):
    torch.manual_seed(0)
    small, problem = Spiders(20, 20, 8, 8), Spiders(50, 50, 300, 200)
    features = Features(
        problem, infer_schema(small, probe(small, episodes=(32,))).moved_to(problem) if is_derived else None
    )
    state = problem.initial(3)._replace(alive=torch.rand(3, 200) < torch.tensor([[1], [0.5], [0.02]]))

    def seen():
        values = features.for_value(state)
        return [*leaves(features.for_policy(state)), *(kind.rows[kind.present] for kind in values.major + values.minor)]

    with monkeypatch.context() as patch:
        patch.setattr(entities.EntitySets, "ticks", None)
        searched = seen()
    monkeypatch.setattr(search, "_WORTH_PAIRS", 10**9)
    torch.testing.assert_close(searched, seen(), atol=1e-4, rtol=0)


def test_a_large_team_catches_the_flies_in_its_cells():
    problem = Spiders(12, 12, 60, 40)
    state = problem.initial(50)
    following, _ = problem.step(state, torch.randint(5, (50, 60)), torch.rand(50, 40))
    caught = (following.flies[:, :, None] == following.spiders[:, None]).all(3).any(2)
    assert torch.equal(following.alive, ~caught) and 0.1 < caught.float().mean() < 0.9
