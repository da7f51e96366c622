"""A common interface to gymnax, Jumanji and JaxMARL, as pure functions of a single world."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from gymnasium import spaces

from approx_mapi.errors import MapiError

_STEP_ONLY_ADDS_A_RESET = ("gymnax.environments.environment", "jaxmarl.environments.multi_agent_env")


class Transition(NamedTuple):
    state: Any
    observation: Any
    rewards: Any
    """One reward for the team, for each observer, or for each action component. The objective is their sum."""
    done: Any


class Library(ABC):
    action_spaces: list[spaces.Space[Any]]
    """The action space of each observer."""
    names: list[str] | None = None
    """The observers' names, if observations and actions are dicts keyed by name."""

    @abstractmethod
    def reset(self, key: Any) -> tuple[Any, Any]:
        """Return a start state and its observation."""

    @abstractmethod
    def step(self, key: Any, state: Any, action: Any) -> Transition: ...

    def masks(self, state: Any, observation: Any) -> list[Any] | None:
        """Return each observer's action mask, or None if the environment has no masks."""
        return None

    def received(self, given: Any, info: Any) -> tuple[Any, list[Any] | None]:
        """Extract the observation and the masks from what the environment returned to the user's own loop."""
        return given, None

    def action(self, parts: Sequence[Any]) -> Any:
        """Combine each observer's action into the action that `step` takes."""
        return parts[0]

    def parts_of(self, action: Any) -> list[Any]:
        """Split an action into each observer's part. This is the inverse of `action`."""
        return [action]


def library_of(made: Any) -> Library:
    env, parameters = made if isinstance(made, tuple) else (made, None)
    if hasattr(env, "action_spec"):
        return Jumanji(env)
    if hasattr(env, "agents"):
        return JaxMarl(env)
    return Gymnax(env, env.default_params if parameters is None else parameters)


class Gymnax(Library):
    def __init__(self, env: Any, parameters: Any) -> None:
        self.env, self.parameters = env, parameters
        self.action_spaces = [_space_of(env.action_space(parameters))]

    def reset(self, key: Any) -> tuple[Any, Any]:
        observation, state = self.env.reset(key, self.parameters)
        return state, observation

    def step(self, key: Any, state: Any, action: Any) -> Transition:
        skips_reset = _may_skip_reset(self.env)
        step = self.env.step_env if skips_reset else self.env.step
        observation, state, reward, *endings, _ = step(key, state, action, self.parameters)
        if skips_reset and hasattr(self.env, "is_truncated"):  # before gymnax 1.0, `step_env` had the time limit
            endings.append(self.env.is_truncated(state, self.parameters))
        return Transition(state, observation, jnp.sum(reward), jnp.stack(endings).any())


class Jumanji(Library):
    def __init__(self, env: Any) -> None:
        self.env, space = env, _space_of(env.action_spec)
        mask_shape = getattr(getattr(env.observation_spec, "action_mask", None), "shape", None)
        self._joint_shape: tuple[int, ...] | None = None
        """The mask's shape, if it covers combinations of action components. These then form a single control."""
        counts = tuple(space.nvec.ravel()) if isinstance(space, spaces.MultiDiscrete) else ()
        if counts and mask_shape == counts != (len(counts), max(counts)):
            self._joint_shape, space = mask_shape, spaces.Discrete(int(np.prod(counts)))
        self.action_spaces = [space]

    def reset(self, key: Any) -> tuple[Any, Any]:
        state, timestep = self.env.reset(key)
        return state, timestep.observation

    def step(self, key: Any, state: Any, action: Any) -> Transition:
        if hasattr(state, "key"):  # with the state's own key, every branch would know the episode's future
            state = state._replace(key=key) if hasattr(state, "_replace") else state.replace(key=key)
        state, timestep = self.env.step(state, action)
        return Transition(state, timestep.observation, jnp.asarray(timestep.reward), timestep.last())

    def masks(self, state: Any, observation: Any) -> list[Any] | None:
        is_mapping = isinstance(observation, Mapping)
        mask = observation.get("action_mask") if is_mapping else getattr(observation, "action_mask", None)
        return None if mask is None else [mask]

    def received(self, given: Any, info: Any) -> tuple[Any, list[Any] | None]:
        observation = given.observation if hasattr(given, "step_type") else given
        return observation, self.masks(None, observation)

    def action(self, parts: Sequence[Any]) -> Any:
        if self._joint_shape is None:
            return parts[0]
        return parts[0][..., None] // self._strides % np.array(self._joint_shape, np.int32)

    def parts_of(self, action: Any) -> list[Any]:
        return [action if self._joint_shape is None else (jnp.asarray(action) * self._strides).sum(-1)]

    @property
    def _strides(self) -> np.ndarray:
        assert self._joint_shape is not None
        return np.cumprod([1, *self._joint_shape[:0:-1]], dtype=np.int32)[::-1]


class JaxMarl(Library):
    names: list[str]

    def __init__(self, env: Any) -> None:
        self.env, self.names = env, list(env.agents)
        self.action_spaces = [_space_of(env.action_space(name)) for name in self.names]

    def reset(self, key: Any) -> tuple[Any, Any]:
        observations, state = self.env.reset(key)
        return state, observations

    def step(self, key: Any, state: Any, action: Any) -> Transition:
        step = self.env.step_env if _may_skip_reset(self.env) else self.env.step
        observations, state, rewards, dones, _ = step(key, state, action)
        own = jnp.stack([jnp.sum(rewards[name]) for name in self.names])
        return Transition(state, observations, own / len(self.names), dones["__all__"])

    def masks(self, state: Any, observation: Any) -> list[Any] | None:
        owner = self.env
        # A wrapper nests the environment's state inside its own, but forwards this method without unwrapping it.
        while not hasattr(type(owner), "get_avail_actions") and hasattr(owner, "_env"):
            owner, state = owner._env, getattr(state, "env_state", state)
        try:
            available = owner.get_avail_actions(state) if hasattr(owner, "get_avail_actions") else None
        except NotImplementedError:
            return None
        return self.received(observation, available)[1]

    def received(self, given: Any, info: Any) -> tuple[Any, list[Any] | None]:
        return given, [info[name] for name in self.names] if info and self.names[0] in info else None

    def action(self, parts: Sequence[Any]) -> Any:
        return dict(zip(self.names, parts, strict=True))

    def parts_of(self, action: Any) -> list[Any]:
        return [action[name] for name in self.names]


def _may_skip_reset(env: Any) -> bool:
    """Return whether `step` only adds a reset to `step_env`. A wrapper's or subclass's `step` must not be bypassed."""
    owner = next((kind for kind in type(env).__mro__ if "step" in vars(kind)), type(env))
    return owner.__module__ in _STEP_ONLY_ADDS_A_RESET


def _space_of(space: Any) -> spaces.Space[Any]:
    """Convert one of these libraries' action spaces or specs to the equivalent Gymnasium space."""
    for name in ("n", "num_values", "num_categories"):
        if (counts := getattr(space, name, None)) is not None:
            return spaces.MultiDiscrete(np.asarray(counts)) if np.ndim(counts) else spaces.Discrete(int(counts))
    for low, high in (("low", "high"), ("minimum", "maximum")):
        if hasattr(space, low):
            dtype = np.dtype(space.dtype)
            least, most = (np.broadcast_to(getattr(space, name), space.shape).astype(dtype) for name in (low, high))
            return spaces.Box(least, most, dtype=dtype.type)
    raise MapiError(f"the action space must be Discrete, MultiDiscrete or a bounded Box; got {type(space).__name__}")
