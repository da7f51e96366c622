import json
import math
import runpy
from typing import NamedTuple

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import approx_mapi
from approx_mapi import Dataset, MapiError, exact
from approx_mapi.learning.episodes import sample, traced_costs
from approx_mapi.learning.optimisers import BETAS, MOMENTUM, Adam, Muon
from approx_mapi.learning.parallel_episodes import episodes_at, walk
from approx_mapi.problems import Spiders
from approx_mapi.problems.examples import StaticGame, coordination_game
from approx_mapi.rollout.q_factors import Estimator
from tests.support import ROOT, SMALL_BUDGET, TINY, random_model, same_weights, scalars


class Level(NamedTuple):
    level: torch.Tensor


def gap_closed(model, policy):
    base, optimal = model.mean(exact.evaluate_policy(model)), exact.policy_iteration(model).history[-1]
    return (base - model.mean(exact.evaluate_policy(model, policy.act(model.all_states())))) / (base - optimal)


@pytest.mark.parametrize(
    "variant",
    [
        {},
        pytest.param({"improvement.estimator": "truncated", "improvement.samples": 20}, marks=pytest.mark.slow),
        pytest.param({"improvement.estimator": "rollout", "improvement.samples": 40}, marks=pytest.mark.slow),
        {"network.heads": "sequential"},
        pytest.param({"evaluation.kind": "full"}, marks=pytest.mark.slow),
        pytest.param({"rounds": 2}, marks=pytest.mark.slow),
        pytest.param({"precision": "fp32", "memory_mb": 1}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_every_variant_closes_most_of_the_gap_to_the_optimum(variant, tmp_path):
    approx_mapi.train("spiders", tmp_path, iterations=6, quiet=True, **TINY, **variant)
    policy = approx_mapi.load(tmp_path / "best.ckpt")
    assert gap_closed(exact.model_of(policy.problem), policy) > 0.8


@pytest.mark.slow
def test_a_finite_horizon_is_learned(tmp_path):
    approx_mapi.train("spiders", tmp_path, iterations=16, horizon=3, quiet=True, **TINY)
    policy = approx_mapi.load(tmp_path / "best.ckpt")
    model, costs = exact.model_of(policy.problem.inner), exact.solve(policy.problem)
    stages = [policy.act(model.all_states()._asdict() | {"stage": [stage] * len(model)}) for stage in range(3)]
    assert (costs["base"] - model.mean(exact.evaluate_stages(model, stages)[0])) / (
        costs["base"] - costs["optimal"]
    ) > 0.7


def test_unlike_agents_with_masks_and_flat_features_are_learned(tmp_path):
    model = random_model(3)
    problem = exact.TabularProblem(model)
    approx_mapi.train(problem, tmp_path, iterations=6, quiet=True, **SMALL_BUDGET)
    local = exact.agent_by_agent_pi(model)
    learned = exact.evaluate_policy(
        model, approx_mapi.load(tmp_path / "best.ckpt", problem=problem).act(model.all_states())
    )
    assert (local.history[0] - model.mean(learned)) / (local.history[0] - local.history[-1]) > 0.9


@pytest.mark.parametrize("per_control", [False, True])
def test_sequential_heads_break_a_symmetry_that_independent_ones_cannot(per_control, tmp_path):
    class Twins(StaticGame):
        def features(self, state):
            return (
                torch.eye(2).expand(len(state.nothing), 2, 2, 2)
                if per_control
                else torch.ones(len(state.nothing), 2, 1)
            )

    problem = Twins(coordination_game().costs.tolist(), discount=0.5)
    for heads, differ in (("independent", False), ("sequential", True)):
        approx_mapi.train(
            problem, tmp_path / heads, iterations=3, quiet=True, **SMALL_BUDGET, **{"network.heads": heads}
        )
        first, second = approx_mapi.load(tmp_path / heads / "best.ckpt", problem=problem).act(problem.initial(1))[0]
        assert (first != second) == differ


def test_with_the_true_value_function_the_targets_have_no_noise():
    problem = Spiders(3, 3, 1, 1)
    model = exact.model_of(problem)
    values = exact.evaluate_policy(model).float()

    def value(state):
        fly, spider = (cells[:, 0, 0] * 3 + cells[:, 0, 1] for cells in (state.flies, state.spiders))
        return values[fly * 9 + spider]

    whole = sample(problem, problem.base_policy, 20_000, 100, math.inf)
    visits, _ = walk(problem, problem.base_policy, episodes_at(whole, 800), 0.3, 0.02)
    assert torch.allclose(
        traced_costs(Estimator(problem, problem.base_policy, 0, value, 5), visits, 0.7)[0],
        value(visits.states),
        atol=1e-4,
    )
    wrong = traced_costs(Estimator(problem, problem.base_policy, 0, lambda state: 3 - value(state), 5), whole, 1)[0]
    assert float(wrong[whole.stages[0]].mean()) == pytest.approx(model.mean(values.double()), abs=0.1)


def test_the_value_network_fits_the_policys_cost(run):
    policy = approx_mapi.load(run / "last.ckpt")
    model = exact.model_of(policy.problem)
    errors = policy.value(model.all_states()) - exact.evaluate_policy(model, policy.act(model.all_states()))
    assert model.mean(errors.abs()) < 0.2


def test_tensorboard_holds_the_costs_and_the_rest(run):
    summary, costs = json.loads((run / "summary.json").read_text()), scalars(run, "cost/iterate")
    assert [step for step, _ in costs] == [1, 2, 3]
    best_step, best = min(costs, key=lambda entry: entry[1])
    assert best_step == summary["best_iteration"]
    assert best == pytest.approx(torch.load(run / "best.ckpt", weights_only=True)["progress"]["best_score"])
    assert scalars(run, "cost/lower")[0][1] < costs[0][1] < scalars(run, "cost/upper")[0][1]
    assert scalars(run, "cost/base")[0][1] == pytest.approx(summary["policies"]["base"]["cost"], abs=0.4)
    tags = EventAccumulator(str(run)).Reload().Tags()
    wanted = {"loss/policy", "loss/value", "improvement/changed", "improvement/agreement", "seconds/improve"}
    assert wanted | {"value/error_on_fresh_states", "throughput/q_factors_per_second"} <= set(tags["scalars"])
    assert tags["images"] == ["policy"]
    assert "settings/text_summary" in tags["tensors"]


def test_the_dataset_holds_the_controls_that_its_q_factors_choose(run, tmp_path):
    dataset = Dataset.load(run / "dataset.pt")
    assert dataset.q_factors.shape == (512, 2, 5)
    assert torch.equal(dataset.q_factors.gather(2, dataset.controls[..., None])[..., 0], dataset.q_factors.amin(2))
    dataset.save(tmp_path / "copy.pt")
    assert torch.equal(Dataset.load(tmp_path / "copy.pt").states.spiders, dataset.states.spiders)


@pytest.mark.slow
def test_the_saved_config_repeats_the_run_and_another_seed_does_not(run, tmp_path):
    approx_mapi.train(run / "config.yaml", tmp_path / "again", quiet=True)
    approx_mapi.train(run / "config.yaml", tmp_path / "other", seed=1, quiet=True)
    assert same_weights(run / "last.ckpt", tmp_path / "again" / "last.ckpt")
    assert not same_weights(run / "last.ckpt", tmp_path / "other" / "last.ckpt")


def test_it_says_so_when_nothing_beats_the_base_policy(cli, tmp_path):
    settings = [f"--{name}={value}" for name, value in (TINY | {"fitting.learning_rate": 1e-9}).items()]
    assert "No iterate beat the base policy" in cli("train", "--out", tmp_path, "--iterations=1", *settings)


def test_soft_controls_are_a_softmax_of_the_tried_controls_that_breaks_ties():
    q_factors, chosen = torch.tensor([[[1.0, 1.0, 1 + 2 * math.log(3), math.inf]]]), torch.tensor([[1]])
    dataset = Dataset(Level(torch.zeros(1)), chosen, chosen, q_factors)
    tied, rollout, worse, untried = dataset.soft_controls(temperature=2)[0, 0].tolist()
    assert (worse / tied, untried, tied + rollout + worse) == pytest.approx((1 / 3, 0, 1))
    assert tied < rollout < 1.1 * tied


@pytest.mark.slow
def test_a_policy_carries_over_to_another_grid_and_team(run, tmp_path):
    larger = {"problem.height": 6, "problem.spiders": 3, "problem.flies": 2}
    hardly_learning = {"iterations": 1, "fitting.learning_rate": 1e-12, "warm_start": run / "best.ckpt", "quiet": True}
    approx_mapi.train("spiders", tmp_path / "a", **TINY | larger | hardly_learning)
    started = approx_mapi.load(tmp_path / "a" / "last.ckpt")
    moved = approx_mapi.load(run / "best.ckpt", problem={"height": 6, "spiders": 3, "flies": 2})
    states = moved.problem.initial(200)
    assert torch.equal(started.act(states), moved.act(states))
    assert not torch.equal(moved.act(states), moved.problem.base_policy(states))
    summary = approx_mapi.train(
        "spiders", tmp_path / "trained", iterations=3, warm_start=run / "best.ckpt", quiet=True, **TINY | larger
    )
    assert summary["beats_base"]
    with pytest.raises(MapiError, match="number of features"):
        approx_mapi.train("foraging", tmp_path / "b", warm_start=run / "best.ckpt", **SMALL_BUDGET)
    assert not (tmp_path / "b" / "config.yaml").exists()


def test_the_scripts_train_and_evaluate(run, tmp_path, monkeypatch, capsys):
    for name, words in (("train", [run / "config.yaml", "--out", tmp_path]), ("evaluate", [tmp_path / "best.ckpt"])):
        monkeypatch.setattr("sys.argv", [name, *map(str, words)])
        runpy.run_path(str(ROOT / "scripts" / f"{name}.py"))
        base, network = (float(line.split()[1]) for line in capsys.readouterr().out.splitlines())
        assert network < base


@pytest.mark.parametrize("shape", [(8, 20), (20, 8)])
def test_muon_steps_as_torchs_does(shape):
    ours, theirs = (torch.zeros(shape, requires_grad=True) for _ in range(2))
    peer = torch.optim.Muon([theirs], 0.1, weight_decay=0.3, momentum=MOMENTUM, adjust_lr_fn="match_rms_adamw")
    muon = Muon([ours])
    for _ in range(3):
        ours.grad = theirs.grad = torch.randn(shape)
        muon.step(0.1, 0.3)
        peer.step()
    assert (ours - theirs).norm() < 0.05 * theirs.norm()


def test_adam_carries_on_from_the_state_of_torchs_and_steps_as_that_does():
    theirs = [torch.zeros(shape, requires_grad=True) for shape in ((3, 2), (), (5,))]
    peer = torch.optim.Adam(theirs, 0.1, BETAS)
    for step in range(6):
        for weight in theirs:
            weight.grad = torch.randn_like(weight)
        if step == 2:
            adam = Adam(ours := [weight.detach().clone() for weight in theirs])
            adam.load_state_dict(peer.state_dict())
        if step >= 2:
            for one, other in zip(ours, theirs, strict=True):
                one.grad = other.grad
            adam.step(0.1)
        peer.step()
    torch.testing.assert_close(ours, theirs)


@pytest.mark.filterwarnings("ignore:the problem has no base_policy")
def test_shared_luck_is_taken_out_of_the_targets_without_a_bias(tmp_path):
    class Weather(approx_mapi.Problem):
        """A stage costs the state's level plus 10 times a uniform noise of mean 1/2."""

        control_counts, noise_size, discount = (2,), 1, 0.5

        def initial(self, batch):
            return Level(torch.rand(batch))

        def step(self, state, controls, noise):
            return state, state.level + 10 * noise[:, 0]

    problem, errors = Weather(), {}
    visits = sample(problem, problem.base_policy, 8000, 1, 8000)
    for sharing in (1, 8):
        one_step = Estimator(problem, problem.base_policy, 0, lambda state: 0 * state.level, 1, sharing=sharing)
        errors[sharing] = traced_costs(one_step, visits, 0)[0] - (visits.states.level + 5)
    assert errors[1].std() == pytest.approx(10 / 12**0.5, rel=0.05)
    assert errors[8].std() < 0.5
    assert abs(errors[8].mean()) < 0.3

    iterations, budget = [], SMALL_BUDGET | {"iterations": 1, "improvement.samples": 1, "quiet": True}
    approx_mapi.train(problem, tmp_path, on_iteration=iterations.append, **budget)
    assert iterations[0].metrics["value/error_on_fresh_states"] < errors[1].std() / 2
