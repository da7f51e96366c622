import inspect
import json

import pytest
import torch

import approx_mapi
from approx_mapi import MapiError, Problem, Rollout, Simulator, Things, Unfolded, exact
from approx_mapi.config.settings import RolloutSettings
from approx_mapi.problems import Spiders
from approx_mapi.problems.examples import SpidersOnALine, StaticGame, coordination_game, local_optimum_game
from approx_mapi.runtime import noise


def decision(problem, *arguments, **options):
    return Rollout(problem, *arguments, **options)(problem.initial(1))[0].tolist()


def constant(*controls):
    return lambda state: torch.tensor(controls).expand(len(state[0]), -1)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [1, 0]),
        ({"order": [1, 0]}, [0, 1]),
        ({"delay": 1}, [1, 1]),
        ({"delay": "forever"}, [1, 1]),
        ({"links": [[0, 1]]}, [1, 0]),
        ({"links": [[1, 0]]}, [1, 1]),
        ({"delay": "forever", "guess": constant(1, 0)}, [1, 0]),
    ],
)
def test_agents_coordinate_only_if_they_hear_or_guess_right(options, expected):
    assert decision(coordination_game(), **options) == expected


def test_joint_minimisation_and_the_best_order_escape_a_local_optimum():
    game = local_optimum_game()
    assert decision(game) == [0, 0]
    assert decision(game, groups="all") == [1, 1]
    assert decision(game, constant(1, 0)) == [0, 0]
    assert decision(game, constant(1, 0), order="optimised") == [1, 1]


def test_each_state_can_have_its_own_order():
    game = coordination_game()
    state = game.initial(200)._replace(nothing=torch.arange(200.0) % 2)
    game.agent_order = lambda state: torch.stack([state.nothing, 1 - state.nothing], 1).long()
    assert torch.equal(Rollout(game, order="state")(state)[:, 1], state.nothing.long())
    assert 60 < Rollout(game, order="random")(state)[:, 0].sum() < 140


def test_a_base_policy_that_sees_its_predecessors_answers_each_trial():
    class Follower(StaticGame):
        base_policy = Problem.base_policy

        def base_control(self, state, earlier):
            return earlier.sum(1)

    game = Follower([[1, 2], [2, 0]])
    assert game.base_policy(game.initial(1)).tolist() == [[0, 0]]
    assert decision(game) == [1, 1]


def test_multiagent_rollout_is_standard_rollout_of_the_unfolded_problem():
    problem = SpidersOnALine()
    state, unfolded = problem.initial(300), Unfolded(problem)
    first = Rollout(unfolded, groups="all")(unfolded.extend(state))
    second = Rollout(unfolded, groups="all")(unfolded.step(unfolded.extend(state), first, torch.zeros(300, 0))[0])
    assert torch.equal(torch.cat([first, second], 1), Rollout(problem)(state))


def test_more_steps_of_lookahead_come_nearer_the_optimum():
    problem = SpidersOnALine(8)
    model = exact.model_of(problem)
    one, three = (
        model.mean(exact.evaluate_policy(model, Rollout(problem, steps=steps)(model.all_states()))) for steps in (1, 3)
    )
    assert exact.policy_iteration(model).history[-1] - 1e-9 <= three < one


@pytest.mark.parametrize(
    ("options", "q_factors"),
    [
        ({}, 1 + 3 * 4),
        ({"groups": "all"}, 5**3),
        ({"groups": [[0, 2], [1]]}, 25 + 4),
        ({"order": "optimised"}, 5 * 3 * 4 / 2),
        ({"order": "state"}, 1 + 3 * 4),
        ({"certainty_equivalent": True}, 1 + 3 * 4),
        ({"first_improvement": True, "samples": 60}, None),
        ({"truncate": 6}, 1 + 3 * 4),
    ],
)
def test_variants_beat_the_base_policy_with_the_work_that_the_paper_counts(options, q_factors):
    problem = Spiders(5, 5, 3, 2)
    results = approx_mapi.evaluate(problem, {"base": problem.base_policy, "it": Rollout(problem, **options)}, 300)["it"]
    assert results["difference"] + results["difference_ci95"] < 0
    assert results["q_factors_per_decision"] == q_factors or (
        q_factors is None and results["q_factors_per_decision"] < 13
    )


def test_truncation_ends_in_the_terminal_value():
    game = StaticGame([[2.0]], discount=0.5)
    for options, expected in (({}, 3), ({"terminal": "steady"}, 4), ({"terminal_value": lambda s: s.nothing + 8}, 5)):
        assert Rollout(game, truncate=1, **options).estimator.of(game.initial(1), torch.tensor([[0, 0]])) == expected


@pytest.mark.parametrize("options", [{"order": [0, 0]}, {"groups": [[0]]}, {"links": [[0, 2]]}, {"sample": 3}])
def test_bad_options_are_refused(options):
    with pytest.raises(MapiError, match=f"rollout.{next(iter(options))}"):
        Rollout(coordination_game(), **options)


@pytest.mark.slow
def test_evaluate_reaches_the_online_policies(cli, run):
    coordinated = ["network", "lookahead", "standard", "rollout:base=network,order=[1,0]"]
    names = ["base", *coordinated, "uncoordinated:guess=network", "uncoordinated"]
    output = cli("evaluate", run / "best.ckpt", "--json", "--exact", "--episodes=300", "--policy", *names)
    policies = json.loads(output)["policies"]
    assert [policies[name]["q_factors_per_decision"] for name in names] == [0, 0, 9, 25, 9, 10, 10]
    assert all(policies[name]["difference"] < 0 for name in coordinated)
    assert policies["uncoordinated:guess=network"]["cost"] < policies["uncoordinated"]["cost"]
    assert (policies["base"]["gap_closed"], policies["lookahead"]["gap_closed"]) == (0, pytest.approx(1, abs=0.5))


class Seats(StaticGame):
    """A static game whose two agents have positions. The state's field `nothing` is the distance between them."""

    def things(self, state):
        return {"players": Things(at=state.nothing[:, None, None] * torch.tensor([[0.0, 0], [0.6, 0.8]]), agents=True)}


def test_near_agents_choose_in_turn_and_far_ones_at_once():
    game = Seats([[1, 0], [0, 2]])
    rollout, state = Rollout(game, radius=2), game.initial(2)._replace(nothing=torch.tensor([1.9, 2.1]))
    assert rollout(state).tolist() == [[1, 0], [1, 1]]
    assert rollout.turns == 2 + 1


def test_a_radius_lies_between_the_ordinary_and_the_uncoordinated_rollout():
    problem = Spiders(6, 6, 4, 2)
    state = problem.initial(50)

    def controls(**options):
        with noise.seeded(0):
            return Rollout(problem, samples=2, truncate=8, **options)(state)

    assert torch.equal(controls(radius=10), controls())
    apart = (state.spiders[:, :, None] == state.spiders[:, None]).all(3).sum((1, 2)) == 4
    assert torch.equal(controls(radius=0)[apart], controls(delay="forever")[apart])


def test_a_radius_needs_positions_and_sets_the_turns_itself():
    with pytest.raises(MapiError, match="needs the agents' coordinates"):
        Rollout(coordination_game(), radius=1)
    with pytest.raises(MapiError, match="a radius sets the turns"):
        Rollout(Spiders(), radius=1, order="random")


def test_the_keywords_are_the_settings():
    assert set(RolloutSettings.model_fields) <= set(inspect.signature(Rollout).parameters)


class Orchard(Simulator):
    """Planting costs 1 now and yields 3 in five stages."""

    control_counts, maximize, average, deterministic, workers = (2,), True, True, True, 1

    def initial(self, rng):
        return {"growing": [0] * 5}

    def step(self, state, controls, rng):
        return {"growing": [*state["growing"][1:], controls[0]]}, 3 * state["growing"][0] - controls[0]

    def base_policy(self, state):
        return [0]


def test_rollout_decides_for_a_simulator_with_a_long_run_reward():
    state = {"growing": [0] * 5}
    assert Rollout(Orchard()).decide(state) == [1]
    assert Rollout(Orchard(), truncate=3).decide(state) == [0]
    assert Rollout(Orchard(), lambda state: [1], truncate=3).decide(state) == [0]


@pytest.mark.parametrize("steps", [1, 2])
def test_a_large_constant_in_float64_costs_hides_no_difference(steps):
    class Dear(StaticGame):
        def step(self, state, controls, noise):
            following, cost = super().step(state, controls, noise)
            return following, cost.double() + 1e10

    assert decision(Dear([[1, 0], [0, 2]]), truncate=3, steps=steps) == [1, 0]
