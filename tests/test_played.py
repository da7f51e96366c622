"""Learned Q-factors on problems and simulators, and states that are stepped without copies."""

import gc
import itertools
import random
import sys
import weakref
from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import NamedTuple

import gymnasium
import pytest
import torch

import approx_mapi
from approx_mapi import Batched, MapiError, Problem, Rollout, Simulator, exact
from approx_mapi.adapters.simulators import mesa_models
from approx_mapi.config.settings import Settings
from approx_mapi.contract.adapter import reader_of, stepper_of
from approx_mapi.contract.states import take
from approx_mapi.learning import transitions
from approx_mapi.learning.exploration import Explorer, drawn_controls
from approx_mapi.learning.novelty import Novelty
from approx_mapi.learning.played import _traced
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.learning.scoring import Score
from approx_mapi.leaves.schema import Rules, infer
from approx_mapi.problems import Spiders
from approx_mapi.training.progress import Progress
from examples.maintenance import Maintenance
from tests.support import PLAYED, same_weights

LEARNED = PLAYED | {"improvement.q_factors": "learned"}


@pytest.mark.parametrize(
    ("problem", "more"),
    [
        pytest.param(
            Spiders(4, 4, 2, 1),
            {"evaluation.states": 49152, "evaluation.discount": 0.999, "fitting.value_epochs": 1, "rounds": 24},
            marks=pytest.mark.slow,
        ),
        (Maintenance(machines=3), {}),
    ],
    ids=["spiders", "constraint"],
)
def test_learned_q_factors_close_most_of_the_gap_to_the_optimum(problem, more, tmp_path):
    approx_mapi.train(problem, tmp_path, **LEARNED | more)
    policy, model = approx_mapi.load(tmp_path / "best.ckpt", problem=problem), exact.model_of(problem)
    costs, controls = exact.solve(problem), policy.act(model.all_states())
    assert problem.feasible(model.all_states(), controls).all()
    assert costs["base"] - model.mean(exact.evaluate_policy(model, controls)) > 0.7 * (costs["base"] - costs["optimal"])


@pytest.mark.slow
def test_such_a_run_repeats(tmp_path):
    for name in "ab":
        approx_mapi.train(Spiders(3, 3, 2, 1), tmp_path / name, **LEARNED | {"iterations": 1, "rounds": 2})
    assert same_weights(tmp_path / "a" / "last.ckpt", tmp_path / "b" / "last.ckpt")


class Kiosk:
    def __init__(self):
        self.orders = (random.randrange(3) for _ in itertools.count())
        self.order = next(self.orders)


class Serving(Simulator):
    """The state holds a Python generator, so it cannot be copied. A wrong item costs 1; the base policy costs 4/3."""

    control_counts, discount = (3,), 0.5

    def initial(self, rng):
        return Kiosk()

    def step(self, kiosk, controls, rng):
        cost, kiosk.order = controls[0] != kiosk.order, next(kiosk.orders)
        return kiosk, cost

    def base_policy(self, kiosk):
        return [0]


@pytest.mark.slow
def test_a_state_that_cannot_be_copied_is_played(tmp_path, capsys):
    summary = approx_mapi.train(Serving(), tmp_path, **PLAYED | {"iterations": 1, "quiet": False})
    assert "learned from played episodes: the state cannot be copied" in capsys.readouterr().err
    base, network = summary["policies"].values()
    assert (base["cost"], network["cost"]) == (pytest.approx(4 / 3, abs=2 * base["ci95"]), 0)
    policy, kiosks = approx_mapi.load(tmp_path / "best.ckpt", problem=Serving()), [Kiosk() for _ in range(9)]
    assert [policy.decide(kiosk) for kiosk in kiosks] == [[kiosk.order] for kiosk in kiosks]
    assert approx_mapi.evaluate(Serving(), {"exact": lambda kiosk: [kiosk.order]}, 4)["exact"]["cost"] == 0
    with pytest.raises(MapiError, match="cannot be copied"):
        Rollout(Serving())
    with pytest.raises(MapiError, match="cannot be copied"):
        approx_mapi.train(Serving(), tmp_path / "other", improvement={"q_factors": "simulated"}, quiet=True)


@pytest.mark.slow
def test_the_scales_of_played_values_follow_the_policy_and_the_weights_decay(tmp_path):
    policies = {}
    for name, decay in (("usual", None), ("undecayed", 0)):
        approx_mapi.train(Serving(), tmp_path / name, **PLAYED | {"rounds": 24, "fitting.weight_decay": decay})
        policies[name] = approx_mapi.load(tmp_path / name / "last.ckpt", problem=Serving())
    # The returns fall from the base policy's 4/3 to those of the exploration alone.
    assert policies["usual"].value_network.offset < 2 / 3
    usual, undecayed = (policy.policy_network.encoder.layers[1].weight.norm() for policy in policies.values())
    assert usual < 0.9 * undecayed


def test_an_earlier_stage_is_had_by_playing_its_episode_again():
    problem, controls, draws = Batched(Serving()), torch.zeros(40, 1, dtype=torch.long), torch.rand(2, 40, 2)
    middle = problem.step(problem.initial(40), controls, draws[0])[0]
    (one, cost), (other, again) = (problem.step(middle, controls, draws[1]) for _ in range(2))
    assert torch.equal(cost, again) and 0 < cost.mean() < 1
    problem.simulator._objects.clear()
    assert torch.equal(reader_of(problem).leaves(one)["order"], reader_of(problem).leaves(other)["order"])


def test_traces_sum_along_the_successors():
    sums = _traced(torch.tensor([1.0, 10, 100, 1000]), torch.tensor([2, -1, 3, -1]), 0.5)
    assert sums.tolist() == [1 + 50 + 250, 10, 100 + 500, 1000]


class Walker(NamedTuple):
    name: torch.Tensor
    stage: torch.Tensor


class Walk(Problem):
    """Each episode is identified by a random `name`, and ends after 20 stages."""

    control_counts, horizon = (2,), 20

    def initial(self, batch):
        return Walker(torch.rand(batch), torch.zeros(batch, dtype=torch.long))

    def step(self, state, controls, noise):
        return state._replace(stage=state.stage + 1), torch.ones(len(controls))

    def features(self, state):
        return state.name[:, None]


def walks():
    """Yield 4-stage segments of 10 parallel episodes for ever, each with the states at its end."""
    problem, state = Walk(), Walk().initial(10)
    networks, act = NetworkPolicy(problem, Settings()), partial(Explorer(problem, 10, 0.2), problem.base_policy)
    while True:
        segment, state = transitions.play(stepper_of(problem), networks, act, state, 4, quitting=0)
        yield segment, state


def test_regrouped_segments_let_a_trace_run_through_all_their_stages():
    parts = transitions.regrouped([segment for segment, _ in itertools.islice(walks(), 3, 6)])
    assert [int(part.is_taken.sum()) for part in parts] == [48, 36, 36]
    played = transitions.joined(parts)
    stage, rows = played.states.stage, (played.successor >= 0).nonzero()[:, 0]
    following = take(played.states, played.successor[rows])
    assert torch.equal(following.name, played.states.name[rows]) and torch.equal(following.stage, stage[rows] + 1)
    # The segments hold stages 12 to 19 of one episode, and 0 to 3 of the next.
    reach = _traced(played.is_taken.float(), played.successor, 1.0)
    assert torch.equal(reach, torch.where(stage >= 12, 20 - stage, 4 - stage).float())
    assert torch.equal(played.taken_inputs.rows[:, 0, 0], played.states.name[played.is_taken])
    assert torch.equal(played.for_value.major[0].rows[:, 0, 0], played.states.name)


def test_the_replay_buffer_forgets_early_play_and_keeps_to_its_memory(monkeypatch):
    replay, segments = transitions.Replay(3, 1000, 1), [segment for segment, _ in itertools.islice(walks(), 21)]
    for segment in segments[:20]:
        replay.add(segment)
    kept = replay.sample(1000).states.name
    assert set(kept.tolist()) == set(transitions.joined(segments[8:20]).states.name.tolist())
    monkeypatch.setattr(transitions, "_REPLAY_BYTES", replay.bytes / 2)
    replay.add(segments[20])
    assert len(replay.segments) == 5


class Dial(gymnasium.Env):
    """The action that matches the sign of the first reading earns 1, and the rewards are very noisy."""

    observation_space, action_space = gymnasium.spaces.Box(-1, 1, (4,)), gymnasium.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.readings = self.np_random.uniform(-1, 1, 4).astype("float32")
        return self.readings, {}

    def step(self, action):
        return self.readings, (action == (self.readings[0] > 0)) + self.np_random.normal(0, 30), True, False, {}


def test_learning_begins_where_the_heuristic_is(tmp_path):
    problem = approx_mapi.Environment(Dial, base_policy=lambda readings: int(readings[0] > 0))
    readings = torch.rand(200, 4).mul(2).sub(1).numpy()
    settings = PLAYED | {"iterations": 1, "rounds": 3, "evaluation.states": 384, "improvement.warm_up": 15}
    approx_mapi.train(problem, tmp_path, **settings)
    policy = approx_mapi.load(tmp_path / "last.ckpt", problem=problem)
    assert sum(policy.action(row) == (row[0] > 0) for row in readings) > 185


def test_models_that_only_mesa_keeps_are_freed_and_other_tables_stay_whole(monkeypatch):
    class Agent:
        _ids = defaultdict(itertools.count)  # noqa: RUF012

    class Model:
        ledger = {}  # noqa: RUF012

        def __init__(self):
            next(Agent._ids[self])

    monkeypatch.setitem(sys.modules, "mesa", SimpleNamespace(Agent=Agent))
    monkeypatch.setattr(mesa_models, "_lengths", {})
    users = weakref.ref(Model())
    mesa_models.release()
    live, dead = Model(), []
    for _ in range(30):
        dead += [weakref.ref(Model()) for _ in range(300)]
        Model.ledger.update({Agent(): 1.0 for _ in range(300)})
        gc.collect(1)
        mesa_models.release()
    assert users() in Agent._ids and next(Agent._ids[live]) == 1
    assert sum(reference() is not None for reference in dead) < 2500
    assert len(Model.ledger) == 9000


@dataclass(eq=False)
class Sheep:
    field: object
    cell: int


class Field:
    def __init__(self):
        self.sheep = [Sheep(self, random.randrange(9)) for _ in range(random.randint(2, 4))]
        self.register = dict.fromkeys(self.sheep)
        self.cells = [[sheep for sheep in self.sheep if sheep.cell == cell] for cell in range(9)]
        self.queue = random.sample(self.sheep, len(self.sheep))
        self.pens = [self.sheep[:1], self.sheep[1:]]


def test_a_list_that_only_indexes_objects_is_not_read_twice():
    random.seed(0)
    schema = infer([Field() for _ in range(50)], Rules())
    assert list(schema.root["fields"]) == ["sheep", "queue", "pens"]
    assert "same objects as sheep" in schema.unseen["cells"] == schema.unseen["register"]
    assert schema.unseen["sheep[*].field"] == "is the state itself"


@pytest.mark.parametrize(("is_cut_short", "cut", "best"), [(True, 3, 2), (True, 0, 1), (False, 3, 1)])
def test_the_beginnings_of_episodes_do_not_choose_the_best_iterate(is_cut_short, cut, best):
    """When scoring truncates episodes, an iterate that fails at once can look cheaper than one that keeps going."""
    progress, policy = Progress(base=Score(300.0, 1.0, 1)), SimpleNamespace(problem=Walk())
    for number, score in enumerate([Score(200.0, 1.0, 0), Score(400.0, 1.0, cut)], 1):
        costs = torch.full((4,), score.cost, dtype=torch.float64)
        progress.admit(SimpleNamespace(number=number, policy=policy, score=score, costs=costs), is_cut_short)
    assert progress.best_iteration == best


def test_novelty_falls_as_the_root_of_the_visits():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        novelty, rows = Novelty(6, torch.device("cpu")), torch.randn(3, 1, 6)
    novelty.visit(rows[[0] * 16 + [1] * 4])
    assert novelty(rows).tolist() == [0.25, 0.5, 1.0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the problem has no base_policy")
def test_a_goal_that_random_play_never_meets_is_found(tmp_path):
    settings = {"iterations": 6, "rounds": 12, "evaluation.states": 12_000, "scoring.final_episodes": 20}
    summary = approx_mapi.train(approx_mapi.Environment("MountainCar-v0"), tmp_path, quiet=True, workers=1, **settings)
    assert summary["policies"]["base"]["cost"] == 200 and summary["policies"]["network"]["cost"] < 160


def test_an_agent_whose_scores_lie_close_does_not_draw_at_random():
    """The second agent's score gap is 1% of the first's, so a shared temperature would make it sample uniformly."""
    problem, count = Spiders(spiders=2), 4000
    state = problem.initial(count)
    allowed = torch.zeros_like(problem.allowed(state))
    allowed[..., :2] = True
    scores = torch.zeros(allowed.shape).masked_fill(~allowed, -1e9)
    scores[..., 0] = 3.0
    scores[:, 1, 0] = 0.03
    policy = SimpleNamespace(policy_network=SimpleNamespace(scores=lambda inputs: scores))
    own, drawn = drawn_controls(problem, policy, state, SimpleNamespace(allowed=allowed), softness=1.5)
    usual_lead = float(scores[0, :, 0].mean())
    expected = torch.tensor([3.0, usual_lead]).div(1.5).sigmoid()
    assert (drawn == own).float().mean(0)[:2].tolist() == pytest.approx(expected.tolist(), abs=0.04)
