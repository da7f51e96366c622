"""Worlds for environments written in JAX: gymnax, Jumanji and JaxMARL."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import approx_mapi
from benchmarks.suite.worlds.base import Inputs, Outcome, Worlds, all_allowed


class JaxWorlds(Worlds):
    """Vectorises a JAX environment. Subclasses define one world, as a pair of its state and its observation."""

    def __init__(self, make_env: Callable[[], Any], **keywords: Any) -> None:
        self.make_env, self.keywords, self.made = make_env, keywords, make_env()
        self._begin_all, self._advance_all = jax.jit(jax.vmap(self._begin)), jax.jit(jax.vmap(self._advance))

    @abstractmethod
    def _begin(self, key: jax.Array) -> tuple[Any, Any]: ...

    @abstractmethod
    def _advance(self, key: jax.Array, state: Any, action: jax.Array) -> tuple[tuple[Any, Any], Outcome]: ...

    def problem(self) -> approx_mapi.Environment:
        return approx_mapi.Environment(self.make_env, **self.keywords)

    def environment(self) -> Any:
        return self.made

    def reset(self, seeds: Sequence[int]) -> None:
        self.count, self.key = len(seeds), jax.random.PRNGKey(seeds[0])
        self.states, self.observations = self._begin_all(_keys(self._next_key(), self.count))
        self._starts_used = self.count

    def restart(self, ended: np.ndarray, rng: np.random.Generator) -> None:
        # A reset can cost far more than a step, so start states are generated in bulk and each is used once.
        if self._starts_used + ended.sum() > self.count:
            self._starts, self._starts_used = self._begin_all(_keys(self._next_key(), self.count)), 0
        places = self._starts_used + (ended.cumsum() - 1).clip(min=0)
        self._starts_used += ended.sum()
        self.states, self.observations = _replaced((self.states, self.observations), ended, self._starts, places)

    def step(self, actions: Any) -> Outcome:
        keys = _keys(self._next_key(), self.count)
        (self.states, self.observations), outcome = self._advance_all(keys, self.states, jnp.asarray(actions))
        return Outcome(*(np.asarray(field) for field in outcome))

    def policy_actions(self, policy: Any) -> Any:
        return policy.action(self.observations)

    def _next_key(self) -> jax.Array:
        self.key, key = _keys(self.key, 2)
        return key


_keys = jax.jit(jax.random.split, static_argnums=1)


@jax.jit
def _replaced(worlds: Any, ended: jax.Array, starts: Any, places: jax.Array) -> Any:
    def chosen(old: jax.Array, new: jax.Array) -> jax.Array:
        return jax.vmap(jnp.where)(ended, new[places], old)

    return jax.tree.map(chosen, worlds, starts)


class GymnaxWorlds(JaxWorlds):
    """A gymnax environment with one discrete action. It is stepped with `step_env`, which does not autoreset."""

    def _begin(self, key: jax.Array) -> tuple[Any, Any]:
        env, parameters = self.made
        observation, state = env.reset(key, parameters)
        return state, observation

    def _advance(self, key: jax.Array, state: Any, action: jax.Array) -> tuple[tuple[Any, Any], Outcome]:
        env, parameters = self.made
        observation, state, reward, ended, _ = env.step_env(key, state, action, parameters)
        return (state, observation), Outcome(reward, reward[None], ended, jnp.zeros_like(ended))

    def start_actions(self) -> jax.Array:
        return jax.random.randint(self._next_key(), (self.count,), 0, self.made[0].num_actions)

    def inputs(self) -> Inputs:
        return all_allowed(np.asarray(self.observations).reshape(self.count, 1, -1), self.made[0].num_actions)

    def actions_for(self, controls: np.ndarray) -> np.ndarray:
        return controls[:, 0]


class JumanjiWorlds(JaxWorlds):
    """A Jumanji team with an `action_mask`, scored by its win rate. The given functions each take a single world."""

    def __init__(
        self,
        make_env: Callable[[], Any],
        base_policy: Callable[[Any], jax.Array],
        is_won: Callable[[Any], jax.Array],
        features: Callable[[Any], jax.Array],
        **keywords: Any,
    ) -> None:
        super().__init__(make_env, base_policy=base_policy, **keywords)
        self.is_won = is_won
        self._base_actions, self._features = jax.jit(jax.vmap(base_policy)), jax.jit(jax.vmap(features))

    def _begin(self, key: jax.Array) -> tuple[Any, Any]:
        state, timestep = self.made.reset(key)
        return state, timestep.observation

    def _advance(self, key: jax.Array, state: Any, action: jax.Array) -> tuple[tuple[Any, Any], Outcome]:
        state, timestep = self.made.step(state, action)
        ended = timestep.last()
        outcome = Outcome(ended & self.is_won(timestep), timestep.reward, ended, jnp.zeros_like(ended))
        return (state, timestep.observation), outcome

    def start_actions(self) -> jax.Array:
        return self._base_actions(self.observations)

    def inputs(self) -> Inputs:
        return Inputs(np.asarray(self._features(self.observations)), np.asarray(self.observations.action_mask))

    def actions_for(self, controls: np.ndarray) -> np.ndarray:
        return controls


class JaxMarlWorlds(JaxWorlds):
    """Homogeneous JaxMARL agents, each with one discrete action. An observation is paired with the action masks."""

    def __init__(self, make_env: Callable[[], Any], is_masked: bool = False) -> None:
        super().__init__(make_env)
        self.is_masked, self.names = is_masked, self.made.agents

    def _shown(self, state: Any, observations: Any) -> tuple[Any, Any]:
        if self.is_masked:
            return observations, self.made.get_avail_actions(state)
        return observations, {name: jnp.ones(self.made.action_space(name).n) for name in self.names}

    def _begin(self, key: jax.Array) -> tuple[Any, Any]:
        observations, state = self.made.reset(key)
        return state, self._shown(state, observations)

    def _advance(self, key: jax.Array, state: Any, action: jax.Array) -> tuple[tuple[Any, Any], Outcome]:
        actions = dict(zip(self.names, action, strict=True))
        observations, state, rewards, dones, _ = self.made.step_env(key, state, actions)
        own, ended = jnp.stack([rewards[name] for name in self.names]), dones["__all__"]
        return (state, self._shown(state, observations)), Outcome(own.mean(), own, ended, jnp.zeros_like(ended))

    def _stacked(self, by_name: Any) -> np.ndarray:
        return np.stack([by_name[name] for name in self.names], 1)

    def start_actions(self) -> jax.Array:
        return jax.random.categorical(self._next_key(), jnp.where(self.inputs().allowed, 0, -jnp.inf))

    def policy_actions(self, policy: Any) -> np.ndarray:
        observations, masks = self.observations
        return self._stacked(policy.action(observations, masks if self.is_masked else None))

    def inputs(self) -> Inputs:
        observations, masks = self.observations
        return Inputs(self._stacked(observations), self._stacked(masks) > 0)

    def actions_for(self, controls: np.ndarray) -> np.ndarray:
        return controls
