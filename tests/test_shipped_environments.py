"""Unmodified third-party environments and heuristics: other APIs, internal state, and limits on instances."""

import gc
import sys
import time
from functools import partial
from typing import ClassVar

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces, wrappers
from pettingzoo.utils import parallel_to_aec

import approx_mapi
from approx_mapi import Environment, MapiError, Rollout, Things
from approx_mapi.adapters.conversion import as_problem
from approx_mapi.contract.adapter import reader_of, stepper_of, traits_of
from approx_mapi.features.probing import probe
from approx_mapi.runtime import clock
from approx_mapi.training.final_evaluation import _is_ahead
from tests.toy_environments import Choir, Echo

pytestmark = pytest.mark.filterwarnings("ignore:the problem has no base_policy")

TINY = {"iterations": 1, "quiet": True, "workers": 1, "improvement.states": 16, "evaluation.states": 32} | {
    "fitting.value_epochs": 1,
    "scoring.episodes": 2,
    "scoring.final_episodes": 4,
}


class Offers(gymnasium.Env):
    """Each of 3 stages shows two offers, and the reward is the chosen offer."""

    observation_space, action_space = spaces.Box(0, 1, (2,)), spaces.Discrete(2)

    def shown(self):
        self.offers = self.np_random.random(2, np.float32)
        return self.offers

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.stage = 0
        return self.shown(), {}

    def paid(self, action):
        return float(self.offers[action])

    def step(self, action):
        reward, self.stage = self.paid(action), self.stage + 1
        return self.shown(), reward, self.stage == 3, False, {}


class Sums(Offers):
    """The reward equals the action."""

    action_space = spaces.Discrete(4)

    def paid(self, action):
        return float(action)


def first(observation):
    return 0


def evaluated(problem, episodes=8, **policies):
    return approx_mapi.evaluate(problem, policies, episodes, quiet=True)


def trained(problem, folder, name="last", **settings):
    summary = approx_mapi.train(problem, folder, **TINY | settings)
    return approx_mapi.load(folder / f"{name}.ckpt", problem=problem), summary


class Counter:
    count = 0

    def __call__(self, observation):
        self.count += 1
        return self.count


def counting_closure():
    count = 0

    def act(observation):
        nonlocal count
        count += 1
        return count

    return act


COUNTER = Counter()


@pytest.mark.parametrize("heuristic", [Counter(), Counter().__call__, counting_closure(), lambda seen: COUNTER(seen)])
def test_each_episode_has_its_own_copy_of_a_heuristic_with_state(heuristic):
    problem = Environment(Sums, base_policy=heuristic)
    results = evaluated(problem, base=problem.base_policy, given=heuristic)
    assert results["base"]["reward"] == results["given"]["reward"] == 1 + 2 + 3
    assert COUNTER.count == 0
    with pytest.raises(MapiError, match="remembers its episode"):
        Rollout(problem)


def test_copies_of_a_heuristic_draw_other_numbers_and_a_log_is_still_kept():
    rng, log = np.random.default_rng(0), []
    results = evaluated(
        Environment(Sums), random=lambda _: rng.integers(4), logged=lambda _, stage: log.append(stage) or 0
    )
    assert results["random"]["ci95"] > 0
    assert sorted(log) == [0] * 8 + [1] * 8 + [2] * 8


def test_a_made_heuristic_reads_its_own_environment_in_training_and_once_deployed(tmp_path):
    problem = Environment(Sums, make_base_policy=lambda env: lambda _: 3 if env.stage < 3 else 0)
    policy, summary = trained(problem, tmp_path, "best")
    assert (summary["policies"]["base"]["reward"], summary["best_iteration"]) == (9, 0)
    observation, _ = (env := Sums()).reset()
    with pytest.raises(MapiError, match=r"policy.reset\(env\)"):
        policy.action(observation)
    policy.reset(env)
    assert policy.action(observation) == 3


def test_no_action_breaks_feasible_and_things_are_what_the_networks_see(tmp_path):
    def feasible(observation, action):
        return action.sum() <= 1 and not action[observation.argmin()]

    def things(observation):
        return {"offers": Things(size=observation, agents=True), "large": Things(size=observation[observation > 0.5])}

    class Picky(Offers):
        action_space = spaces.MultiBinary(2)

        def paid(self, action):
            assert feasible(self.offers, action)
            return float(self.offers @ action)

    policy, _ = trained(Environment(Picky, feasible=feasible, things=things), tmp_path)
    assert [kind.name for kind in policy.features.schema.kinds] == ["offers", "large"]
    assert all(feasible(offers, policy.action(offers)) for offers in np.random.default_rng(0).random((8, 2)))
    with pytest.raises(MapiError, match="your function feasible"):
        approx_mapi.export(policy, tmp_path / "policy.pt2")


class UnlikeChoir(Choir):
    render_mode = None

    def observation_space(self, agent):
        return spaces.Box(0, 2, (1 + (agent == "bass"),))

    def _shown(self):
        notes = super()._shown()
        return {name: np.full(self.observation_space(name).shape, note, np.float32) for name, note in notes.items()}

    def action_space(self, agent):
        return self.space

    def step(self, actions):
        """Drop the actions of agents that have left, which PettingZoo's conversion still passes."""
        return super().step({name: actions[name] for name in self.agents})


def test_agents_that_take_turns_earn_what_they_do_at_once(tmp_path):
    def make_env():
        return parallel_to_aec(UnlikeChoir(spaces.Discrete(3)))

    problem = Environment(make_env, base_policy=lambda observation: int(observation[0]))
    policy, summary = trained(problem, tmp_path)
    assert summary["policies"]["base"]["reward"] == pytest.approx(7 / 3)
    (env := make_env()).reset(seed=0)
    for agent in env.agent_iter():
        observation, _, terminated, _, info = env.last()
        action = None if terminated else policy.action(observation, info)
        assert terminated or env.action_space(agent).contains(action)
        env.step(action)


def test_the_old_gym_api_is_seeded_and_tells_a_time_limit():
    class Old:
        observation_space = action_space = type("Discrete", (), {"n": 3})()

        def seed(self, seed):
            self.rng = np.random.default_rng(seed)

        def reset(self):
            return 0

        def step(self, action):
            return 1, self.rng.random(), True, {"TimeLimit.truncated": True}

    results = evaluated(problem := Environment(Old), once=first, again=first)
    assert results["once"]["ci95"] > 0 == results["again"]["difference"]
    assert probe(problem, episodes=(2,), stages=1).following.truncated.all()


def test_check_names_text_and_whole_numbers_of_a_box_get_flags():
    space = spaces.Dict(grid=spaces.Box(0, 255, (1, 2), np.uint8), mission=spaces.Text(4))
    problem = Environment(
        lambda: wrappers.TransformObservation(
            Offers(), lambda seen: {"grid": seen[None] * 3 // 1, "mission": "go"}, space
        )
    )
    assert approx_mapi.check(problem).unseen == {"observation.mission": "is a Text, which is no numbers"}
    sample = probe(problem, episodes=(8,), stages=3)
    rows = reader_of(problem).surveyed(sample.states, sample.following).features(sample.states).rows[:, 0]
    assert torch.equal(rows[:, 2:].unflatten(1, (2, 3)).argmax(2).float(), rows[:, :2])


def test_a_generator_of_its_own_is_seeded():
    class Own(Offers):
        def __init__(self):
            self.rng = np.random.default_rng(42)

        def paid(self, action):
            return self.rng.random()

    results = evaluated(problem := Environment(Own), once=first, again=first)
    assert results["once"]["ci95"] > 0 == results["again"]["difference"]
    assert stepper_of(problem).at_once > 1


RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    "make_env", [partial(Echo, spaces.Discrete(9)), type("Noisy", (Offers,), {"paid": lambda *_: RNG.random()})]
)
def test_instances_that_share_only_a_generator_play_side_by_side(make_env):
    position = RNG.bit_generator.state
    assert stepper_of(Environment(make_env)).at_once > 1
    assert RNG.bit_generator.state == position


def test_a_reset_that_depends_on_the_last_episode_now_and_then_is_no_cause_for_one_world():
    class Avoiding(Sums):
        place = None

        def reset(self, *, seed=None, options=None):
            self.place = seed + (seed == 2 == self.place)
            return super().reset(seed=self.place)

    assert stepper_of(Environment(Avoiding)).at_once > 1


def test_a_cursor_into_data_starts_anew_for_each_policy(tmp_path):
    class Calendar(Offers):
        day = 0

        def paid(self, action):
            self.day += 1
            return self.day

    with pytest.warns(UserWarning, match="earlier episodes"):
        results = trained(Environment(Calendar), tmp_path)[1]["policies"]
    assert results["base"]["reward"] == results["network"]["reward"] == sum(range(13)) / 4


def test_instances_that_share_a_simulation_play_one_at_a_time():
    class Client(Offers):
        queue: ClassVar[list] = []

        def reset(self, *, seed=None, options=None):
            self.queue.clear()
            return super().reset(seed=seed)

        def paid(self, action):
            self.queue.append(action)
            return len(self.queue)

    assert evaluated(Environment(Client), first=first)["first"]["reward"] == 1 + 2 + 3


def test_one_licence_will_do_and_is_given_back(tmp_path):
    holders = []

    class Licensed(Sums):
        def __init__(self):
            assert not holders
            holders.append(id(self))

        def close(self):
            holders.clear()

    problem = Environment(Licensed, base_policy=lambda _: 2)
    assert approx_mapi.train(problem, tmp_path, **TINY)["policies"]["base"]["reward"] == 6
    assert not holders
    assert evaluated(problem, first=first)["first"]["reward"] == 0 and holders
    del problem
    gc.collect()
    assert not holders


def test_a_short_budget_makes_few_worlds_that_are_dear():
    def make_env():
        time.sleep(0.02)
        return Offers()

    with clock.budgeted(2):
        assert stepper_of(Environment(make_env)).at_once <= 5


class Twice(gymnasium.Wrapper):
    """A wrapper that steps the inner environment on every second action, so episodes last twice as long."""

    def reset(self, **arguments):
        self.waits = True
        return self.env.reset(**arguments)

    def step(self, action):
        self.waits = not self.waits
        return self.env.step(action) if self.waits else (self.unwrapped.offers, 1.0, False, False, {})


def test_a_time_limit_is_known_unless_a_wrapper_may_stretch_it_and_is_an_end_where_it_shows():
    def limited():
        return wrappers.TimeLimit(Sums(), 2)

    assert traits_of(Environment(limited)).time_limit == 2
    assert evaluated(Environment(lambda: Twice(limited())), ones=lambda _: 1)["ones"]["reward"] == 4
    for make_env, is_cut in ((limited, True), (lambda: wrappers.TimeAwareObservation(limited()), False)):
        assert probe(Environment(make_env), episodes=(2,), stages=2).following.truncated.any() == is_cut


def test_other_spaces_than_in_training_do_not_pass_in_silence():
    def moved(before, after):
        trained_on, other = (reader_of(Environment(partial(Echo, space))) for space in (before, after))
        other.with_schema(trained_on.schema)

    with pytest.raises(MapiError, match=r"Discrete\(3\) in training"):
        moved(spaces.Discrete(3), spaces.Discrete(3, start=1))
    with pytest.raises(MapiError, match="would misread"):
        moved(spaces.Box(0, 1, (2, 3)), spaces.Box(0, 1, (3, 2)))
    with pytest.warns(UserWarning, match="stretched"):
        moved(spaces.Box(0, 1), spaces.Box(0, 10))
    with pytest.warns(UserWarning, match="outside its space"):
        reader_of(Environment(partial(Echo, spaces.Discrete(3)))).batch_of_one(3)


def test_a_mask_that_comes_late_is_kept_in_the_checkpoint():
    class Late(Offers):
        def step(self, action):
            return *super().step(action)[:4], {"action_mask": np.arange(2) != action}

    approx_mapi.check(played := Environment(Late))
    assert not (new := Environment(Late)).defines("allowed")
    assert reader_of(new).with_schema(reader_of(played).schema).defines("allowed")


class Joining(Choir):
    def step(self, actions):
        result = super().step(actions)
        self.agents = ["stranger"]
        return result


@pytest.mark.parametrize(
    ("make_env", "keywords", "named"),
    [
        (partial(Joining, spaces.Discrete(2)), {}, "'stranger' has joined"),
        (type("Exiting", (Offers,), {"paid": lambda *_: sys.exit()}), {}, "raised SystemExit"),
        (Offers, {"make_base_policy": lambda env: 0}, "must return a function"),
        (Offers, {"make_base_policy": first, "base_policy": first}, "not both"),
        (Offers, {"feasible": lambda *_: False, "base_policy": first}, "base_policy breaks the constraint"),
        (Offers, {"things": lambda _: {"offers": Things(name=["a"])}}, "must be numbers"),
    ],
)
def test_faults_are_named(make_env, keywords, named):
    with pytest.raises(MapiError, match=named):
        approx_mapi.check(Environment(make_env, **keywords))


class Stock(approx_mapi.Simulator):
    control_counts, discount, workers = (4,), 0.8, 1

    def initial(self, rng):
        return {"stock": int(rng.integers(5))}

    def step(self, state, controls, rng):
        return {"stock": (state["stock"] + controls[0]) % 8}, float(state["stock"])

    def base_policy(self, state):
        return [int(np.random.default_rng().integers(4))]


def test_an_unseeded_base_policy_hides_no_field_and_a_huge_table_in_a_state_is_refused():
    assert not reader_of(as_problem(Stock())).unseen()
    huge = type("Huge", (Stock,), {"initial": lambda *_: {"stock": 0, "table": np.zeros(2**22)}})
    with pytest.raises(MapiError, match=r"state\.table takes 34 MB"):
        approx_mapi.check(huge())


def test_scoring_episodes_count_only_where_the_fresh_ones_are_not_clear():
    unclear, clear = torch.tensor([-4.0, 6.0, -2.0, 4.0]), torch.tensor([1.0, 1.1, 0.9, 1.0])
    assert _is_ahead(unclear, scored_lead=3, scored=16)
    assert not _is_ahead(unclear, scored_lead=0, scored=16)
    assert not _is_ahead(clear, scored_lead=3, scored=16)
