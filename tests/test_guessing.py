"""The same `Things` are inferred from many layouts of one problem's state, whatever its fields are called."""

import random
from collections import namedtuple
from dataclasses import dataclass

import numpy as np
import pytest
import torch

import approx_mapi
from approx_mapi import Batched, Problem, Simulator
from approx_mapi.adapters.conversion import as_problem
from approx_mapi.contract.states import take
from approx_mapi.features.inference import infer_schema
from approx_mapi.features.probing import probe
from approx_mapi.features.rows import Features
from approx_mapi.features.scaling import scaled
from approx_mapi.features.schema import Attribute
from tests.support import simulator

MOVES = torch.tensor([[0, 0], [-1, 0], [1, 0], [0, -1], [0, 1]])
Town = namedtuple("Town", "vans calls age open")


def start(batch):
    vans, calls = torch.randint(8, (batch, 3, 2)), torch.randint(8, (batch, 5, 2))
    return Town(vans, calls, torch.zeros(batch, 5, dtype=torch.long), torch.rand(batch, 5) < 0.5)


def stage(town, controls, noise):
    vans = (town.vans + MOVES[controls]).clamp(0, 7)
    waiting = town.open & ~(vans[:, :, None] == town.calls[:, None]).all(3).any(1)
    draws = noise.reshape(-1, 5, 3)
    new = ~waiting & (draws[..., 0] < 0.1)
    calls = town.calls.where(~new[..., None], (8 * draws[..., 1:]).long())
    return Town(vans, calls, ((town.age + 1) * waiting).clamp(max=7), waiting | new), town.open.sum(1).float()


def table(town):
    return torch.cat([town.calls, town.age[..., None], town.open[..., None]], 2)


def untabled(vans, rows):
    return Town(vans.long(), rows[..., :2].long(), rows[..., 2].long(), rows[..., 3] > 0)


SPELLINGS = {
    "natural": (tuple, lambda *fields: Town(*fields)),
    "table": (lambda town: (town.vans, table(town)), untabled),
    "turned": (lambda town: (town.vans.mT, table(town).mT), lambda vans, rows: untabled(vans.mT, rows.mT)),
    "one table": (
        lambda town: (torch.cat([torch.nn.functional.pad(town.vans, (0, 2)), table(town)], 1),),
        lambda rows: untabled(rows[:, :3, :2], rows[:, 3:]),
    ),
    "shuffled axes": (
        lambda town: (
            town.calls[..., 1],
            town.age,
            town.vans[..., 0],
            ~town.open,
            town.vans[..., 1],
            town.calls[..., 0],
        ),
        lambda call_y, age, van_x, closed, van_y, call_x: Town(
            torch.stack([van_x, van_y], 2), torch.stack([call_x, call_y], 2), age, ~closed
        ),
    ),
    "flat fields": (
        lambda town: (torch.cat([field.flatten(1).float() for field in town], 1),),
        lambda flat: Town(
            flat[:, :6].long().view(-1, 3, 2),
            flat[:, 6:16].long().view(-1, 5, 2),
            flat[:, 16:21].long(),
            flat[:, 21:] > 0,
        ),
    ),
    "flat rows": (
        lambda town: (torch.cat([table(town).flatten(1), town.vans.flatten(1)], 1).double(),),
        lambda flat: untabled(flat[:, 20:].reshape(-1, 3, 2), flat[:, :20].reshape(-1, 5, 4)),
    ),
}


def spelt(name, library=torch):
    pack, unpack = SPELLINGS[name]
    record = namedtuple("State", ["speed", "stage", "level", "x", "y", "controls"][: len(pack(start(1)))])

    def packed(town):
        return record(*(field if library is torch else field.numpy() for field in pack(town)))

    class Spelt(Problem):
        control_counts, noise_size, discount = (5,) * 3, 15, 0.9

        def initial(self, batch):
            return packed(start(batch))

        def step(self, state, controls, noise):
            town, cost = stage(unpack(*map(torch.as_tensor, state)), torch.as_tensor(controls), torch.as_tensor(noise))
            return packed(town), cost

    return Spelt()


def kinds_of(things):
    return next(kind for kind in things.values() if kind.agents), [kind for kind in things.values() if not kind.agents]


@pytest.mark.parametrize(
    ("name", "library"), [*((name, torch) for name in SPELLINGS), ("flat rows", np), ("turned", np)]
)
def test_places_and_masks_are_found_however_they_are_packed(name, library):
    given, scope = spelt(name, library), {}
    exec(approx_mapi.check(given).things, scope)
    type(given).things = scope["things"]
    problem = as_problem(given)
    state = take(probe(problem, episodes=(8,)).states, slice(-50, None))
    town, (vans, (calls,)) = SPELLINGS[name][1](*state), kinds_of(problem.things(state))
    assert torch.equal(vans.at.long(), town.vans) and torch.equal(calls.at.long(), town.calls)
    assert torch.equal(calls.present, town.open) and [column.tolist() for column in calls.attributes.values()] == [
        town.age.tolist()
    ]


@dataclass
class Call:
    north: int
    wanted: str
    east: int


class Couriers(Simulator):
    """Served calls stay in the list. A call stores (north, east), whereas a rider stores (east, north)."""

    control_counts, discount, workers = (5, 5), 0.9, 1

    def initial(self, rng):
        calls = [Call(random.randrange(6), "yes", random.randrange(6)) for _ in range(3)]
        return {"riders": [(random.randrange(6), random.randrange(6)) for _ in range(2)], "calls": calls}

    def step(self, state, controls, rng):
        state["riders"] = [
            tuple(np.clip(at + MOVES[control].numpy(), 0, 5).tolist())
            for at, control in zip(state["riders"], controls, strict=True)
        ]
        for call in state["calls"]:
            if (call.east, call.north) in state["riders"]:
                call.wanted = "no"
        return state, sum(call.wanted == "yes" for call in state["calls"])


def pasted(given):
    scope = {}
    exec(approx_mapi.check(given).things, scope)
    return type("Pasted", (type(given),), {"things": scope["things"]})()


def test_a_flag_of_objects_parts_them_and_hides_nothing():
    state = {"riders": [(0, 1), (2, 3)], "calls": [Call(5, "no", 4), Call(1, "yes", 2), Call(0, "yes", 3)]}
    problem = Batched(pasted(Couriers()))
    riders, calls = kinds_of(problem.things(problem.state_from(values=[state])))
    assert riders.at.tolist() == [[[0, 1], [2, 3]]]
    assert sorted(kind.at[kind.present].tolist() for kind in calls) == [[[2, 1], [3, 0]], [[4, 5]]]


DOORS = {
    "hall": ["lab", "yard"],
    "lab": ["hall", "store"],
    "store": ["lab", "roof"],
    "roof": ["store"] * 2,
    "yard": ["hall"] * 2,
}


def test_places_may_be_named_by_strings():
    def step(state, controls, rng):
        room = DOORS[state["robot"]][controls[0]]
        dirt = {name: (amount + random.random()) * (name != room) for name, amount in state["dirt"].items()}
        return {"robot": room, "dirt": dirt}, sum(dirt.values())

    given = simulator(lambda: {"robot": random.choice(list(DOORS)), "dirt": dict.fromkeys(DOORS, 0.0)}, step)
    for problem in map(Batched, (given, pasted(given))):
        schema = infer_schema(problem, probe(problem, episodes=(16,)))
        state = problem.state_from(values=[{"robot": "hall", "dirt": dict.fromkeys(DOORS, 0.0)}])
        codes = dict(zip(DOORS, kinds_of(schema.things(problem, state))[1][0].at[0].tolist(), strict=True))
        assert {name: schema.space.destinations[code] for name, code in codes.items()} == {
            name: [codes[room] for room in doors] for name, doors in DOORS.items()
        }


def test_a_speed_is_no_place_but_what_it_moves_is():
    Sky = namedtuple("Sky", "position speed goals")

    class Drifting(Problem):
        """The field names are swapped on purpose: `speed` holds the position, and `position` the velocity."""

        control_counts, discount = (5,) * 3, 0.9

        def initial(self, batch):
            return Sky(torch.zeros(batch, 3, 2), torch.rand(batch, 3, 2), torch.rand(batch, 4, 2))

        def step(self, state, controls, noise):
            cost = torch.cdist(state.goals, state.speed).amin(2).sum(1)
            return Sky(
                0.7 * state.position + 0.1 * MOVES[controls], state.speed + 0.1 * state.position, state.goals
            ), cost

    things = approx_mapi.check(Drifting()).things
    assert "Things(at=state.speed, agents=True, position=state.position)" in things and "at=state.goals" in things


def inbox():
    return {"letters": [{"urgency": random.random()} for _ in range(random.randint(2, 9))], "at": random.randrange(5)}


def answered(state, controls, rng):
    state["letters"].pop(controls[0])
    state["letters"] += [{"urgency": random.random()} for _ in range(1 + (len(state["letters"]) < 2))]
    return state | {"at": random.randrange(5)}, sum(letter["urgency"] for letter in state["letters"])


def test_controls_name_the_rows_of_a_list_that_is_far_shorter_than_its_cap():
    def mask(reach):
        return lambda self, state: [[control < reach(state) for control in range(30)]]

    by_rows, by_chance = (
        Batched(simulator(inbox, answered, control_counts=(30,), allowed=mask(reach)))
        for reach in (lambda state: len(state["letters"]), lambda state: 1 + state["at"] % 2)
    )
    naming = infer_schema(by_rows, probe(by_rows, episodes=(4, 28))).naming
    assert (naming.kind, naming.shift) == ("letters", 0)
    assert infer_schema(by_chance, probe(by_chance, episodes=(4, 28))).naming is None


def test_a_whole_number_that_indexes_a_list_brings_that_row_along():
    def desks():
        return {
            "desks": [{"pace": random.random(), "load": random.random()} for _ in range(5)],
            "at": random.randrange(5),
        }

    problem = Batched(simulator(desks, lambda *_: (desks(), 0)))
    features = Features(problem, infer_schema(problem, probe(problem, episodes=(4, 28))))
    states = [desks() for _ in range(50)]
    rows = features.for_policy(problem.state_from(values=states)).rows[:, 0]
    paces = torch.tensor([state["desks"][state["at"]]["pace"] for state in states])
    assert torch.corrcoef(torch.cat([paces[None], rows.T]))[0, 1:].nan_to_num().max() > 0.9999


def test_a_few_evenly_spaced_whole_numbers_each_get_a_flag():
    weights = torch.tensor([[10.0], [20], [50], [40]])
    flags = scaled([Attribute.survey("weight", weights)], {"weight": weights[:, None]})[1:, 0].T
    assert flags.tolist() == torch.eye(5)[[0, 1, 4, 3]].tolist()
