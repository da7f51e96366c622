import json
import runpy

import numpy as np
import pytest
import torch
from scipy import stats

import approx_mapi
from approx_mapi import MapiError
from approx_mapi.config import documents
from approx_mapi.config.sources import read_settings
from approx_mapi.problems import Structure
from approx_mapi.problems.structure.reliability import failure_chance
from tests.support import ROOT

TABLES = {
    "transition": np.array([[[0.8, 0.2, 0], [0, 1 - age / 40, age / 40], [0, 0, 1]] for age in range(30)]),
    "start": np.array([0.7, 0.3, 0]),
    "detection": np.array([0, 0.5, 0.9]),
}


@pytest.mark.parametrize(
    ("settings", "published", "episodes"),
    [((3, 2, False, 10, 2), 12.55, 8000), ((5, 4, True, 10, 5), 28.57, 5000), ((50, 48, False, 6, 30), 268.07, 300)],
)
def test_the_base_policy_costs_what_the_published_heuristic_does(settings, published, episodes):
    problem = Structure(*settings)
    result = approx_mapi.evaluate(problem, {"base": problem.base_policy}, episodes)["base"]
    assert result["cost"] == pytest.approx(published, abs=0.01 * published + result["ci95"])


@pytest.mark.parametrize(("control", "expected"), [(0, 40.24126), (2, 1200)])
def test_always_waiting_or_repairing_costs_what_it_does_on_the_authors_tables(control, expected):
    """The tolerance allows for sampling error: the tables are estimated from a million simulated cracks."""
    problem = Structure(2, 1, discount=1)
    result = approx_mapi.evaluate(problem, {"it": lambda state: torch.full_like(state.ages, control)}, 2)["it"]
    assert result["cost"] == pytest.approx(expected, rel=0.025)


@pytest.mark.parametrize(("components", "spare"), [(1, 0), (2, 1), (5, 0), (7, 6), (13, 3), (100, 5), (1000, 50)])
def test_the_chance_of_failure_keeps_its_digits_far_into_the_tail(components, spare):
    failed = torch.rand(6, components) * torch.tensor([0.001, 0.01, 0.04, 0.1, 0.5, 1])[:, None]
    expected = []
    for chances in failed.double().numpy():
        counts = np.ones(1)
        for chance in chances:
            counts = np.convolve(counts, [1 - chance, chance])
        expected.append(counts[spare + 1 :].sum())
    assert failure_chance(failed, spare).tolist() == pytest.approx(expected, rel=2e-5, abs=1e-15)


def test_a_doomed_structure_pays_for_its_failure_once():
    problem = Structure(200, 199, discount=1)
    result = approx_mapi.evaluate(problem, {"it": lambda state: torch.zeros_like(state.ages)}, 2)["it"]
    assert result["cost"] == pytest.approx(10_000, rel=1e-4)


@pytest.mark.parametrize(("campaign", "work"), [(False, 22), (True, 25.4)])
def test_a_stage_ages_then_inspects_or_repairs(campaign, work):
    problem = Structure(4, 3, campaign, tables=TABLES)
    state = problem.state_from(beliefs=[[[0.5, 0.5, 0]] * 4], ages=[[20] * 4], detected=[[False] * 4], stage=[20])
    following, cost = problem.step(state, torch.tensor([[0, 1, 1, 2]]), torch.tensor([[0, 0.39, 0.41, 0]]))
    expected = [[0.4, 0.35, 0.25], [0, 0.175 / 0.4, 0.225 / 0.4], [0.4 / 0.6, 0.175 / 0.6, 0.025 / 0.6], [0.7, 0.3, 0]]
    assert torch.allclose(following.beliefs[0], torch.tensor(expected))
    assert (following.ages.tolist(), following.detected.tolist()) == ([[21, 21, 21, 0]], [[False, True, False, False]])
    assert float(cost) == pytest.approx(work + 10_000 * stats.binom.sf(1, 3, 0.25))


def test_a_chance_of_failure_that_falls_is_paid_whole():
    problem = Structure(2, 2, tables=TABLES)
    beliefs = [[[0, 0, 1], [0.9, 0, 0.1]]]
    state = problem.state_from(beliefs=beliefs, ages=[[5, 5]], detected=[[True, False]], stage=[5])
    assert float(problem.step(state, problem.base_policy(state), torch.rand(1, 2))[1]) == pytest.approx(1020)


def test_the_base_policy_inspects_the_likeliest_to_have_failed():
    problem = Structure(4, 3, interval=5, inspected=2, tables=TABLES)
    beliefs = [[[1 - chance, 0, chance] for chance in (0.1, 0.2, 0.2, 0.3)]] * 3
    state = problem.state_from(beliefs=beliefs, ages=[[0] * 4] * 3, detected=[[1, 0, 0, 0]] * 3, stage=[0, 4, 10])
    assert problem.base_policy(state).tolist() == [[2, 0, 0, 0], [2, 0, 0, 0], [2, 1, 0, 1]]


def test_settings_hold_the_tables_and_not_their_path(tmp_path):
    np.savez(tmp_path / "my tables.npz", **TABLES)
    (tmp_path / "mine.yaml").write_text("problem: {name: structure, tables: my tables.npz}")
    problem = Structure(tables=read_settings(tmp_path / "mine.yaml").problem["tables"])
    (tmp_path / "my tables.npz").unlink()
    again = Structure(tables=documents.parse(documents.dump(json.loads(json.dumps(problem.tables))), "config"))
    assert np.allclose(again.transition.view(30, 3, 3), TABLES["transition"])
    assert again.tables == problem.tables
    approx_mapi.check(again)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"start": None}, "lacks start"),
        ({"start": [0.5, 0.3, 0]}, "start must sum to 1"),
        ({"start": [1, 0]}, r"start must be \[3\]"),
        ({"start": np.array([{}, 1, 2])}, "not an .npz file of numbers"),
        ({"start": ["a", "b", "c"]}, "real numbers"),
        ({"detection": [0, 50, 90]}, "detection must hold probabilities"),
        ({"detection": [0, np.nan, 1]}, "NaN"),
        ({"transition": TABLES["transition"][0]}, r"\[ages, bins, bins\]"),
        ({"transition": TABLES["transition"][:5]}, "each of 30 ages"),
        ({"transition": TABLES["transition"].swapaxes(1, 2)}, r"transition\[0, 0\] must sum to 1"),
    ],
)
def test_bad_tables_are_named(change, cause, tmp_path):
    np.savez(tmp_path / "bad.npz", **{name: table for name, table in (TABLES | change).items() if table is not None})
    with pytest.raises(MapiError, match=f"problem.tables: .*{cause}"):
        Structure(tables=tmp_path / "bad.npz")


def test_more_cannot_be_needed_than_there_are():
    with pytest.raises(MapiError, match=r"problem\.needed"):
        Structure(3, 4)


def test_the_lost_sales_example_has_the_published_optimum():
    """Zipkin gives 4.04 for Poisson demand, a penalty of 4 and a lead time of 1, and 4.40 for a lead time of 2."""
    example = runpy.run_path(str(ROOT / "examples" / "lost_sales.py"))
    for lead_time, published in ((1, 4.04), (2, 4.40)):
        problem = example["LostSales"](lead_time, penalty=4)
        sizes = [problem.largest_position + 1] + [problem.largest_order + 1] * lead_time
        chances = stats.poisson.pmf(range(19), 5)
        rows = torch.cartesian_prod(*map(torch.arange, [*sizes, len(chances)]))
        state, noise = example["Inventory"](rows[:, 0], rows[:, 1:-2]), torch.tensor(chances.cumsum() - chances / 2)
        following, cost = problem.step(state, rows[:, -2:-1], noise[rows[:, -1:]].float())
        cost = cost.where(problem.allowed(state)[:, 0].gather(1, rows[:, -2:-1])[:, 0], torch.inf).numpy()
        targets = np.ravel_multi_index([following.stock.numpy(), *following.orders.T.numpy()], sizes[:-1], "clip")
        values = np.zeros(np.prod(sizes[:-1]))
        for _ in range(100):  # relative value iteration
            values = ((cost + values[targets] - values[0]).reshape(-1, sizes[-1], len(chances)) @ chances).min(1)
        assert values[0] == pytest.approx(published, abs=0.006)
