"""How the structure of a problem's state is inferred, and the features that are derived from that structure."""

from dataclasses import dataclass
from typing import NamedTuple

import networkx as nx
import pytest
import torch

import approx_mapi
from approx_mapi import MapiError, Problem, Things
from approx_mapi.contract.adapter import reader_of
from approx_mapi.contract.states import leaves, take
from approx_mapi.features import relations
from approx_mapi.features.code import as_code
from approx_mapi.features.inference import infer_schema
from approx_mapi.features.probing import probe
from approx_mapi.features.rows import Features
from approx_mapi.features.schema import FeatureSchema
from approx_mapi.features.space import FAR, Geometry, nearest, squash
from approx_mapi.learning.inputs import joined, rows_of
from approx_mapi.problems import Foraging, Repair, Spiders
from examples.drones import Drones
from examples.lost_sales import LostSales
from examples.patrol import CORRIDORS, Patrol
from examples.wildfire import Wildfire
from tests.support import ROOT, SMALL_BUDGET


def undescribed(kind):
    members = {name: getattr(Problem, name) for name in ("things", "features", "value_features")}
    return type(kind.__name__, (kind,), members)


def studied(problem):
    sample = probe(problem)
    return infer_schema(problem, sample), take(sample.states, slice(-200, None))


def seen(problem, schema, state):
    features = Features(problem, schema)
    policy, value = features.for_policy(state), features.for_value(state)
    sets = (*policy.context, *value.major, *value.minor)
    return [policy.rows, *leaves(policy.options), *(group.rows * group.present[..., None] for group in sets)]


def same(one, other):
    return all(a.shape == b.shape and torch.allclose(a, b, atol=1e-4) for a, b in zip(one, other, strict=True))


class Harbour(NamedTuple):
    boat_x: torch.Tensor
    boat_y: torch.Tensor
    buoys: torch.Tensor  # -1 once collected
    tide: torch.Tensor


class Boats(Problem):
    """A state that is hard to infer: as many buoys as boats, x and y in separate fields, and -1 for an absent buoy."""

    control_counts, noise_size, discount = (4, 4), 1, 0.9

    def initial(self, batch):
        x, y = torch.randint(5, (2, batch, 2))
        return Harbour(x, y, torch.randint(5, (batch, 2, 2)), torch.rand(batch))

    def step(self, state, controls, noise):
        x = (state.boat_x + (controls == 0).long() - (controls == 1).long()).clamp(0, 4)
        y = (state.boat_y + (controls == 2).long() - (controls == 3).long()).clamp(0, 4)
        met = (torch.stack([x, y], 2)[:, :, None] == state.buoys[:, None]).all(3).any(1)
        cost = (state.buoys[..., 0] >= 0).sum(1) * state.tide
        return Harbour(x, y, state.buoys.masked_fill(met[..., None], -1), noise[:, 0]), cost

    def base_policy(self, state):
        return torch.zeros(len(state.tide), 2, dtype=torch.long) + (state.tide[:, None] * 4).long()


PROBLEMS = {
    "spiders": lambda: undescribed(Spiders)(6, 6, 3, 3),
    "foraging": lambda: undescribed(Foraging)(7, 7),
    "repair": lambda: undescribed(Repair)(3, 2, 4),
    "wildfire": Wildfire,
    "patrol": Patrol,
    "drones": Drones,
    "boats": Boats,
}


@pytest.mark.parametrize(
    ("name", "lines"),
    [
        ("spiders", ["Things(at=state.spiders, agents=True)", "Things(at=state.flies, present=state.alive)"]),
        ("foraging", ["at=state.foods, present=state.food_levels > 0", "Things(total_food=state.total_food)"]),
        ("repair", ["Things(at=state.robots, agents=True)", ".cumsum(1) - 1, beliefs=state.beliefs"]),
        ("wildfire", ["Things.on_grid(fire=state.fire, trees=state.trees)"]),
        ("drones", ["Things(at=state.calls, present=~state.answered, urgency=state.urgency)"]),
        (
            "boats",
            ["at=torch.stack([state.boat_x, state.boat_y], -1), agents=True", "present=state.buoys[:, :, 0] >= 0"],
        ),
    ],
)
def test_the_guess_is_what_an_author_would_write_and_can_be_pasted(name, lines):
    problem = PROBLEMS[name]()
    schema, state = studied(problem)
    code, scope = as_code(schema.guesses, reader_of(problem).leaf_types(), "torch"), {}
    assert [line for line in lines if line not in code] == []
    exec(code, scope)
    problem.__class__ = type("Pasted", (type(problem),), {"things": scope["things"]})
    approx_mapi.check(problem)
    assert same(seen(problem, schema, state), seen(problem, schema.model_copy(update={"guesses": None}), state))


@pytest.mark.parametrize("name", PROBLEMS)
def test_every_field_reaches_both_networks(name):
    problem = PROBLEMS[name]()
    schema, state = studied(problem)
    features = Features(problem, schema.model_copy(update={"sees_base": False}))
    for field in state._fields:
        changed = state._replace(**{field: getattr(state, field).roll(100, 0)})
        if field == "stage":
            changed = state._replace(stage=state.stage + 1)
        for encode in (features.for_policy, features.for_value):
            one, other = (
                [leaf.float() for leaf in leaves(encode(batch)) if leaf.is_floating_point()]
                for batch in (state, changed)
            )
            assert not same(one, other), field


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_states_features_do_not_depend_on_its_batch(name):
    problem = PROBLEMS[name]()
    schema, state = studied(problem)
    stored = FeatureSchema.model_validate(schema.model_dump(mode="json"))
    whole = Features(problem, schema).for_policy(state)
    parts = joined([Features(problem, stored).for_policy(take(state, part)) for part in (slice(1), slice(1, None))])
    assert same([whole.rows, *leaves(whole.options)], [parts.rows, *leaves(parts.options)])
    first = rows_of(whole, slice(1)).context[-1]
    assert torch.allclose(first.rows[first.present], parts.context[-1].rows[:1][parts.context[-1].present[:1]])
    in_batch, alone = (Features(problem, schema).for_value(given).major[0] for given in (state, take(state, slice(1))))
    assert torch.allclose(in_batch.rows[0][in_batch.present[0]], alone.rows[alone.present], atol=1e-5)


def test_the_ranks_in_a_long_list_count_only_the_things_that_are_present():
    class Queue(NamedTuple):
        slack: torch.Tensor  # [batch, 80]
        is_waiting: torch.Tensor  # [batch, 80]

    class Crowd(Problem):
        control_counts, discount = (2,), 0.5

        def initial(self, batch):
            return Queue(torch.randn(batch, 80), torch.rand(batch, 80) < 0.9)

        def step(self, state, controls, noise):
            return state, controls[:, 0].float()

        def things(self, state):
            return {"jobs": Things(present=state.is_waiting, slack=state.slack)}

    problem = Crowd()
    schema, state = studied(problem)[0], problem.initial(20)
    entities = Features(problem, schema)._entity_sets(state)
    jobs, shortest = entities.others[0], int(state.is_waiting.sum(1).argmin())  # which is padded the most
    ranks = relations.ranks(entities, jobs)[:, jobs.mask[:, shortest] > 0, shortest]
    lower, higher, _ = ranks.unflatten(0, (3, -1))[:, 0]
    slack = state.slack[shortest, state.is_waiting[shortest]]
    torch.testing.assert_close(lower, squash((slack[:, None] > slack).sum(1).float()))
    torch.testing.assert_close(higher, squash((slack[:, None] < slack).sum(1).float()))


def test_a_flag_that_is_no_mask_hides_nothing():
    class Sleepers(undescribed(Spiders)):
        def step(self, state, controls, noise):
            following, cost = super().step(state, controls, noise)
            return following, cost + 0.1 * (state.flies[..., 0] * ~state.alive).sum(1)

    flies = studied(Sleepers(5, 5, 2, 3))[0].guesses["flies"]
    assert flies.masks == []
    assert list(flies.attributes) == ["alive"]


def test_what_an_absent_thing_holds_changes_nothing():
    problem = Drones()
    schema, state = studied(problem)
    rubbish = state._replace(
        calls=state.calls.masked_fill(state.answered[..., None], torch.nan),
        urgency=state.urgency.masked_fill(state.answered, 1e9),
    )
    schema.sees_base = False
    assert same(seen(problem, schema, state), seen(problem, schema, rubbish))


def test_units_do_not_matter():
    def described(unit):
        class Described(Drones):
            def things(self, state):
                calls = Things(
                    at=unit * state.calls, present=~state.answered, urgency=(state.urgency + 0.5) / unit**0.1
                )
                return {"drones": Things(at=unit * state.drones, agents=True), "calls": calls}

        torch.manual_seed(0)
        schema, state = studied(problem := Described())
        return Features(problem, schema).for_value(state).major[0].rows

    assert ((described(1.0) - described(2**-12)).abs() < 1e-3).float().mean() > 0.999


def test_a_graph_and_its_doors_are_found_from_the_moves():
    space = studied(Patrol())[0].space
    nodes = torch.arange(18.0)[None, :, None]
    paths = dict(nx.all_pairs_shortest_path_length(nx.Graph(CORRIDORS)))
    assert Geometry(space).distance(nodes, nodes)[..., 0].tolist() == [
        [paths[a][b] for b in range(18)] for a in range(18)
    ]
    assert space.destinations == Patrol().doors.tolist()


def test_distances_go_round_walls():
    problem = Spiders(4, 4, 2, 2, [(0, 1), (1, 1), (2, 1)])
    corners = torch.tensor([[[0.0], [0.0]], [[0.0], [2.0]]])
    assert Geometry(studied(problem)[0].space).distance(corners, corners)[0, 1, 0] == 8


def test_controls_that_name_things_and_agents_that_differ_are_noticed():
    drones, spiders = studied(Drones())[0], studied(Spiders(5, 5, 3, 5))[0]
    assert (drones.naming.kind, drones.naming.shift, spiders.naming) == ("calls", 1, None)
    assert [schema.kinds[0].distinct for schema in (drones, spiders)] == [True, False]


@pytest.mark.parametrize("size", [1, 3, 40])
def test_nearest_is_a_stable_sort(size):
    ticks = torch.randint(6, (size, 4, 50), dtype=torch.int32)
    least, index = nearest(ticks, 4)
    expected = ticks.sort(dim=0, stable=True)
    assert torch.equal(least[:size], expected.values[:4])
    assert torch.equal(index[:size], expected.indices[:4])
    assert (least[size:] >= FAR).all()


def test_check_prints_the_reading(cli):
    output = cli("check", "--problem.name=examples/drones.py:Drones", "spiders")
    assert "def things(self, state):" in output
    assert "Control 1 + k names row k of calls." in output


def test_check_takes_a_problem_without_a_config_file(cli, refused):
    assert "state.orders" in cli("check", f"--problem.name={ROOT / 'examples' / 'lost_sales.py'}:LostSales")
    assert "--problem.name" in refused("check")


def test_amounts_that_keep_changing_are_no_categories():
    class Kept(LostSales):
        def step(self, state, controls, noise):
            return state, noise[:, 0]

        def initial(self, batch):
            return super().initial(batch)._replace(orders=torch.randint(9, (batch, 3)))

    levels = [
        [attribute.levels for kind in studied(problem)[0].kinds for attribute in kind.attributes]
        for problem in (LostSales(), Kept())
    ]
    assert levels == [[0], [9]]


@pytest.mark.slow
def test_a_described_policy_carries_over_to_a_larger_team_and_world(tmp_path):
    settings = SMALL_BUDGET | {"problem": {"height": 5, "width": 5, "spiders": 3}, "network.features": "derived"}
    approx_mapi.train("spiders", tmp_path, iterations=8, quiet=True, **settings)
    policy = approx_mapi.load(tmp_path / "best.ckpt", problem={"height": 7, "width": 6, "spiders": 5, "flies": 3})
    assert policy.features.schema.space.high == [6, 5]
    network = approx_mapi.evaluate(policy.problem, {"base": policy.problem.base_policy, "it": policy}, 1000)["it"]
    assert network["difference"] + network["difference_ci95"] < 0
    with pytest.raises(MapiError, match="spiders"):
        approx_mapi.load(tmp_path / "best.ckpt", problem=Foraging())


@pytest.mark.parametrize(
    ("name", "suffix"),
    [
        *(pytest.param(name, "pt2", marks=pytest.mark.slow) for name in ("boats", "patrol", "drones", "wildfire")),
        pytest.param("drones", "onnx", marks=pytest.mark.slow),
    ],
)
def test_plain_problems_beat_their_heuristics_and_export(name, suffix, tmp_path):
    problem = PROBLEMS[name]()
    sizes = {"improvement.samples": 2, "improvement.states": 384, "scoring.episodes": 8, "scoring.final_episodes": 100}
    assert approx_mapi.train(
        problem, tmp_path, iterations=2, rounds=4, quiet=True, **sizes, **{"evaluation.states": 3000}
    )["beats_base"]
    policy, state = (
        approx_mapi.load(tmp_path / "best.ckpt", problem=problem),
        take(probe(problem).states, slice(-300, None)),
    )
    approx_mapi.export(policy, path := tmp_path / f"policy.{suffix}")
    if suffix == "pt2":
        controls = torch.export.load(path).module()(*state)
    else:
        inputs = {name: field.numpy() for name, field in state._asdict().items()}
        controls = torch.tensor(pytest.importorskip("onnxruntime").InferenceSession(path).run(None, inputs)[0])
    assert torch.equal(controls, policy.act(state))


def test_a_base_policy_that_cannot_be_traced_stays_out_of_the_features():
    @dataclass
    class Looping(Boats):
        def base_policy(self, state):
            return torch.tensor([[int(4 * tide)] * 2 for tide in state.tide.tolist()])

    assert [studied(kind())[0].sees_base for kind in (Boats, Looping)] == [True, False]
