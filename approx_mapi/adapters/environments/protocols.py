"""One interface for resetting and stepping Gymnasium and PettingZoo environments. Imports no torch."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium import spaces

from approx_mapi.adapters.environments import old_gym
from approx_mapi.adapters.environments.copied import Seen
from approx_mapi.adapters.environments.copies import layers
from approx_mapi.adapters.environments.spaces import Actions, Column, Part, columns_of, observed_parts
from approx_mapi.errors import MapiError

_MAX_TUPLE_TEAM = 16
"""In a Tuple space of up to this many identical members, each member sees all observations, its own first."""

PolicyOf = Callable[[Any], Callable[[Any], Any]]
"""A function that returns the user's policy for one agent, or for the whole team if it is given None."""


class Observer(NamedTuple):
    """A decision maker that has its own observation and chooses `agents` components of the action."""

    columns: list[Column]
    agents: int
    kind: int
    """Observers of the same kind have equal spaces and share network weights."""


class Layout:
    """How an environment's observations and actions are flattened into rows of numbers."""

    parts: list[Part]
    """The numeric parts of the observation."""
    unseen: Sequence[Part] = ()
    """The non-numeric parts of the observation, which the networks do not see."""
    size: int
    """The length of a flattened observation."""
    actions: Actions
    observers: list[Observer]
    names: list[Any] | None = None
    """The observers' names, if observations and actions are dicts keyed by name."""
    takes_turns = False
    masks: frozenset[bool] = frozenset()
    """Holds True if some non-terminal state so far came with an action mask, and False if some came without."""

    @property
    def has_like_observers(self) -> bool:
        """Whether each observer acts on its own observation, and all have equal spaces."""
        return self.names is not None and len({observer.kind for observer in self.observers}) == 1

    def part_at(self, place: int) -> Part:
        """Return the part that contains index `place` of a flattened observation."""
        return self.parts[int(np.searchsorted(np.cumsum([part.size for part in self.parts]), place, "right"))]

    @cached_property
    def discrete_limits(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The indices of the one-hot encoded numbers of an observation, with their lower and upper limits."""
        columns = (column for observer in self.observers for column in observer.columns)
        places = np.array(sorted({source for source, level, digit in columns if not (math.isnan(level) or digit)}), int)
        low, high = np.concatenate([np.empty((2, 0)), *(np.array(part.limits()) for part in self.parts)], 1)
        return places, low[places], high[places]

    def by_agent(self, rewards: Any) -> Any:
        """Split `rewards` [..., n], a NumPy or JAX array, into rewards [..., agents] with the same sum.

        An observer's reward is split evenly among its agents, and a team reward among all agents.
        """
        shares = self._shares
        if rewards.shape[-1] == shares.sum():
            return rewards
        if rewards.shape[-1] != len(shares):
            rewards, shares = rewards.sum(-1, keepdims=True), shares.sum(keepdims=True)
        return (rewards / shares).repeat(shares, -1)

    @cached_property
    def _shares(self) -> np.ndarray:
        return np.array([observer.agents for observer in self.observers])


class Protocol(Layout, ABC):
    time_limit: int | None = None

    @property
    def admits_strangers(self) -> bool:
        """Whether a dict of observations may name agents that were not seen in training."""
        return self.has_like_observers and not self.takes_turns

    def received(self, observation: Any, info: Any, env: Any = None) -> Seen:
        """Validate what the environment returned in the user's own loop, and wrap it in a `Seen`."""
        self.numbers(observation)
        return Seen(observation, self.mask(observation, info, env))

    def as_given(self, observation: Any) -> Any:
        """Return the observation of a `Seen` in the form in which the environment gave it."""
        return observation

    @abstractmethod
    def reset(self, env: Any, seed: int) -> Seen: ...

    @abstractmethod
    def step(self, env: Any, values: np.ndarray) -> tuple[Seen, Any, Any]:
        """Take the action `values` [agents]. Return the next `Seen`, the team or per-agent reward, and the info."""

    @abstractmethod
    def mask(self, observation: Any, info: Any, env: Any = None) -> np.ndarray | None:
        """Return the action mask [agents, controls], or None if the environment gives none."""

    @abstractmethod
    def numbers(self, observation: Any) -> np.ndarray:
        """Return the flattened observation [size]."""

    @abstractmethod
    def action(self, values: np.ndarray, observation: Any, env: Any = None) -> Any: ...

    @abstractmethod
    def controls(self, policy_of: PolicyOf, observation: Any, env: Any = None) -> np.ndarray:
        """Return the controls [agents] for the action that a user's policy takes."""


def protocol_of(env: Any) -> Protocol:
    """Return the protocol of an environment whose agents all act at once."""
    if isinstance(env, gymnasium.Env):
        return GymnasiumProtocol(env)
    if hasattr(env, "possible_agents"):
        return ParallelProtocol(env, list(env.possible_agents))
    is_gyms = all(hasattr(env, name) for name in ("reset", "step", "observation_space", "action_space"))
    if is_gyms and not hasattr(env, "single_action_space"):
        return GymnasiumProtocol(env)
    raise MapiError(f"make_env must build one gymnasium.Env or a PettingZoo environment; got {type(env).__name__}")


def time_limit_of(nest: Sequence[Any]) -> int | None:
    """Return the limit of a `TimeLimit` among the layers, or None if a custom wrapper around it may change `step`."""
    for layer in nest[:-1]:
        if type(limit := vars(layer).get("_max_episode_steps")) is int:
            return limit
        if type(layer).step.__module__.partition(".")[0] not in ("gymnasium", "gym"):
            break
    return None


def joint_observers(seen: Any, taken: Any, parts: Sequence[Part], actions: Actions) -> list[Observer]:
    """Return the observers of a joint observation: one, or one per member if both spaces are uniform Tuples.

    `seen` is the observation space and `taken` the action space.
    """
    columns, agents = columns_of(parts, 0), len(actions.counts)
    is_team = all(
        isinstance(space, spaces.Tuple) and all(part == space[0] for part in space) for space in (seen, taken)
    )
    if is_team and (team := len(seen)) == len(taken) <= _MAX_TUPLE_TEAM:
        firsts = range(0, len(columns), len(columns) // team)
        return [Observer(columns[first:] + columns[:first], agents // team, 0) for first in firsts]
    return [Observer(columns, agents, 0)]


class GymnasiumProtocol(Protocol):
    def __init__(self, env: Any) -> None:
        seen, taken = old_gym.as_space(env.observation_space), old_gym.as_space(env.action_space)
        (self.parts, self.unseen), self.actions = observed_parts(seen), Actions(taken)
        self.size = sum(part.size for part in self.parts)
        self.observers = joint_observers(seen, taken, self.parts, self.actions)
        nest = layers(env)
        self._has_masks = isinstance(env, gymnasium.Env) and env.has_wrapper_attr("action_masks")
        self._takes_seed = all(map(old_gym.reset_takes_seed, nest))
        self.time_limit = time_limit_of(nest)

    def reset(self, env: Any, seed: int) -> Seen:
        observation, info = old_gym.reset(env, seed, self._takes_seed)
        return Seen(observation, self.mask(observation, info, env))

    def step(self, env: Any, values: np.ndarray) -> tuple[Seen, Any, Any]:
        result = old_gym.with_truncation(env.step(self.actions.action(values)))
        observation, reward, terminated, truncated, info = _unpacked(result, "step", _STEP_FIELDS)
        seen = Seen(observation, self.mask(observation, info, env), _all(terminated), _all(truncated))
        if type(reward) is float:
            return seen, reward, info
        rewards = np.ravel(_values(reward)).astype(float)
        return seen, self.by_agent(rewards) if len(rewards) == len(self.observers) > 1 else float(rewards.sum()), info

    def mask(self, observation: Any, info: Any, env: Any = None) -> np.ndarray | None:
        given = _mask_in(observation, info)
        if given is None and self._has_masks and env is not None:
            given = env.get_wrapper_attr("action_masks")()
        return None if given is None else self.actions.mask(given)

    def numbers(self, observation: Any) -> np.ndarray:
        numbers = [part.numbers(observation, "observation") for part in self.parts]
        return numbers[0].copy() if len(numbers) == 1 else np.concatenate(numbers)

    def action(self, values: np.ndarray, observation: Any, env: Any = None) -> Any:
        return self.actions.action(values)

    def controls(self, policy_of: PolicyOf, observation: Any, env: Any = None) -> np.ndarray:
        action = policy_of(None)(observation)
        return self.actions.controls(np.concatenate([part.numbers(action, "action") for part in self.actions.parts]))


class ParallelProtocol(Protocol):
    """PettingZoo's parallel API. A flattened observation ends with presence flags, and absent agents are all zeros."""

    names: list[Any]

    def __init__(self, env: Any, names: list[Any]) -> None:
        self.names, self._known = names, frozenset(names)
        pairs = [(env.observation_space(name), env.action_space(name)) for name in names]
        sorted_parts = [observed_parts(seen, (name,)) for name, (seen, _) in zip(names, pairs, strict=True)]
        self._own = [numeric for numeric, _ in sorted_parts]
        self.unseen = [part for _, others in sorted_parts for part in others]
        self.parts = [part for parts in self._own for part in parts]
        self.actions, self._each = (
            Actions(spaces.Tuple([space for _, space in pairs])),
            [Actions(space) for _, space in pairs],
        )
        self._firsts = np.cumsum([0, *(sum(part.size for part in parts) for parts in self._own)]).tolist()
        self._agents = np.cumsum([0, *(len(actions.counts) for actions in self._each)]).tolist()
        self.size = self._firsts[-1] + len(names)
        self.observers = [
            Observer(
                [*columns_of(self._own[index], self._firsts[index]), Column(self._firsts[-1] + index)],
                len(self._each[index].counts),
                pairs.index(pair),
            )
            for index, pair in enumerate(pairs)
        ]

    @staticmethod
    def _require_announced(agents: Iterable[Any], announced: Container[Any]) -> None:
        for agent in agents:
            if agent not in announced:
                raise MapiError(
                    f"the agent {agent!r} has joined, and was not among the possible_agents of the new environment: "
                    "list there all who may ever take part"
                )

    def reset(self, env: Any, seed: int) -> Seen:
        observations, infos = _unpacked(env.reset(seed=seed), "reset", "observations, infos")
        self._require_announced(env.agents, self._known)
        return Seen(observations, self.mask(observations, infos), not env.agents)

    def step(self, env: Any, values: np.ndarray) -> tuple[Seen, Any, Any]:
        result = env.step(self.action(values, env.agents))
        observations, rewards, terminations, truncations, infos = _unpacked(result, "step", _STEP_FIELDS)
        self._require_announced(env.agents, self._known)
        is_over = all(terminations.get(name) or truncations.get(name) for name in env.agents)
        is_cut = is_over and any(truncated and not terminations.get(name) for name, truncated in truncations.items())
        seen = Seen(observations, self.mask(observations, infos), is_over and not is_cut, is_cut)
        own = np.array([float(rewards.get(name, 0)) for name in self.names])
        others = sum(reward for name, reward in rewards.items() if name not in self._known)
        return seen, self.by_agent(own + others / len(own)) / len(env.possible_agents), infos

    def mask(self, observation: Any, info: Any, env: Any = None) -> np.ndarray | None:
        mask = None
        for index, name in enumerate(self.names):
            if (given := _mask_in(observation.get(name), (info or {}).get(name))) is not None:
                own, mask = self._each[index].mask(given), self.actions.exists.copy() if mask is None else mask
                discrete = self._agents[index] + np.flatnonzero(~self._each[index].is_real)
                mask[discrete, : own.shape[1]] = own[~self._each[index].is_real]
        return mask

    def numbers(self, observation: Any) -> np.ndarray:
        if not isinstance(observation, Mapping) or (not observation.keys() & self._known and observation):
            raise MapiError(f"expected a dict of observations by agent, such as {self.names[0]!r}")
        numbers = np.zeros(self.size)
        for index, name in enumerate(self.names):
            if name in observation:
                own = [part.numbers(observation, "observation") for part in self._own[index]]
                numbers[self._firsts[index] : self._firsts[index + 1]] = np.concatenate(own)
                numbers[self._firsts[-1] + index] = 1
        return numbers

    def action(self, values: np.ndarray, observation: Any, env: Any = None) -> Any:
        """Return the present agents' actions. Agents that have just left are still observed, so `env` is asked too."""
        present = set(observation) & set(getattr(env, "agents", observation))
        actions = zip(self.names, self.actions.action(values), strict=True)
        return {name: action for name, action in actions if name in present}

    def controls(self, policy_of: PolicyOf, observation: Any, env: Any = None) -> np.ndarray:
        present = [name for name in self.names if name in observation]
        return self._controls_for(team_action(policy_of, observation, present))

    def _controls_for(self, actions: Mapping[Any, Any]) -> np.ndarray:
        numbers = self.actions.low.copy()
        for index, name in enumerate(self.names):
            if name in actions:
                own = [part.numbers(actions[name], f"action.{name}") for part in self._each[index].parts]
                numbers[self._agents[index] : self._agents[index + 1]] = np.concatenate(own)
        return self.actions.controls(numbers)


def team_action(policy_of: PolicyOf, observation: Any, present: Sequence[Any]) -> Mapping[Any, Any]:
    """Return the actions of the `present` agents. The policy may map the team's dict to a dict, or act per agent."""
    with suppress(Exception):
        if isinstance(actions := policy_of(None)(observation), Mapping) and actions.keys() & set(present):
            return actions
    try:
        return {name: policy_of(name)(observation[name]) for name in present}
    except Exception:
        policy_of(None)(observation)  # if this is a team policy, its own error is the one to report
        raise


_STEP_FIELDS = "observation, reward, terminated, truncated, info"


def _unpacked(result: Any, method: str, names: str) -> Sequence[Any]:
    if not isinstance(result, tuple | list) or len(result) != names.count(",") + 1:
        raise MapiError(f"the environment's {method} must return ({names})")
    return result


def _values(given: Any) -> Any:
    return list(given.values()) if isinstance(given, Mapping) else given


def _all(flags: Any) -> bool:
    return flags if type(flags) is bool else bool(np.all(_values(flags)))


def _mask_in(*sources: Any) -> Any:
    return next(
        (source["action_mask"] for source in sources if isinstance(source, Mapping) and "action_mask" in source), None
    )
