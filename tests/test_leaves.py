"""Flattening any Python state into typed leaves, and turning those into the networks' inputs."""

import collections
import datetime
import enum
import json
import math
import random
import re
from dataclasses import dataclass, field
from decimal import Decimal
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from approx_mapi import Batched, MapiError
from approx_mapi.contract.adapter import reader_of
from approx_mapi.contract.states import leaves
from approx_mapi.features.code import as_code
from approx_mapi.features.inference import infer_schema
from approx_mapi.features.probing import probe
from approx_mapi.features.rows import Features
from approx_mapi.features.schema import FeatureSchema
from approx_mapi.leaves.schema import Rules, infer
from approx_mapi.leaves.walk import Walk
from approx_mapi.runtime import noise
from tests.support import simulator


class Colour(enum.Enum):
    RED = 1
    BLUE = 2


@dataclass(slots=True)
class Job:
    size: float
    colour: Colour = Colour.RED


@dataclass
class Server:
    job: Job | None = None
    line: collections.deque = field(default_factory=collections.deque)


def walked(samples, states=None, strict=False):
    """Infer a schema from `samples`, and return each leaf of `states` (or `samples`) as a list, with None for NaN."""
    root = json.loads(json.dumps(infer(samples, Rules((2,))).root))
    columns = Walk(root, strict).columns(samples if states is None else states)
    return {
        name: json.loads(json.dumps(column.tolist()).replace("NaN", "null")) for (_, name), column in columns.items()
    }


def test_lists_of_things_become_columns():
    first = {"servers": [Server(), Server(Job(2.5))], "queue": [], "mode": "day", "at": (1, 2), "due": np.inf}
    line = collections.deque([Job(1, Colour.BLUE), Job(3)])
    second = {"servers": [Server(), Server(None, line)], "queue": [Job(4.0)], "mode": None, "at": (3, 4), "due": 2.0}
    found = walked([first, second])
    assert (found["mode"], found["at"], found["due"]) == ([0, 1], [[1, 2], [3, 4]], [math.inf, 2])
    assert (found["queue[*] (present)"], found["queue[*].size"]) == ([[False], [True]], [[0], [4]])
    assert "servers[*] (present)" not in found and found["servers[*].job.size"] == [[None, 2.5], [None, None]]
    assert found["servers[*].line (count)"] == [[0, 0], [0, 2]]
    assert found["servers[*].line (total).size"] == [[0, 0], [0, 4]]
    assert found["servers[*].line (total).colour"][1] == [[0, 0], [1, 1]]
    assert found["servers[*].line[*] (owner)"] == [[0, 0], [1, 1]]
    assert found["servers[*].line[*].colour"] == [[0, 0], [1, 0]]
    later = walked([first, second], [first | {"queue": [Job(size) for size in range(500)]}])
    assert later["queue[*].size"] == [list(range(500))]


def test_dicts_sets_grids_and_references():
    def state(count):
        node = SimpleNamespace(load=count)
        node.next = node
        return {
            "stock": {Colour.RED: count, Colour.BLUE: 0.5},
            "seen": {(row, 0) for row in range(count)},
            "open": dict.fromkeys(range(count), 0.5),
            "board": [["x", "o"], ["o", "xo"[count % 2]]],
            "crew": {"ann": Job(count), "bo": Job(7)},
            "node": node,
            "city": f"city {count}",
        }

    samples = [state(count) for count in range(20)]
    found = walked(samples, [state(2)])
    assert (found["stock[*].value"], found["seen[*]"], found["open[*].key"]) == (
        [[2, 0.5]],
        [[[0, 0], [1, 0]]],
        [[0, 1]],
    )
    assert (found["board[*][*]"], found["crew[*].size"], found["node.load"]) == ([[[0, 1], [1, 0]]], [[2, 7]], [2])
    assert found["city"] == [2] and list(infer(samples, Rules()).unseen) == ["node.next.next"]


def test_a_name_has_one_code_as_a_value_and_as_a_key():
    rooms = ["hall", "lab", "yard"]
    found = walked([{"dirt": dict.fromkeys(rooms, 0.5), "robot": room} for room in reversed(rooms)])
    assert [found["dirt[*].key"][0].index(code) for code in found["robot"]] == [2, 1, 0]


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (Decimal("2.50"), 2.5),
        (Fraction(1, 4), 0.25),
        (3 + 4j, [3, 4]),
        (np.datetime64("1970-01-03"), 172_800),
        (np.array(["1970-01-01T00:00:07", "NaT"], "M8[ns]"), [7, None]),
        (np.timedelta64(90, "m"), 5400),
        (datetime.date(1970, 1, 2), 86_400),
        (datetime.datetime(1970, 1, 1, 2, tzinfo=datetime.timezone(datetime.timedelta(hours=1))), 3600),
        (datetime.time(1, 30), 5400),
        (np.array(["b", "a", "b"]), [0, 1, 0]),
        (torch.tensor(1.5), 1.5),
        (range(2), [0, 1]),
    ],
)
def test_other_types_of_number_date_and_string(value, expected):
    assert list(walked([{"it": value}]).values()) == [[expected]]


@pytest.mark.parametrize(
    ("sample", "state", "named"),
    [
        ({"north": 1.0}, {"North": 1.0}, "lacks 'north'.*'North'"),
        ({"north": 1.0}, collections.defaultdict(int), "lacks 'north'"),
        ([Job(1.0)], [SimpleNamespace(sise=1.0, colour=Colour.RED)], r"state\[\*\] lacks 'size'.*'sise'"),
        ({"level": 1.0}, {"level": "high"}, "state.level was a number.*str"),
        ({"day": datetime.date.today()}, {"day": 3}, "was a time"),
        ({"at": [1, 2]}, {"at": [1, 2, 3]}, r"state\.at had 2 items"),
        ({"jobs": [Job(1)]}, {"jobs": 3}, "was a list"),
    ],
)
def test_a_state_from_outside_that_does_not_fit_is_refused(sample, state, named):
    with pytest.raises(MapiError, match=named):
        walked([sample], [state], strict=True)


@pytest.mark.parametrize(
    ("sample", "state", "named"),
    [
        ({"level": 1.0}, {"level": math.inf}, "NaN or infinite"),
        ({"level": 1}, {"level": None}, "None"),
        ({"level": 1}, {"level": 1, "extra": 2}, "has 'extra'"),
        (Server(), SimpleNamespace(job=None, line=[], extra=1), "has 'extra'"),
        ({"mode": "day"}, {"mode": "Day"}, "no sampled state had"),
        ({"jobs": []}, {"jobs": [Job(1)]}, "was empty"),
    ],
)
@pytest.mark.parametrize("strict", [False, True])
def test_what_no_sample_showed_is_never_lost_in_silence(sample, state, named, strict):
    with pytest.warns(UserWarning, match=named):
        walked([sample], [state], strict)


def test_numbers_and_lists_may_outgrow_their_samples():
    assert walked([{"level": 1}], [{"level": 1.5}])["level"] == [1.5]
    assert walked([{"jobs": [Job(1)] * 5}], [{"jobs": [Job(1)] * 6}])["jobs[*] (present)"] == [[True] * 6]


# Property-based tests on generated states. A form is a key of `LEAVES`, or a pair (container, forms of its contents).
# Each entry of `LEAVES` has a function that draws a value and a function that changes one.

NOON = datetime.datetime(2031, 5, 6, 12)
LEAVES = {
    "flag": (lambda: random.random() < 0.5, lambda flag: not flag),
    "count": (lambda: random.randrange(7), lambda count: (count + 1) % 7),
    "real": (lambda: random.gauss(0, 1), lambda number: number + 0.01),
    "money": (lambda: Decimal(random.randrange(999)) / 100, lambda amount: amount + Decimal("0.01")),
    "counter": (lambda: random.randrange(10**13), lambda count: count + 1),
    "huge": (lambda: 10**20 + random.randrange(50), lambda count: count + 1),
    "clock": (lambda: 1.9e9 + random.uniform(0, 3e7), lambda seconds: seconds + 1),
    "date": (
        lambda: NOON + datetime.timedelta(minutes=random.randrange(9999)),
        lambda date: date + datetime.timedelta(seconds=1),
    ),
    "word": (lambda: random.choice("abc"), lambda word: "bca"["abc".index(word)]),
    "colour": (lambda: random.choice(list(Colour)), lambda colour: Colour(3 - colour.value)),
    "maybe": (
        lambda: random.choice([None, 0.0, math.inf, random.random()]),
        lambda value: 0.0 if value is None else None,
    ),
}
FORMS = st.recursive(
    st.sampled_from(list(LEAVES)),
    lambda inner: (
        st.tuples(st.sampled_from(["dict", "object", "tuple"]), st.lists(inner, min_size=1, max_size=3))
        | st.tuples(st.sampled_from(["list", "pair", "optional"]), st.lists(inner, min_size=1, max_size=1))
    ),
    max_leaves=5,
)
EXAMPLES = 8
PLAIN_NAMES, LOADED_NAMES = ["p", "q", "r"], ["stage", "y", "present"]


@dataclass
class Changing:
    """Tells `drawn` to change the leaf with index `target`, in drawing order. `count` is the number drawn so far."""

    target: int = -1
    count: int = 0


def drawn(form, names, changing):
    if isinstance(form, str):
        value, changing.count = LEAVES[form][0](), changing.count + 1
        return LEAVES[form][1](value) if changing.count - 1 == changing.target else value
    container, inner = form
    count = {"list": random.randrange(4), "pair": 2, "optional": random.randrange(2)}.get(container, 1)
    parts = [drawn(inner_form, names, changing) for inner_form in inner * count]
    if container in ("dict", "object"):
        fields = dict(zip(names, parts, strict=False))
        return fields if container == "dict" else SimpleNamespace(**fields)
    return tuple(parts) if container == "tuple" else next(iter(parts), None) if container == "optional" else parts


def studied(form, names):
    def start():
        return {names[0]: drawn(form, names, Changing())}

    problem = Batched(simulator(start, lambda state, controls, rng: (start(), controls[0]), control_counts=(2, 2)))
    with noise.seeded(0):
        schema = infer_schema(problem, probe(problem, episodes=(24,), stages=12))
    return problem, Features(problem, FeatureSchema.model_validate_json(schema.model_dump_json()))


def inputs(problem, features, form, names, seed, changing):
    random.seed(seed)
    state = problem.state_from(values=[{names[0]: drawn(form, names, changing)}])
    return [[leaf.tolist() for leaf in leaves(encode(state))] for encode in (features.for_policy, features.for_value)]


@given(FORMS)
@settings(max_examples=EXAMPLES, phases=[Phase.generate])
def test_renaming_fields_changes_no_row(form):
    one, other = ((*studied(form, names), form, names) for names in (PLAIN_NAMES, LOADED_NAMES))
    assert all(inputs(*one, seed, Changing()) == inputs(*other, seed, Changing()) for seed in range(3))


@given(FORMS)
@settings(max_examples=2 * EXAMPLES, phases=[Phase.generate])
def test_changing_any_leaf_changes_the_input_of_both_networks(form):
    problem, features = studied(form, PLAIN_NAMES)
    assert not reader_of(problem).unseen()
    for seed in range(3):
        usual = inputs(problem, features, form, PLAIN_NAMES, seed, counted := Changing())
        assert not re.search("nan|inf", str(usual))
        for leaf in range(counted.count):
            changed = inputs(problem, features, form, PLAIN_NAMES, seed, Changing(leaf))
            assert changed[0] != usual[0] and changed[1] != usual[1], leaf


@given(FORMS)
@settings(max_examples=EXAMPLES, phases=[Phase.generate])
def test_the_printed_things_can_be_pasted_and_lose_no_leaf(form):
    (problem, features), scope = studied(form, LOADED_NAMES), {}
    exec(as_code(features.schema.guesses, reader_of(problem).leaf_types(), "python"), scope)
    type(problem.simulator).things = scope["things"]
    pasted = Batched(problem.simulator)
    features = Features(pasted, infer_schema(pasted, probe(pasted, episodes=(24,), stages=12)))
    usual = inputs(pasted, features, form, LOADED_NAMES, 1, counted := Changing())
    assert inputs(pasted, features, form, LOADED_NAMES, 1, Changing()) == usual
    for leaf in range(counted.count):
        for_policy, for_value = inputs(pasted, features, form, LOADED_NAMES, 1, Changing(leaf))
        assert for_policy != usual[0] and for_value != usual[1], leaf


def test_a_date_gives_its_hour_its_weekday_and_its_distance_from_the_others():
    def start():
        now = NOON + datetime.timedelta(hours=random.randrange(999))
        return {"now": now, "jobs": [{"due": now + datetime.timedelta(seconds=random.randrange(60))} for _ in range(3)]}

    problem = Batched(simulator(start, lambda state, controls, rng: (start(), 0)))
    schema = infer_schema(problem, probe(problem, episodes=(16,)))
    monday = datetime.datetime(2035, 1, 1, 6)
    states = [
        {"now": now, "jobs": [{"due": now + datetime.timedelta(seconds=9)}]}
        for now in (monday, monday + datetime.timedelta(8))
    ]
    things = schema.things(problem, problem.state_from(values=states))
    team = {name: column.tolist() for name, column in things["team"].attributes.items()}
    assert (
        team["now (sine 86400)"] == pytest.approx([1, 1]) and team["now (weekday)"][1] == team["now (weekday)"][0] + 1
    )
    assert next(iter(things["jobs"].attributes.values())).tolist() == [[9], [9]] and max(team["now"]) < 2


def test_a_date_that_picks_from_some_months_of_records_shows_neither_itself_nor_a_season():
    def attributes(days):
        def start():
            return {"now": NOON + datetime.timedelta(random.randrange(days))}

        hourly = simulator(start, lambda state, controls, rng: ({"now": state["now"] + datetime.timedelta(hours=1)}, 0))
        problem = Batched(hourly)
        return {
            attribute.name for attribute in infer_schema(problem, probe(problem, episodes=(64,), stages=4)).team["team"]
        }

    clock, months, years = attributes(1), attributes(200), attributes(700)
    assert "now" in clock - months - years and "now (sine 86400)" in clock & months & years
    assert "now (sine 3.1557e+07)" in years - months
