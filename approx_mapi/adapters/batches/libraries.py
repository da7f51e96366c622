"""A common interface for resetting and stepping the worlds of Gymnasium's `VectorEnv` and of VMAS."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np
import torch

from approx_mapi.adapters.batches import is_vmas
from approx_mapi.adapters.batches.layout import BatchLayout, as_array
from approx_mapi.adapters.environments.copies import layers
from approx_mapi.adapters.environments.old_gym import as_space
from approx_mapi.adapters.environments.protocols import time_limit_of
from approx_mapi.errors import MapiError
from approx_mapi.runtime import generators


class Shown(NamedTuple):
    """The flattened observations and the action masks of a batch of worlds."""

    numbers: np.ndarray  # [worlds, size]
    allowed: np.ndarray | None  # [worlds, agents, controls]


class Stepped(NamedTuple):
    shown: Shown
    """For a world that was reset automatically, this is the start of its new episode."""
    rewards: np.ndarray  # [worlds, observers], or [worlds, 1] for the team's. The objective is their sum
    terminated: np.ndarray  # [worlds]
    truncated: np.ndarray  # [worlds]
    final: np.ndarray | None = None
    """[worlds, size]: the observations before the reset, if the environment autoresets within the same step."""


class Library(ABC):
    """One library's calling convention. It holds no environment, so it serves every instance and can be pickled."""

    layout: BatchLayout
    worlds: int
    time_limit: int | None = None
    can_restart = True
    """Whether individual worlds can be reset. If not, each resets automatically after its episode ends."""
    steps_ended_worlds = True
    """Whether the batch may be stepped while some world's episode is over."""

    @abstractmethod
    def own_generators(self, kept: list[Any], seed: int) -> Any:
        """Return a context for calls to an instance, which leaves the user's random generators untouched.

        `kept` stores the instance's generator states between calls.
        """

    @abstractmethod
    def reset(self, env: Any, seed: int) -> Shown: ...

    @abstractmethod
    def restart(self, env: Any, chosen: np.ndarray) -> Shown:
        """Reset the worlds marked in `chosen` [worlds]. Only their rows of the result are meaningful."""

    @abstractmethod
    def step(self, env: Any, values: np.ndarray) -> Stepped:
        """Step all worlds with the action `values` [worlds, agents]."""

    @abstractmethod
    def action(self, values: np.ndarray) -> Any:
        """Convert `values` [worlds, agents] to the action that the environment's `step` takes."""

    @abstractmethod
    def controls(self, policy: Callable[[Any], Any], numbers: np.ndarray) -> np.ndarray:
        """Return the controls [worlds, agents] of a user's `policy`, given the flattened observations `numbers`."""

    def shown(self, observations: Any, info: Any = None) -> Shown:
        return Shown(self.layout.numbers(observations), self.layout.allowed(observations, info))


def library_of(env: Any) -> Library:
    return Vmas(env) if is_vmas(getattr(env, "unwrapped", env)) else Vector(env)


class Vector(Library):
    def __init__(self, env: Any) -> None:
        self.layout = BatchLayout(as_space(env.single_observation_space), as_space(env.single_action_space))
        self.worlds, inner = env.num_envs, getattr(env, "unwrapped", env)
        if getattr(env, "render_mode", None) == "human":
            raise MapiError("make_env: render_mode='human' would draw every simulated step; leave it out")
        # The attribute takes precedence, since vector environments of the same class may share one metadata dict.
        mode = getattr(inner, "autoreset_mode", None) or getattr(env, "metadata", {}).get("autoreset_mode")
        mode = getattr(mode, "value", mode)
        self.can_restart, self.restarts_at_once = mode == "Disabled", mode == "SameStep"
        self.steps_ended_worlds = not self.can_restart
        if hasattr(inner, "envs"):
            limits = [time_limit_of(layers(world)) for world in inner.envs]
            self.time_limit = max(limit or 0 for limit in limits) if all(limits) else None
        else:
            self.time_limit = getattr(getattr(inner, "spec", None), "kwargs", {}).get("max_episode_steps")

    @contextmanager
    def own_generators(self, kept: list[Any], seed: int) -> Iterator[None]:
        with generators.borrowed():
            next(generators.seeding(np.array([seed])))
            yield

    def reset(self, env: Any, seed: int) -> Shown:
        return self.shown(*env.reset(seed=seed))

    def restart(self, env: Any, chosen: np.ndarray) -> Shown:
        return self.shown(*env.reset(options={"reset_mask": chosen.copy()}))

    def step(self, env: Any, values: np.ndarray) -> Stepped:
        observations, rewards, terminated, truncated, info = env.step(self.action(values))
        shown, final = self.shown(observations, info), None
        finals = info.get("final_obs") if isinstance(info, Mapping) else None
        if finals is not None or self.restarts_at_once:
            final = shown.numbers.copy()
        if finals is not None:
            self._put_finals(final, finals, np.flatnonzero(as_array(terminated) | as_array(truncated)))
        rewards = as_array(rewards).reshape(self.worlds, -1)
        if rewards.shape[1] not in (1, len(self.layout.observers)):
            rewards = rewards.sum(1, keepdims=True)
        return Stepped(shown, rewards, as_array(terminated).astype(bool), as_array(truncated).astype(bool), final)

    def _put_finals(self, numbers: Any, finals: Any, ended: np.ndarray) -> None:
        """Write the final observations into `numbers`. Gymnasium gives one object per world, and others a batch."""
        if getattr(finals, "dtype", None) != np.dtype(object) and not isinstance(finals, list):
            numbers[ended] = self.layout.numbers(finals)[ended]
            return
        for world in ended:
            numbers[world] = np.concatenate([part.numbers(finals[world], "final_obs") for part in self.layout.parts])

    def action(self, values: np.ndarray) -> Any:
        return self.layout.action(values, np.asarray)

    def controls(self, policy: Callable[[Any], Any], numbers: np.ndarray) -> np.ndarray:
        return self.layout.controls(policy(self.layout.observations(numbers, np.asarray)))


class Vmas(Library):
    """Steps the unwrapped environment, since VMAS's wrapper only converts arrays and cannot reset single worlds."""

    def __init__(self, env: Any) -> None:
        inner = getattr(env, "unwrapped", env)
        if env is not inner and getattr(env, "env", None) is not inner:
            raise MapiError("make_env: a VMAS batch cannot have wrappers besides its own, since they miss its resets")
        self.worlds, self.time_limit, self.device = inner.num_envs, inner.max_steps, inner.device
        self.kind, self.is_by_name = type(inner), inner.dict_spaces
        self.is_wrapped, self.gives_arrays = env is not inner, getattr(env, "return_numpy", False)
        self.names = [agent.name if self.is_by_name else place for place, agent in enumerate(inner.agents)]
        seen, taken = as_space(inner.observation_space), as_space(inner.action_space)
        if self.is_by_name:  # gym sorts the keys, and the layout follows the order of the agents
            seen = type(seen)([(name, seen[name]) for name in self.names])
        self.layout = BatchLayout(seen, taken, self.names)

    @contextmanager
    def own_generators(self, kept: list[Any], seed: int) -> Iterator[None]:
        """Swap in this instance's generator states. VMAS protects the global ones, but its instances share one set."""
        shared = getattr(self.kind, "vmas_random_state", [])
        others = shared[:]
        shared[:] = kept or others
        try:
            yield
        finally:
            kept[:], shared[:] = shared[:], others

    def reset(self, env: Any, seed: int) -> Shown:
        return self.shown(self._inner(env).reset(seed=seed))

    def restart(self, env: Any, chosen: np.ndarray) -> Shown:
        *others, last = np.flatnonzero(chosen).tolist()
        for world in others:
            self._inner(env).reset_at(world, return_observations=False)
        return self.shown(self._inner(env).reset_at(last))

    def step(self, env: Any, values: np.ndarray) -> Stepped:
        env = self._inner(env)
        observations, rewards, *flags, _ = env.step(list(self.layout.action(values, self._tensor)))
        own = np.stack([as_array(rewards[name]).reshape(-1) for name in self.names], 1)
        terminated = as_array(flags[0])
        truncated = as_array(env.steps) >= (self.time_limit or np.inf)
        if len(flags) == 1 and truncated.any():  # a single flag mixes termination and truncation
            terminated = as_array(env.scenario.done())
        return Stepped(self.shown(observations), own / len(self.names), terminated, truncated)

    def action(self, values: np.ndarray) -> Any:
        actions = self.layout.action(values, self._as_given)
        return dict(zip(self.names, actions, strict=True)) if self.is_by_name and not self.is_wrapped else list(actions)

    def controls(self, policy: Callable[[Any], Any], numbers: np.ndarray) -> np.ndarray:
        """Call `policy` as a team policy, or failing that once for each agent, as VMAS's own heuristics expect."""
        observations = self.layout.observations(numbers, self._as_given)
        observations = observations if self.is_by_name else list(observations)
        with suppress(Exception):
            if isinstance(actions := policy(observations), Mapping):
                return self.layout.controls([actions[name] for name in self.names])
            if isinstance(actions, list | tuple):
                return self.layout.controls(actions)
        try:
            return self.layout.controls([policy(observations[name]) for name in self.names])
        except Exception:
            policy(observations)  # if it is a team policy, this raises the error that matters
            raise

    def _inner(self, env: Any) -> Any:
        return env.unwrapped if self.is_wrapped else env

    def _tensor(self, array: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(array).to(self.device)

    def _as_given(self, array: np.ndarray) -> Any:
        return array if self.gives_arrays else self._tensor(array)
