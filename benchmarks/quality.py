"""Our costs beside the optimum, in other simulators and with parts taken away. All come from fresh episodes."""

import resource
from typing import Any

import torch

import approx_mapi
from approx_mapi import exact
from approx_mapi.analysis.evaluation import interval, named_policy
from approx_mapi.config.settings import RolloutSettings
from approx_mapi.config.sources import read_settings
from approx_mapi.core import noise
from approx_mapi.core.problem import Policy, Problem
from approx_mapi.core.simulation import episode_cap, start_states
from approx_mapi.learning.episodes import visit
from approx_mapi.problems import Spiders
from approx_mapi.storage import catalog
from benchmarks import real_foraging, simple_spread
from benchmarks.contest import FRESH, OUR_MINUTES, Contest, checkpoint, cost_of
from benchmarks.study import Study


def against_the_optimum(study: Study) -> None:
    """A policy costs the optimum plus the optimal advantages of its controls, whose sum has little noise."""
    problem = catalog.build(read_settings("spiders-small"))[0]
    assert isinstance(problem, Spiders)
    model = exact.model_of(problem)
    values = exact.value_iteration(model).values
    optimal_q, cells = model.q_factors(values), problem.height * problem.width

    def regret(policy: Policy, episodes: int) -> dict[str, float]:
        with noise.seeded(FRESH):
            starts, keys = start_states(problem, episodes), noise.new_keys(episodes, problem.device)
            limits = torch.full((episodes,), episode_cap(problem))
            visits = visit(problem, policy, starts, keys, limits)[0]
        spiders, flies = (places[..., 0] * problem.width + places[..., 1] for places in visits.states[:2])
        flies = flies.where(visits.states.alive, cells)
        number = (((flies[:, 0] * (cells + 1) + flies[:, 1]) * cells + spiders[:, 0]) * cells + spiders[:, 1]).long()
        excess = optimal_q(number, visits.controls) - values[number]
        totals = excess.new_zeros(episodes).index_add(0, visits.episode, excess)
        return {"episodes": episodes, "cost": model.mean(values) + float(totals.mean()), "ci95": interval(totals)}

    study.record("exact/base", regret(problem.base_policy, study.episodes(100_000)) | {"optimal": model.mean(values)})
    for seed in study.seeds:
        network = approx_mapi.load(checkpoint(study, "spiders-small", seed))
        study.record(f"exact/network/{seed}", regret(network, study.episodes(50_000)))
        study.record(
            f"exact/lookahead/{seed}",
            regret(named_policy("lookahead", problem, network, RolloutSettings(), {}), study.episodes(4000)),
        )


def huge_team(study: Study) -> None:
    """64 spiders, from the checkpoint of 16."""
    changes = {
        "problem": {"height": 40, "width": 40, "spiders": 64, "flies": 32},
        "warm_start": checkpoint(study, "spiders-large", study.seeds[0]),
        "improvement": {"states": 128},
        "evaluation": {"states": 2048},
        "fitting": {"learning_rate": 0.002, "policy_batch": 16, "value_batch": 128},
        "scoring.episodes": 64,
    }
    contest = Contest(study, "spiders-large", study.seeds[0], minutes=2, **changes)
    problem, contest.episodes = contest.problem, study.episodes(2000)
    study.record("huge/trained", contest.result(contest.train(study.new_folder("huge")), curve=False))
    study.record(
        "huge/carried over",
        cost_of(problem, approx_mapi.load(changes["warm_start"], problem=problem), contest.episodes),
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    study.record("huge/base", cost_of(problem, problem.base_policy, contest.episodes) | {"process_peak_gb": peak})


def outside_simulators(study: Study) -> None:
    policy: Any = approx_mapi.load(checkpoint(study, "foraging", study.seeds[0]))
    for name, player in (("base", policy.problem.base_policy), ("network", policy.act)):
        returns = real_foraging.returns(policy.problem, player, study.episodes(1000))
        study.record(f"lbforaging/{name}", {"return": float(returns.mean()), "ci95": interval(returns)})
    study.record("simple_spread", simple_spread.measure(study.new_folder("mpe"), 3 * study.scale, study.episodes(200)))


class FlatSpiders(Spiders):
    features, value_features = Problem.features, Problem.value_features


def ablation(study: Study) -> None:
    """What each choice is worth after 20 seconds on the preset `spiders`."""
    variants: dict[str, dict[str, Any]] = {
        "defaults": {},
        "flat features": {},
        "hard labels": {"improvement.temperature": 1e-3},
        "one sample": {"improvement.samples": 1},
        "full evaluation": {"evaluation.kind": "full"},
        "truncated rollout": {"improvement.estimator": "truncated"},
        "compiled": {"compile": True},
    }
    for name, changes in variants.items():
        problem, folder = FlatSpiders() if name == "flat features" else Spiders(), study.new_folder(name)
        budget = {"minutes": study.scale / 3, "scoring.final_episodes": study.episodes(50_000)}
        summary = approx_mapi.train(problem, folder, quiet=True, **budget, **changes)
        network = summary["policies"]["network"]
        study.record(
            f"ablation/{name}", {"iterations": summary["iterations"], "cost": network["cost"], "ci95": network["ci95"]}
        )


def training_discount(study: Study) -> None:
    """`foraging` as in the contest, but trained with a discount."""
    for seed in study.seeds:
        contest = Contest(study, "foraging", seed, OUR_MINUTES, **{"evaluation.discount": 0.95})
        study.record(f"discounted/foraging/{seed}", contest.result(contest.train(study.new_folder("discounted"))))


def standard_against_multiagent(study: Study) -> None:
    for spiders, episodes in ((2, 2000), (3, 2000), (4, 1000), (5, 400), (6, 150)):
        problem = Spiders(7, 7, spiders, 2)
        policies: dict[str, Policy] = {
            name: named_policy(name, problem, None, RolloutSettings(), {}) for name in ("base", "rollout", "standard")
        }
        results = approx_mapi.evaluate(problem, policies, study.episodes(episodes), FRESH)
        study.record(f"rollout/{spiders}", {"episodes": study.episodes(episodes), **results})
