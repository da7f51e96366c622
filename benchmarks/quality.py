"""The costs that each method reaches in its time. All of them come from fresh episodes."""

import copy
import dataclasses
import math
import resource
import time
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import approx_mapi
from approx_mapi import exact
from approx_mapi.config import overridden, read_settings
from approx_mapi.core import noise
from approx_mapi.core.problem import Policy, Problem
from approx_mapi.core.simulation import episode_cap, start_states
from approx_mapi.core.states import State
from approx_mapi.evaluation import interval, named_policy
from approx_mapi.learning.episodes import visit
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.learning.team import Team
from approx_mapi.problems import Spiders, catalog
from approx_mapi.settings import RolloutSettings, Settings
from benchmarks import mappo, real_foraging, simple_spread
from benchmarks.study import Study

PRESETS = {"spiders-small": 100_000, "spiders": 100_000, "spiders-large": 20_000, "foraging": 20_000, "repair": 10_000}
"""The episodes behind each final cost. A point on a curve has a fifth of them."""
RIVALLED = ("spiders-small", "spiders", "spiders-large", "foraging")
RIVAL_MINUTES = 5
FRESH = 2026
"""A seed of episodes that no training run has seen."""


class Contest:
    """A preset whose simulator counts its steps, with snapshots of a learner at growing intervals."""

    def __init__(self, study: Study, preset: str, seed: int, minutes: float | None = None, **changes: Any) -> None:
        settings = read_settings(preset)
        budget = study.scale * (minutes or settings.minutes or 0)
        self.problem, self.settings = catalog.build(overridden(settings, {"seed": seed, "minutes": budget, **changes}))
        self.episodes, self.steps, self.started = study.episodes(PRESETS[preset]), 0, time.perf_counter()
        self.snapshots: list[tuple[float, int, Any]] = []
        step = self.problem.step

        def counted(state: State, controls: Tensor, draws: Tensor) -> tuple[State, Tensor]:
            self.steps += len(controls)
            return step(state, controls, draws)

        self.problem.step = counted  # type: ignore[method-assign]

    def note(self, policy: NetworkPolicy) -> None:
        self.latest = (time.perf_counter() - self.started, self.steps)
        if not self.snapshots or self.latest[0] > 1.5 * self.snapshots[-1][0]:
            self.snapshots.append((*self.latest, copy.deepcopy(policy.weights())))

    def train(self, folder: Path) -> NetworkPolicy:
        settings = self.settings.model_dump(exclude={"problem"})
        approx_mapi.train(self.problem, folder, on_iteration=lambda it: self.note(it.policy), quiet=True, **settings)
        return approx_mapi.load(folder / "best.ckpt")

    def result(self, final: NetworkPolicy, curve: bool = True) -> dict[str, Any]:
        """`curve` has seconds, simulator steps and cost, on episodes that all contestants share."""
        result = {"seconds": self.latest[0], "steps": self.latest[1], "episodes": self.episodes}
        result |= cost_of(self.problem, final, self.episodes)
        points, probe = [], NetworkPolicy(self.problem, self.settings)
        for seconds, steps, weights in [*self.snapshots, (*self.latest, final.weights())] if curve else []:
            probe.load_weights(weights)
            points.append((seconds, steps, cost_of(self.problem, probe, self.episodes // 5)["cost"]))
        return result | {"curve": points}


def cost_of(problem: Problem, policy: Policy, episodes: int) -> dict[str, Any]:
    result = approx_mapi.evaluate(problem, {"it": policy}, episodes, FRESH)["it"]
    return {key: result[key] for key in ("cost", "ci95", "truncated")}


def checkpoint(study: Study, preset: str, seed: int) -> Path:
    return study.folder / study.results[f"ours/{preset}/{seed}"]["run"] / "best.ckpt"


def ours(study: Study) -> None:
    for preset in study.presets:
        for seed in study.seeds:
            contest, folder = Contest(study, preset, seed), study.new_folder(f"{preset}-{seed}")
            result = contest.result(contest.train(folder), curve=preset in RIVALLED)
            study.record(f"ours/{preset}/{seed}", result | {"run": folder.name})
        study.record(f"base/{preset}", cost_of(contest.problem, contest.problem.base_policy, contest.episodes))


def tune_mappo(study: Study) -> None:
    """One pass of coordinate search over learning rate, entropy bonus and epochs, on short runs."""
    Team(Settings())  # so that the first trial does not pay for importing Lightning
    for preset in (name for name in study.presets if name in RIVALLED):

        @cache
        def cost(tuning: mappo.Tuning, preset: str = preset) -> float:
            contest = Contest(study, preset, seed=99, minutes=0.25)
            policy = mappo.train(contest.problem, contest.settings, tuning, contest.note)
            result = cost_of(contest.problem, policy, contest.episodes // 5)
            study.record(f"tuning/{preset}/{dataclasses.astuple(tuning)}", result)
            return result["cost"]

        best = mappo.Tuning()
        for name, values in (("learning_rate", (3e-3, 3e-2)), ("entropy", (0.003, 0.03)), ("epochs", (2,))):
            best = min([best, *(dataclasses.replace(best, **{name: value}) for value in values)], key=cost)
        study.record(f"tuned/{preset}", dataclasses.asdict(best))


def rival(study: Study) -> None:
    for seed in study.seeds:
        for preset in (name for name in study.presets if name in RIVALLED):
            contest = Contest(study, preset, seed, RIVAL_MINUTES)
            tuning = mappo.Tuning(**study.results.get(f"tuned/{preset}", {}))
            policy = mappo.train(contest.problem, contest.settings, tuning, contest.note)
            study.record(f"mappo/{preset}/{seed}", contest.result(policy))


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
            visits = visit(problem, policy, starts, keys, limits, 0, math.inf)[0]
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
        "scoring": {"episodes": 64, "final_episodes": 64},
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
        "fp32": {"precision": "fp32"},
    }
    Team(Settings())  # so that the first variant does not pay for importing Lightning
    for name, changes in variants.items():
        problem, folder = FlatSpiders() if name == "flat features" else Spiders(), study.new_folder(name)
        budget = {"minutes": study.scale / 3, "scoring.final_episodes": study.episodes(50_000)}
        summary = approx_mapi.train(problem, folder, quiet=True, **budget, **changes)
        network = summary["policies"]["network"]
        study.record(
            f"ablation/{name}", {"iterations": summary["iterations"], "cost": network["cost"], "ci95": network["ci95"]}
        )


def standard_against_multiagent(study: Study) -> None:
    for spiders, episodes in ((2, 2000), (3, 2000), (4, 1000), (5, 400), (6, 150)):
        problem = Spiders(7, 7, spiders, 2)
        policies: dict[str, Policy] = {
            name: named_policy(name, problem, None, RolloutSettings(), {}) for name in ("base", "rollout", "standard")
        }
        results = approx_mapi.evaluate(problem, policies, study.episodes(episodes), FRESH)
        study.record(f"rollout/{spiders}", {"episodes": study.episodes(episodes), **results})
