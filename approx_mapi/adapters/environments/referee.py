"""Trial episodes that test whether an environment is reproducible and its instances are independent. Imports no torch.

One seed is played twice with the same actions, and then a third time alongside a second instance.
"""

import copy
import itertools
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from approx_mapi.adapters.environments.copied import Seen
from approx_mapi.adapters.environments.copies import layers
from approx_mapi.adapters.environments.pool import Findings, Lease, Pool
from approx_mapi.adapters.environments.protocols import Protocol
from approx_mapi.adapters.simulators.copying import contents, is_users
from approx_mapi.errors import MapiError, blaming
from approx_mapi.runtime import clock, generators

Choice = Callable[[Seen, Lease], np.ndarray]
"""A function that returns the values [agents] of some allowed action."""

_OTHER_SEED, _SEEDS, _RETRYING_SECONDS = 1, range(2, 10), 1.0
"""One seed that repeats is enough. Some resets differ occasionally, e.g. when they avoid an agent's last position."""
_MIN_STAGES, _MAX_STAGES, _EPISODE_SECONDS = 4, 2000, 0.5
"""Shared state may show only at the end of an episode, so a trial episode continues for as long as that is cheap."""
_KEPT_STAGES = 24
"""The number of observations of a trial episode that are kept for testing heuristics."""
_GENERATOR_DEPTH = 6
_UNREPEATABLE = (
    "the environment does not repeat an episode from its seed: it draws noise that cannot be seeded, or keeps "
    "something from earlier episodes, such as a cursor into data or the statistics of a wrapper that normalizes. "
    "So one world is played at a time, and each figure is for the first episodes of a new instance, in a row"
)


class _Stage(NamedTuple):
    numbers: np.ndarray
    """The flattened observation."""
    outcome: np.ndarray
    """The reward, and whether the episode has ended."""
    seen: Seen
    action: np.ndarray | None
    """The action values that led here."""


def started(protocol: Protocol, lease: Lease, seed: int, reseeds: bool) -> Seen:
    """Reset the environment of `lease`. If `reseeds` is set, also seed the environment's own generators."""
    next(generators.seeding(np.array([seed])))
    if reseeds:
        _reseed(_generators_in([lease.env], _GENERATOR_DEPTH))
    began = time.perf_counter()
    seen = protocol.reset(lease.env, seed)
    if lease.pool is not None:
        lease.pool.reset_seconds = min(lease.pool.reset_seconds, time.perf_counter() - began)
    return seen


def _generators_in(holders: list[Any], depth: int) -> list[Any]:
    found = {id(value): value for _, value in contents("", holders, depth, opens=True)}
    ours = generators.RNG, generators.PYTHON, generators.LEGACY
    return [value for value in found.values() if generators.is_generator_type(type(value)) and value not in ours]


def _common_generators(env: Any) -> list[Any]:
    """Return the generators of the user's classes and modules. Sharing them is harmless, as each draw is fresh."""
    kinds = [kind for layer in layers(env) for kind in type(layer).__mro__ if is_users(kind.__module__)]
    modules = [vars(sys.modules[kind.__module__]) for kind in kinds if kind.__module__ in sys.modules]
    return _generators_in([dict(vars(kind)) for kind in kinds], 3) + _generators_in(modules, 2)


def _reseed(found: list[Any]) -> None:
    for generator in found:
        generators.reseed(generator, {})


def examined(pool: Pool, protocol: Protocol, choose: Choice) -> Findings:
    trial = _Trial(pool, protocol, choose)
    # Borrowed generators are seeded along with the global ones.
    with generators.borrowed(_common_generators(trial.lease.env)), clock.suspended(), blaming("the environment"):
        findings = trial.findings()
    if not findings.coexists and pool.size > 1:  # closing one may close shared resources, so neither is reused
        pool.close()
    if not findings.repeats:
        warnings.warn(_UNREPEATABLE, stacklevel=1)
    return findings


class _Trial:
    def __init__(self, pool: Pool, protocol: Protocol, choose: Choice) -> None:
        self.pool, self.protocol, self.choose = pool, protocol, choose
        self.lease, self.seed, self.reseeds = pool.lease(), _SEEDS[0], False
        self.pins_noise = False
        """Whether all reachable generators are seeded before each step, so that sharing them makes no difference."""

    def findings(self) -> Findings:
        other, end = self._recorded(_OTHER_SEED, _KEPT_STAGES), time.perf_counter() + _RETRYING_SECONDS
        for seed in _SEEDS:
            self.seed, self.reseeds = seed, seed != _SEEDS[0]
            self.pins_noise = self.reseeds
            episode = self._recorded(seed, _MAX_STAGES)
            began, repeats = time.perf_counter(), self._is_repeated(episode)
            if repeats or (self.reseeds and began > end):
                break
        # The last replay is the one that is timed, since the environment has warmed up by then.
        self.pool.episode_seconds = max(time.perf_counter() - began - self.pool.reset_seconds, 0)
        self.reseeds &= repeats
        running = (stage.seen for stage in (*episode[:_KEPT_STAGES], *other) if not stage.outcome[1])
        observations = tuple(seen.observation for seen in running)
        return Findings(
            repeats, self.reseeds, self._coexists(episode, repeats), _shows_time(episode, other), observations
        )

    def _stages(self, lease: Lease, seed: int, script: list[_Stage] | None = None) -> Iterator[_Stage]:
        """Yield the stages of an episode that replays the actions of `script`, or else chooses new ones."""
        lease.heuristics.clear()
        self._seed(lease, seed)
        seen, reward, action = started(self.protocol, lease, seed, self.reseeds), 0.0, None
        for stage in itertools.count(1):
            is_over = seen.done or seen.truncated
            kept = copy.deepcopy(seen) if script is None and stage <= _KEPT_STAGES else seen
            yield _Stage(self.protocol.numbers(seen.observation), np.array([np.sum(reward), is_over]), kept, action)
            if is_over or (script is not None and stage == len(script)):
                return
            lease.stage = stage - 1
            action = self.choose(seen, lease) if script is None else script[stage].action
            assert action is not None
            self._seed(lease, seed * _MAX_STAGES + stage)
            seen, reward, _ = self.protocol.step(lease.env, action)

    def _seed(self, lease: Lease, seed: int) -> None:
        next(generators.seeding(np.array([seed])))
        if self.pins_noise:
            _reseed(_generators_in([lease.env], _GENERATOR_DEPTH) + _common_generators(lease.env))

    def _recorded(self, seed: int, max_stages: int) -> list[_Stage]:
        stages, end = [], time.perf_counter() + _EPISODE_SECONDS
        for stage in itertools.islice(self._stages(self.lease, seed), max_stages):
            stages.append(stage)
            if len(stages) > _MIN_STAGES and time.perf_counter() > end:
                break
        return stages

    def _is_repeated(self, episode: list[_Stage], beside: Iterator[_Stage] | None = None) -> bool:
        """Return whether a replay matches `episode`, stepping `beside` after each stage.

        The replay stops at the first difference, after which the recorded actions may not be allowed.
        """
        for recorded, again in zip(episode, self._stages(self.lease, self.seed, episode), strict=False):
            pairs = zip(recorded[:2], again[:2], strict=True)
            if not all(np.allclose(one, other, 1e-6, 1e-9, equal_nan=True) for one, other in pairs):
                return False
            if beside is not None:
                next(beside, None)
        return True

    def _coexists(self, episode: list[_Stage], repeats: bool) -> bool:
        if self.pool.affordable(clock.budget()) == 1:
            return False
        try:
            twin = self.pool.lease()
        except MapiError as error:
            if error.__cause__ is None:  # raised by the pool itself, not by `make_env`
                raise
            return False
        try:
            if not repeats or self._is_repeated(episode, self._stages(twin, _OTHER_SEED)):
                return True
            self.pins_noise = True
            return self._is_repeated(self._recorded(self.seed, _MAX_STAGES), self._stages(twin, _OTHER_SEED))
        except Exception:  # a single instance raised nothing, so the second is the cause
            return False


def _shows_time(one: list[_Stage], other: list[_Stage]) -> bool:
    """Return whether an observed number changes at a constant nonzero rate, identically in both episodes."""
    if (stages := min(len(one), len(other))) < 3:
        return False
    first, second = (np.stack([stage.numbers for stage in episode]) for episode in (one, other))
    changes = np.diff(first, axis=0)
    is_monotone = (changes > 0).all(0) | (changes < 0).all(0)
    is_even = np.isclose(changes, changes[0], rtol=1e-2, atol=0).all(0)
    return bool((is_monotone & is_even & (first[:stages] == second[:stages]).all(0)).any())
