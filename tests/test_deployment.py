"""Deploying a simulator's policy in the user's own code: single decisions and exported programs."""

import copy
import random
import re
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
import onnxruntime
import pytest
import torch
from gymnasium import spaces

import approx_mapi
from approx_mapi import Environment, MapiError, Simulator, Things
from approx_mapi.adapters.conversion import as_problem
from approx_mapi.config.settings import Settings
from approx_mapi.features.inference import infer_schema
from approx_mapi.features.probing import probe
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.runtime.tape import Tape, Unrecordable
from tests.support import ROOT, TINIEST, slow_but
from tests.toy_environments import Choir


@dataclass
class Order:
    size: float
    colour: str
    steps: list[float]
    due: float | None


@dataclass
class Mill:
    orders: list[Order]
    heat: float


def orders(count):
    def order():
        steps = [random.random() for _ in range(random.randint(1, 3))]
        return Order(random.random(), random.choice(["red", "blue"]), steps, random.choice([None, random.random()]))

    return [order() for _ in range(count)]


class Mills(Simulator):
    """Two agents. The state has a list of orders with categorical fields, missing values and nested lists."""

    control_counts, horizon, workers, most = (3, 3), 4, 1, 6

    def initial(self, rng):
        return Mill(orders(random.randint(0, self.most)), random.random())

    def step(self, mill, controls, rng):
        cost = sum(order.size + (order.due or 0) + sum(order.steps) for order in mill.orders) * mill.heat
        return Mill(mill.orders[1:] + orders(random.randint(0, 2)), random.random()), cost + sum(controls)

    def allowed(self, mill):
        return [[True, mill.heat > 0.3, True], [mill.heat < 0.8, True, True]]

    def base_policy(self, mill):
        return [2 * (len(mill.orders) % 2), 1]


class Listed(Mills):
    control_counts = None

    def options(self, mill):
        return [mill.orders, [order for order in mill.orders if order.colour == "red"]]

    def base_policy(self, mill):
        return [max(len(mill.orders) - 1, 0), 0]

    allowed = Simulator.allowed


class Named(Mills):
    """Control k serves the k-th order."""

    control_counts, horizon, discount = (12,), None, 0.5

    def step(self, mill, controls, rng):
        cost = mill.orders.pop(controls[0]).size if mill.orders else 0.0
        return Mill(mill.orders + orders(random.randint(0, 2) * (len(mill.orders) < 8)), random.random()), cost

    def allowed(self, mill):
        return [[place < max(len(mill.orders), 1) for place in range(12)]]

    def base_policy(self, mill):
        return [0]


class Placed(Mills):
    def things(self, mill):
        places = [(order.size, order.steps[0]) for order in mill.orders]
        return {
            "carts": Things(at=[(mill.heat, 0.0), (1.0, mill.heat)], agents=True),
            "loads": Things(at=places, colour=[order.colour for order in mill.orders]),
            "hall": Things(heat=mill.heat),
        }


class Featured(Mills):
    def features(self, mill):
        return [mill.heat, len(mill.orders), sum(order.size for order in mill.orders)]


class Dials(Simulator):
    """A simulator with continuous controls, whose state is a flat list of numbers."""

    control_ranges, discount, workers = [(0, 1), (-1, 1)], 0.5, 1

    def initial(self, rng):
        return [random.random(), random.random(), random.randint(0, 20)]

    def step(self, state, controls, rng):
        return self.initial(rng), abs(controls[0] - state[0]) + abs(controls[1] * state[1]) * state[2]

    def base_policy(self, state):
        return [0.5, state[1] / 2]


CASES = {case.__name__: case for case in (Mills, Listed, Named, Placed, Featured, Dials)}


def erratic(simulator, is_brief=False):
    """Return a policy with random weights, so that its controls depend on all of its inputs."""
    problem = as_problem(simulator)
    sample = probe(problem, episodes=(24,), stages=6)
    schema = None if problem.defines("features") else infer_schema(problem, sample)
    for kind in schema.kinds if is_brief and problem.defines("options") else ():
        kind.is_nested = kind.name == "orders_steps"  # a brief schema omits nested lists
    policy = NetworkPolicy(problem, Settings(), schema.for_played_episodes() if is_brief else schema)
    for name, weight in policy.policy_network.named_parameters():
        torch.nn.init.normal_(weight, std=0.05 if problem.control_ranges or "weight" not in name else 0.3)
    network, inputs = policy.policy_network, policy.policy_inputs(sample.states)
    network.calibrate(inputs)
    if network.output is not None and not problem.control_ranges:  # centre the scores, or one control may always win
        network.output.bias.data -= network.output(network._hidden(inputs)).flatten(0, -2).mean(0).detach()
    return policy


def visits(simulator, count=40):
    """Return (state, stage) pairs. Most have longer lists than the states that the policy was built from."""
    random.seed(0)
    simulator = copy.copy(simulator)
    simulator.most = 40
    states = [simulator.initial(None) for _ in range(count)]
    if isinstance(simulator, Mills):
        states[:3] = [Mill(orders(length), 0.5) for length in range(3)]
    return [(state, random.randrange(4)) for state in states]


def batched(policy, states):
    return [policy.act(policy.problem.state_from(values=[state], stage=[stage]))[0].tolist() for state, stage in states]


@pytest.mark.parametrize("name", slow_but(CASES, "Listed"))
def test_a_single_decision_is_that_of_a_batch(name):
    policy = erratic(CASES[name](), is_brief=name in ("Listed", "Named"))
    states = visits(CASES[name](), 24)
    decided = [policy.decide(state, stage=stage) for state, stage in states]
    np.testing.assert_allclose(decided, batched(policy, states), atol=1e-5)
    assert len(set(map(tuple, decided))) > 2
    assert 0 < len(policy._decider.tapes) < 12 and None not in policy._decider.tapes.values()


@pytest.mark.slow
@pytest.mark.parametrize("counts_absent_rows", [True, False])
def test_only_features_that_count_absent_rows_are_not_padded(counts_absent_rows):
    policy, states = erratic(Named()), visits(Named())
    # A kind this large is ranked by a sort, which before format 4 also counted the absent rows.
    policy.features.schema.is_before_format_4 = counts_absent_rows
    next(kind for kind in policy.features.schema.kinds if kind.name == "orders").size = 100
    assert [policy.decide(state) for state, _ in states] == batched(policy, states)
    assert policy._decider.pads != counts_absent_rows


def test_a_decision_leaves_the_state_and_the_generators_alone_and_follows_new_weights():
    class Careless(Featured):
        def features(self, mill):
            mill.orders, features = [], super().features(mill)
            return features

        def allowed(self, mill):
            is_busy, mill.heat = bool(mill.orders), None
            return [[True, is_busy, True], [not is_busy, True, is_busy]]

    policy, states = erratic(Careless()), visits(Careless(), 12)
    before, position = copy.deepcopy(states), random.getstate()
    first = [policy.decide(state, stage=stage) for state, stage in states]
    assert first == batched(policy, states) and states == before and random.getstate() == position

    twin = copy.deepcopy(policy)
    policy.load_weights(erratic(Careless()).weights())
    assert [policy.decide(state, stage=stage) for state, stage in states] == batched(policy, states) != first
    assert [twin.decide(state, stage=stage) for state, stage in states] == first


def test_a_base_policy_that_draws_decides_anew_each_time():
    class Fickle(Featured):
        def base_policy(self, mill):
            return [random.choice([0, 2]), 1 + np.random.randint(2)]

    policy = NetworkPolicy(as_problem(Fickle()), Settings())
    policy.is_base = True
    assert len({tuple(policy.decide(Mill([], 0.5), stage=0)) for _ in range(40)}) == 4


def test_a_tape_follows_writes_in_place_and_refuses_to_branch_on_values():
    def function(given):
        table = torch.zeros(2, 3)
        table[0] += given["x"].clamp(min=0)
        table[1, :2] = torch.arange(2) * given["x"][1:]
        given["unused"].exp()
        return (table.sum(0) / 2).where(given["x"] != 1, -1)

    tape = Tape(function, {"x": np.ones(3, np.float32), "unused": np.ones(1)})
    assert list(tape.inputs) == ["x"]
    for numbers, expected in [([2, -4, 6], [1, 3, 3]), ([1, 4, -2], [-1, 1, 0])]:
        tape.inputs["x"][:] = numbers
        assert tape.replay().tolist() == expected
    for branching in (lambda x: x if x.sum() > 0 else -x, lambda x: x[x > 0], lambda x: x.nonzero()):
        with pytest.raises(Unrecordable):
            Tape(lambda given, branching=branching: branching(given["x"]), {"x": np.ones(3)})


def inputs_of(simulator, state, stage, described):
    """Build one state's program inputs, using only the names and descriptions that `export` returns."""
    if isinstance(simulator, Dials):
        return {"state": state, "base_controls": simulator.base_policy(state)}

    def leaves(name, own):
        steps = [step for order in own for step in order.steps]
        columns = {
            " (present)": [True] * len(own),
            " (order)": range(len(own)),
            ".size": [order.size for order in own],
            ".colour": [order.colour for order in own],
            ".due": [np.nan if order.due is None else order.due for order in own],
            ".at": [(order.size, order.steps[0]) for order in own] or np.zeros((0, 2)),
            ".steps (count)": [len(order.steps) for order in own],
            ".steps (first)": [order.steps[0] for order in own],
            ".steps (total)": [sum(order.steps) for order in own],
            ".steps[*]": steps,
            ".steps[*] (present)": [True] * len(steps),
            ".steps[*] (order)": [place for order in own for place in range(len(order.steps))],
            ".steps[*] (owner)": [row for row, order in enumerate(own) for _ in order.steps],
        }
        labels = re.findall(r"'(\w+)'", described.get(f"{name}[*].colour", "'red' 'blue'"))
        columns[".colour"] = [labels.index(colour) for colour in columns[".colour"]]
        return {f"{name}[*]{field}": np.array(column) for field, column in columns.items()}

    given = leaves("orders", state.orders) | leaves("loads", state.orders)
    given |= {"heat": state.heat, "hall[*].heat": [state.heat], "carts[*].at": [(state.heat, 0), (1, state.heat)]}
    given |= {"stage": stage, "base_controls": simulator.base_policy(state)}
    if isinstance(simulator, Listed):
        lists = [leaves("options", own) for own in simulator.options(state)]
        return given | {name: stacked([own[name] for own in lists]) for name in lists[0]}
    return given | {"allowed": simulator.allowed(state), "features": Featured().features(state)}


def stacked(arrays):
    """Stack `arrays`, zero-padded to a common shape in which every axis has a length of at least 1."""
    shape = reduce(np.maximum, map(np.shape, arrays), 1)
    padded = np.zeros((len(arrays), *shape))
    for row, array in zip(padded[:, None], arrays, strict=True):
        row[(0, *map(slice, np.shape(array)))] = array
    return padded


def runner(path):
    """Load an exported program as a function from named arrays to its outputs."""
    if path.suffix == ".onnx":
        return partial(onnxruntime.InferenceSession(path).run, None)
    program = torch.export.load(path).module()

    def run(arrays):
        outputs = program(*map(torch.from_numpy, arrays.values()))
        return [output.detach().numpy() for output in (outputs if isinstance(outputs, tuple) else [outputs])]

    return run


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "suffix"),
    [("Listed", "onnx"), ("Named", "pt2"), ("Placed", "pt2"), ("Featured", "pt2"), ("Dials", "onnx")],
)
def test_an_exported_simulators_policy_decides_alike_on_lists_of_any_length(name, suffix, tmp_path):
    simulator, path = CASES[name](), tmp_path / f"policy.{suffix}"
    policy, states = erratic(simulator, is_brief=name in ("Listed", "Named")), visits(simulator)
    described, run = approx_mapi.export(policy, path), runner(path)
    assert ("stage" in described) == (simulator.horizon is not None)
    assert ("base_controls" in described) == (name != "Featured")
    assert name != "Listed" or not [key for key in described if "steps[*]" in key]

    def controls(some):
        rows = [inputs_of(simulator, state, stage, described) for state, stage in some]
        return run(
            {key: stacked([row[key] for row in rows]).astype(spec.split()[0]) for key, spec in described.items()}
        )[0]

    expected = [policy.decide(state, stage=stage) for state, stage in states]
    assert len(set(map(tuple, expected))) > 2
    np.testing.assert_allclose(controls(states), expected, atol=1e-5)
    np.testing.assert_allclose([controls([one])[0] for one in states], expected, atol=1e-5)


@pytest.mark.slow
def test_the_example_of_the_docs_gives_the_policys_control(tmp_path, monkeypatch):
    def block(page, word):
        blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)
        return next(code for code in blocks if word in code)

    monkeypatch.chdir(tmp_path)
    scope = {}
    exec(block("real-size.md", "class Press").partition("approx_mapi.train")[0], scope)
    scope["policy"] = erratic(scope["Press"](), is_brief=True)
    exec(block("formats.md", "press.onnx"), scope)
    assert scope["controls"].tolist() == [scope["policy"].decide(scope["jobs"])]


def test_what_cannot_be_exported_is_named(tmp_path):
    class Coupled(Featured):
        def feasible(self, mill, controls):
            return controls[0] != 1

    with pytest.raises(MapiError, match="`feasible`, which is Python"):
        approx_mapi.export(NetworkPolicy(as_problem(Coupled()), Settings()), tmp_path / "policy.pt2")
    policy = NetworkPolicy(as_problem(Featured()), Settings())
    with pytest.raises(MapiError, match="per_agent: is for an Environment"):
        approx_mapi.export(policy, tmp_path / "policy.pt2", per_agent=True)
    policy.is_base = True
    with pytest.raises(MapiError, match="no network to export"):
        approx_mapi.export(policy, tmp_path / "policy.pt2")
    assert not list(tmp_path.iterdir())


TOLLS = torch.tensor([0.5, 1.5, 2.5])


@pytest.mark.slow
def test_an_export_names_the_tables_that_it_holds(tmp_path, capsys):
    from approx_mapi.problems import Spiders

    class Priced(Spiders):
        bonus = torch.tensor([1.0, 2.0, 3.0])
        tariffs = {"day": np.array([4.0, 5.0, 6.0]), "night": np.array([7.0, 8.0, 9.0])}  # noqa: RUF012
        unused = TOLLS.clone()

        def features(self, state):
            day = torch.tensor(self.tariffs["day"], dtype=torch.float32)
            return state.alive[:, :1] * (self.bonus[:2].sum() + day + TOLLS)

    approx_mapi.export(NetworkPolicy(Priced(), Settings()), tmp_path / "policy.pt2")
    stderr = capsys.readouterr().err
    assert all(name in stderr for name in ("Priced.bonus [3]", "Priced.tariffs.day [3]", "TOLLS [3]"))
    assert "night" not in stderr and "unused" not in stderr


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the problem has no base_policy")
@pytest.mark.parametrize(("suffix", "memory"), [("onnx", False), ("pt2", True)])
def test_an_export_per_agent_serves_one_alone_and_a_larger_team(suffix, memory, tmp_path):
    problem, path = Environment(partial(Choir, spaces.Box(0, 1, (2,)))), tmp_path / f"policy.{suffix}"
    approx_mapi.train(problem, tmp_path, network={"memory": memory}, **TINIEST)
    policy = approx_mapi.load(tmp_path / "last.ckpt", problem=problem)
    described, run = approx_mapi.export(policy, path, per_agent=True), runner(path)
    assert list(described) == ["observation", *["memory"] * memory, "agent"]
    for size in (1, 8):
        policy.reset()
        carried = [np.zeros((size, int(described["memory"].split()[-1][:-1])), np.float32)] if memory else []
        for notes in np.random.default_rng(size).random((3, size, 2), np.float32):
            actions, *carried = run(dict(zip(described, [notes, *carried, np.arange(size)], strict=True)))
            expected = policy.action({f"singer {number}": note for number, note in enumerate(notes)})
            np.testing.assert_allclose(actions, list(expected.values()), atol=1e-5)
