"""An environment as a simulator whose states are copies of it."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from approx_mapi.adapters.environments.copies import EnvironmentCopier, snapshot
from approx_mapi.adapters.simulators.copying import Copier
from approx_mapi.contract.simulator import Simulator
from approx_mapi.errors import MapiError, blaming
from approx_mapi.runtime import clock, generators

NOTE = "_approx_mapi_seen"
"""The attribute in which a copy stores its latest `Seen`."""
LONGEST_PROBE = 1000
"""The maximum number of stages in a trial episode."""
_TRIAL_EPISODES, _COMPARED_STAGES = 3, 12


class Seen(NamedTuple):
    """What the latest `reset` or `step` returned."""

    observation: Any
    mask: np.ndarray | None  # [agents, controls]
    done: bool = False
    truncated: bool = False
    other_data: Sequence[str] = ()
    """For a copy of a live environment, the names of the attributes that differ from those in training."""


class Sample(NamedTuple):
    pickled: bytes
    seen: Seen
    stage: int


class CopiedEnvironment(Simulator):
    """A simulator whose states are copies of an environment. Each copy also stores what it last returned."""

    _cure = ""
    """The advice in the error message for an environment that cannot be copied."""

    def __init__(self, make_env: Callable[[], Any]) -> None:
        self.make_env = checked_maker(make_env)
        self._copies: Any = None
        self._masked = False
        self._first_truncation: int | None = None

    @cached_property
    def env(self) -> Any:
        """The instance of the environment that belongs to this process."""
        with blaming("make_env"):
            return self.make_env()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "env"}

    @abstractmethod
    def _reset(self, env: Any, seed: int) -> Seen: ...

    @abstractmethod
    def _advance(self, env: Any, controls: Sequence[Any]) -> tuple[Seen, float]: ...

    def initial(self, rng: np.random.Generator) -> Any:
        env = self._copies.load(self._start)
        vars(env)[NOTE] = tuple(self._reset(env, int(rng.integers(2**31))))
        return env

    def step(self, state: Any, controls: Sequence[Any], rng: np.random.Generator) -> tuple[Any, float]:
        seen, payoff = self._advance(state, controls)
        vars(state)[NOTE] = tuple(seen)
        return state, payoff

    def terminal(self, state: Any) -> bool:
        seen = self._seen(state)
        return seen.done or seen.truncated

    def _seen(self, env: Any) -> Seen:
        return Seen(*vars(env)[NOTE])

    def _copier(self) -> Copier | None:
        return self._copies

    def _unlimited(self, env: Any) -> Any:
        """Remove any time limit that a wrapper imposes on the copy `env`, and return `env`."""
        return env

    def _controls(self, seen: Seen, rng: np.random.Generator) -> list[Any]:
        """Return uniformly random controls that the action mask allows."""
        if self.control_ranges is not None:
            return [rng.uniform(*bounds) for bounds in self.control_ranges]
        mask = np.asarray(Simulator.allowed(self, None)) if seen.mask is None else seen.mask
        return (rng.random(mask.shape) + mask + Simulator.allowed(self, None)).argmax(1).tolist()

    def _play(self, env: Any, seed: int, stages: int) -> Iterator[tuple[Seen, list[Any]]]:
        """Play a random episode in `env` itself. At each stage, yield what is seen and the controls taken next."""
        rng = np.random.default_rng(seed)
        generators.seed_globals(seed)
        seen = self._reset(env, seed)
        for stage in range(stages + 1):
            clock.tick()
            yield seen, (controls := self._controls(seen, rng))
            if seen.done or seen.truncated or stage == stages:
                return
            generators.seed_globals(stage)
            seen, self._payoff = self._advance(env, controls)

    def _prove_copies(self) -> list[Sample]:
        """Find out what copies may share, check that they behave like their originals, and return sampled states."""
        with generators.borrowed(), blaming("the environment"):
            self._reset(self.env, _TRIAL_EPISODES)
            before, limits = snapshot(self.env), set()
            for seed in range(_TRIAL_EPISODES):
                played = [seen for seen, _ in self._play(self.env, seed, LONGEST_PROBE)]
                self._masked |= any(seen.mask is not None for seen in played)
                limits |= {len(played) - 1} if played[-1].truncated else set()
                if not played[-1].done:
                    break
            self._first_truncation = limits.pop() if len(limits) == 1 else None
            self._copies = EnvironmentCopier(self.env, before)
            try:
                samples = [sample for seed in range(_TRIAL_EPISODES) for sample in self._proved(seed)]
            except MapiError as error:
                raise MapiError(f"the environment cannot be copied: {error}. {self._cure}".strip()) from None
            # Gymnasium's checker runs only on the first step, so episodes start from a copy that is past it.
            self._start = self._copies.dumps(self._unlimited(self._copies.load(samples[len(samples) > 1].pickled)))
        return samples

    def _proved(self, seed: int) -> Iterator[Sample]:
        """Yield the stages of an episode, checking at each that two copies take the same step as the original."""
        expected: list[tuple[Seen, float]] = []
        for stage, (seen, controls) in enumerate(self._play(self.env, seed, _COMPARED_STAGES)):
            if not all(same(outcome, (seen, self._payoff)) for outcome in expected):
                raise MapiError(f"at stage {stage - 1}, a copy does not continue like its original")
            yield Sample(self._copies.dumps(self.env), copy.deepcopy(seen), stage)
            exact, expected = self._copies.dumps(self.env, with_generators=True), []
            for twin in map(self._copies.load, [exact, exact]) if not (seen.done or seen.truncated) else ():
                generators.seed_globals(stage)
                with blaming("a copy"):
                    expected.append(copy.deepcopy(self._advance(twin, controls)))


def checked_maker(make_env: Any) -> Callable[[], Any]:
    if not callable(make_env) or (hasattr(make_env, "step") and not isinstance(make_env, type)):
        raise MapiError(f"make_env must be a function that builds the environment; got {type(make_env).__name__}")
    return make_env


def same(one: Any, other: Any) -> bool:
    """Return whether two nested structures of numbers are equal up to single precision."""
    if isinstance(one, Mapping) or isinstance(other, Mapping):
        both = isinstance(one, Mapping) and isinstance(other, Mapping) and one.keys() == other.keys()
        return both and all(same(one[key], other[key]) for key in one)
    if isinstance(one, tuple) and isinstance(other, tuple):
        return len(one) == len(other) and all(map(same, one, other))
    one, other = np.asarray(one), np.asarray(other)
    if one.shape != other.shape or not {one.dtype.kind, other.dtype.kind} <= set("biuf"):
        return np.array_equal(one, other)
    return np.allclose(one, other, rtol=1e-6, atol=1e-6, equal_nan=True)
