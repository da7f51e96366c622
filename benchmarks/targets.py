"""Compare trained costs with optima, online rollout or published results. Only the minutes are set."""

import itertools
import json
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch

import approx_mapi
from approx_mapi import exact
from approx_mapi.analysis.evaluation import named_policy
from approx_mapi.config.settings import RolloutSettings
from approx_mapi.contract.problem import Policy
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.learning.scoring import score_episodes
from approx_mapi.problems import Queues, Spiders, Structure
from approx_mapi.rollout.q_factors import Estimator
from approx_mapi.runtime import noise
from approx_mapi.runtime.intervals import interval
from benchmarks import criss_cross
from benchmarks.study import FRESH, SEEDS, Study, middle
from examples.drones import Drones
from examples.linear_quadratic import Rooms, riccati_cost
from examples.lost_sales import LostSales
from examples.maintenance import BROKEN, Maintenance
from examples.patrol import Patrol
from examples.wildfire import Wildfire

# By number of components: the number needed, the training minutes, the evaluation episodes, and the base policy's
# (interval, inspected) without and with a campaign cost.
_STRUCTURES = {
    3: (2, 2, 40_000, (10, 2), (15, 3)),
    5: (4, 2, 30_000, (10, 5), (10, 5)),
    10: (9, 2, 15_000, (8, 10), (8, 10)),
    50: (48, 4, 4000, (6, 30), (8, 50)),
    100: (95, 5, 2000, (16, 100), (16, 100)),
}
_EXACT_COSTS = Path(__file__).parents[1] / "tests" / "data" / "spiders_exact.jsonl"
_THOUSAND = {"components": 1000, "needed": 950}
# The README gives these instances, so each is trained with three seeds.
_HEADLINE_STRUCTURES = 3, 50, 100
_HEADLINE_LOST_SALES = 10, "poisson", 39
_HEADLINE_QUEUES = 0.9, 1
_HEADLINE_MINUTES = 3


def _trained(
    study: Study, problem: Any, minutes: float, measure: Callable[[NetworkPolicy], dict[str, Any]], is_headline: bool
) -> dict[str, Any]:
    trained = (seeded.train(problem, minutes) for seeded in study.seeds(SEEDS if is_headline else 1))
    return middle([{"network": measure(policy)} | took for policy, took in trained], lambda run: run["network"]["cost"])


def _structure(study: Study, size: int, campaign: bool) -> None:
    needed, minutes, episodes, *heuristics = _STRUCTURES[size]
    problem = Structure(size, needed, campaign, *heuristics[campaign], tables=study.tables)
    measure = partial(study.cost, problem, episodes=episodes)
    result = _trained(study, problem, minutes, measure, size in _HEADLINE_STRUCTURES and not campaign)
    result |= {"base": measure(problem.base_policy), "own_tables": study.tables is None}
    study.record(f"structure/{size}{', campaign' * campaign}", result)


def structures(study: Study, sizes: Sequence[int]) -> None:
    for size, campaign in itertools.product(sizes, (False, True)):
        _structure(study, size, campaign)


def thousand_components(study: Study) -> None:
    """Train on 1,000 components, from the best base policy in a grid search over `interval` and `inspected`."""
    rules = [(gap, count) for gap in (8, 11, 14, 16, 18, 20, 22, 24) for count in (150, 300, 500, 700, 1000)]
    problems = [Structure(**_THOUSAND, interval=gap, inspected=count, tables=study.tables) for gap, count in rules]
    costs = [
        approx_mapi.evaluate(problem, {"it": problem.base_policy}, 32, quiet=True)["it"]["cost"] for problem in problems
    ]
    best = costs.index(min(costs))
    policy, took = study.train(problems[best], 10)
    search = {"rules": rules, "rule_costs": costs, "best_rule": rules[best], "own_tables": study.tables is None}
    study.record("structure/1000", study.beside_base(policy, 200) | took | search)


def _average_cost(study: Study, policy: NetworkPolicy) -> dict[str, Any]:
    """Estimate the average cost. The value network is a control variate, which narrows the interval without bias."""
    episodes = study.episodes(600)
    with noise.seeded(FRESH):
        costs = score_episodes(Estimator(policy.problem, policy, 0, policy.cost_to_go, 16), episodes, 500).costs
    return {"episodes": episodes, "cost": float(costs.mean()), "ci95": interval(costs)}


def _lost_sales(study: Study, lead_time: int, demand: str, penalty: int) -> None:
    problem, is_headline = LostSales(lead_time, penalty, demand), (lead_time, demand, penalty) == _HEADLINE_LOST_SALES
    minutes = _HEADLINE_MINUTES if is_headline else 1 if lead_time == 4 else 2
    result = _trained(study, problem, minutes, partial(_average_cost, study), is_headline)
    result["base"] = study.cost(problem, problem.base_policy, 1000)
    study.record(f"lost sales/{lead_time}, {demand} {penalty}", result)


def lost_sales(study: Study) -> None:
    for instance in itertools.product((4, 10), ("poisson", "geometric"), (9, 39)):
        _lost_sales(study, *instance)


def _queues(study: Study, arrivals: float, service: float) -> None:
    problem, is_headline = Queues((arrivals, 0, arrivals), (2, service, 2)), (arrivals, service) == _HEADLINE_QUEUES
    measure, minutes = partial(criss_cross.long_run_cost, study, problem), _HEADLINE_MINUTES if is_headline else 1
    result = _trained(study, problem, minutes, measure, is_headline)
    study.record(f"queues/{arrivals}, {service}", result | {"base": measure(problem.base_policy)})


def queues(study: Study) -> None:
    for arrivals, service in itertools.product((0.9, 0.6, 0.3), (1, 1.5)):
        _queues(study, arrivals, service)


def headline_structures(study: Study) -> None:
    for size in _HEADLINE_STRUCTURES:
        _structure(study, size, campaign=False)


def headline_averages(study: Study) -> None:
    _lost_sales(study, *_HEADLINE_LOST_SALES)
    _queues(study, *_HEADLINE_QUEUES)


def examples(study: Study) -> None:
    """Train on examples that do not describe their state, and compare with online rollout on the same episodes."""
    for problem, cut in ((Wildfire(), {}), (Patrol(), {"truncate": 25, "terminal": "steady"}), (Drones(), {})):
        policy, took = study.train(problem, 2)
        rollout = approx_mapi.Rollout(problem, **{"samples": 10} | cut)
        paired = approx_mapi.evaluate(problem, {"rollout": rollout, "network": policy}, 16, FRESH, quiet=True)
        result = study.beside_base(policy, 2000) | {"paired": {"episodes": 16, **paired}}
        study.record(f"example/{type(problem).__name__.lower()}", result | took)


def _beside_the_optimum(study: Study, problem: Any) -> dict[str, Any]:
    """Train, evaluate the policy exactly at every state, and compare its cost with the base and optimal costs."""
    (policy, took), model = study.train(problem, 1), exact.model_of(problem)
    base, optimal = (exact.solve(problem)[name] for name in ("base", "optimal"))
    cost = model.mean(exact.evaluate_policy(model, policy(model.all_states())))
    return {"base": base, "optimal": optimal, "cost": cost, "gap_closed": (base - cost) / (base - optimal)} | took


def constraints(study: Study) -> None:
    study.record("maintenance/5", _beside_the_optimum(study, Maintenance()))
    problem, states, violations = Maintenance(machines=50, crews=5), study.episodes(10**6), 0
    policy, took = study.train(problem, 3)
    with noise.seeded(FRESH):
        for part in torch.arange(states).split(10_000):
            state = problem.initial(len(part))._replace(wear=torch.randint(BROKEN + 1, (len(part), problem.machines)))
            violations += int((~problem.feasible(state, policy.act(state))).sum())
    study.record("maintenance/50", study.beside_base(policy, 200) | took | {"states": states, "violations": violations})


def real_controls(study: Study) -> None:
    policy, took = study.train(Rooms(), 2)
    study.record("rooms", study.beside_base(policy, 20_000) | took | {"optimal": riccati_cost()})


def travel_costs(study: Study) -> None:
    for name, terrain in (("flat", []), ("terrain", [(1, 1, 2), (2, 1, 2)])):
        problem = Spiders(4, 4, 2, 1, travel_cost=0.25, terrain=terrain)
        study.record(f"travel/{name}", _beside_the_optimum(study, problem))


def exact_costs(study: Study) -> None:
    """Check `exact.solve` against an independent solver's recorded costs. The largest instances take many minutes."""
    for number, line in enumerate(_EXACT_COSTS.read_text().splitlines()):
        instance = json.loads(line)
        expected, started = {name: instance.pop(name) for name in ("base", "optimal")}, time.perf_counter()
        costs = exact.solve(Spiders(**instance))
        study.record(f"exact/{number}", {**instance, **costs, "seconds": time.perf_counter() - started})
        if any(abs(costs[name] - cost) > 0.001 for name, cost in expected.items()):
            raise SystemExit(f"the independent solver found {expected}")


def standard_against_multiagent(study: Study) -> None:
    for spiders, episodes in ((2, 2000), (3, 2000), (4, 1000), (5, 400), (6, 150)):
        problem = Spiders(7, 7, spiders, 2)
        policies: dict[str, Policy] = {
            name: named_policy(name, problem, None, RolloutSettings(), {}) for name in ("base", "rollout", "standard")
        }
        results = approx_mapi.evaluate(problem, policies, study.episodes(episodes), FRESH)
        study.record(f"rollout/{spiders}", {"episodes": study.episodes(episodes), **results})
