"""Gymnasium's and PettingZoo's ways to reset and step an environment, behind one interface. Imports no torch."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium import spaces

from approx_mapi.adapters.environments.copied import Seen
from approx_mapi.adapters.environments.spaces import Actions, Column, Part, columns_of, parts_of
from approx_mapi.errors import MapiError

_MOST_IN_TURN = 16
"""Up to so many members of a Tuple are each given all observations, their own first."""


class Observer(NamedTuple):
    """One who has an observation of their own, and decides on some numbers of the action."""

    columns: list[Column]
    agents: int
    kind: int
    """Observers of a kind have equal spaces, and share their weights."""


class Layout:
    """How an environment's observations and actions lie in rows of numbers."""

    parts: list[Part]
    """Of the observation."""
    size: int
    """The numbers that an observation gives."""
    actions: Actions
    observers: list[Observer]
    names: list[Any] | None = None
    """Of the observers, if observations and actions are dicts by name."""

    @property
    def has_like_observers(self) -> bool:
        """Whether each acts on an observation of its own, and all have equal spaces."""
        return self.names is not None and len({observer.kind for observer in self.observers}) == 1


class Protocol(Layout, ABC):
    time_limit: int | None = None

    def _by_agent(self, rewards: np.ndarray) -> np.ndarray:
        """Each observer's reward, shared among the numbers of its action."""
        counts = [observer.agents for observer in self.observers]
        return np.repeat(rewards / counts, counts)

    @abstractmethod
    def reset(self, env: Any, seed: int) -> Seen: ...

    @abstractmethod
    def step(self, env: Any, values: np.ndarray) -> tuple[Seen, Any]:
        """What follows the action that has these `values` [agents], and the team's reward or its parts [agents]."""

    @abstractmethod
    def mask(self, observation: Any, info: Any, env: Any = None) -> np.ndarray | None:
        """[agents, controls]"""

    @abstractmethod
    def numbers(self, observation: Any) -> np.ndarray:
        """[size]"""

    @abstractmethod
    def action(self, values: np.ndarray, observation: Any) -> Any: ...

    @abstractmethod
    def controls(self, policy: Callable[[Any], Any], observation: Any) -> np.ndarray:
        """The controls [agents] for the action that `policy` takes."""


def protocol_of(env: Any) -> Protocol:
    if getattr(env, "render_mode", None) == "human":
        raise MapiError("make_env: render_mode='human' would draw every simulated step; leave it out")
    if hasattr(env, "agent_iter"):
        raise MapiError("make_env built an AECEnv, whose agents take turns: use its parallel_env, or aec_to_parallel")
    if isinstance(env, gymnasium.Env):
        return GymnasiumProtocol(env)
    if hasattr(env, "possible_agents"):
        return ParallelProtocol(env)
    raise MapiError(f"make_env must build one gymnasium.Env or a PettingZoo ParallelEnv; got {type(env).__name__}")


class GymnasiumProtocol(Protocol):
    def __init__(self, env: Any) -> None:
        seen, taken = env.observation_space, env.action_space
        self.parts, self.actions = list(parts_of(seen, "observation")), Actions(taken)
        self.size, columns = sum(it.size for it in self.parts), columns_of(self.parts, 0)
        self.observers = [Observer(columns, len(self.actions.counts), 0)]
        is_team = all(isinstance(it, spaces.Tuple) and all(one == it[0] for one in it) for it in (seen, taken))
        if is_team and (team := len(seen)) == len(taken) <= _MOST_IN_TURN:
            firsts = range(0, len(columns), len(columns) // team)
            self.observers = [Observer(columns[k:] + columns[:k], len(self.actions.counts) // team, 0) for k in firsts]
        self._has_masks = env.has_wrapper_attr("action_masks")
        if env.has_wrapper_attr("_max_episode_steps") and env.spec:
            self.time_limit = env.spec.max_episode_steps

    def reset(self, env: Any, seed: int) -> Seen:
        observation, info = _unpacked(env.reset(seed=seed), "reset", "observation, info")
        return Seen(observation, self.mask(observation, info, env))

    def step(self, env: Any, values: np.ndarray) -> tuple[Seen, Any]:
        result = env.step(self.actions.action(values))
        observation, reward, terminated, truncated, info = _unpacked(result, "step", _STEP)
        seen = Seen(observation, self.mask(observation, info, env), _all(terminated), _all(truncated))
        if type(reward) is float:
            return seen, reward
        rewards = np.ravel(_values(reward)).astype(float)
        return seen, self._by_agent(rewards) if len(rewards) == len(self.observers) > 1 else float(rewards.sum())

    def mask(self, observation: Any, info: Any, env: Any = None) -> np.ndarray | None:
        given = _mask_in(observation, info)
        if given is None and self._has_masks and env is not None:
            given = env.get_wrapper_attr("action_masks")()
        return None if given is None else self.actions.mask(given)

    def numbers(self, observation: Any) -> np.ndarray:
        numbers = [it.numbers(observation, "observation") for it in self.parts]
        return numbers[0].copy() if len(numbers) == 1 else np.concatenate(numbers)

    def action(self, values: np.ndarray, observation: Any) -> Any:
        return self.actions.action(values)

    def controls(self, policy: Callable[[Any], Any], observation: Any) -> np.ndarray:
        action = policy(observation)
        return self.actions.controls(np.concatenate([it.numbers(action, "action") for it in self.actions.parts]))


class ParallelProtocol(Protocol):
    """The numbers of an observation end with a flag for each agent. One that is absent has zeros."""

    names: list[Any]

    def __init__(self, env: Any) -> None:
        self.names = names = list(env.possible_agents)
        pairs = [(env.observation_space(name), env.action_space(name)) for name in names]
        self._own = [list(parts_of(seen, "observation", (name,))) for name, (seen, _) in zip(names, pairs, strict=True)]
        self.parts = [part for parts in self._own for part in parts]
        self.actions, self._each = Actions(spaces.Tuple([it for _, it in pairs])), [Actions(it) for _, it in pairs]
        self._firsts = np.cumsum([0, *(sum(it.size for it in parts) for parts in self._own)]).tolist()
        self._agents = np.cumsum([0, *(len(it.counts) for it in self._each)]).tolist()
        self.size = self._firsts[-1] + len(names)
        self.observers = [
            Observer(
                [*columns_of(self._own[index], self._firsts[index]), Column(self._firsts[-1] + index)],
                len(self._each[index].counts),
                pairs.index(pair),
            )
            for index, pair in enumerate(pairs)
        ]

    def reset(self, env: Any, seed: int) -> Seen:
        observations, infos = _unpacked(env.reset(seed=seed), "reset", "observations, infos")
        return Seen(observations, self.mask(observations, infos), not env.agents)

    def step(self, env: Any, values: np.ndarray) -> tuple[Seen, Any]:
        result = env.step(self.action(values, env.agents))
        observations, rewards, terminations, truncations, infos = _unpacked(result, "step", _STEP)
        is_over = all(terminations.get(name) or truncations.get(name) for name in env.agents)
        is_cut = is_over and any(it and not terminations.get(name) for name, it in truncations.items())
        seen = Seen(observations, self.mask(observations, infos), is_over and not is_cut, is_cut)
        own = np.array([float(rewards.get(name, 0)) for name in self.names])
        others = sum(reward for name, reward in rewards.items() if name not in self.names)
        return seen, self._by_agent(own + others / len(own)) / len(own)

    def mask(self, observation: Any, info: Any, env: Any = None) -> np.ndarray | None:
        mask = None
        for index, name in enumerate(self.names):
            if (given := _mask_in(observation.get(name), (info or {}).get(name))) is not None:
                own, mask = self._each[index].mask(given), self.actions.exists.copy() if mask is None else mask
                whole = self._agents[index] + np.flatnonzero(~self._each[index].is_real)
                mask[whole, : own.shape[1]] = own[~self._each[index].is_real]
        return mask

    def numbers(self, observation: Any) -> np.ndarray:
        if not isinstance(observation, Mapping) or (not observation.keys() & set(self.names) and observation):
            raise MapiError(f"expected a dict of observations by agent, such as {self.names[0]!r}")
        numbers = np.zeros(self.size)
        for index, name in enumerate(self.names):
            if name in observation:
                own = [it.numbers(observation, "observation") for it in self._own[index]]
                numbers[self._firsts[index] : self._firsts[index + 1]] = np.concatenate(own)
                numbers[self._firsts[-1] + index] = 1
        return numbers

    def action(self, values: np.ndarray, observation: Any) -> Any:
        actions = zip(self.names, self.actions.action(values), strict=True)
        return {name: action for name, action in actions if name in observation}

    def controls(self, policy: Callable[[Any], Any], observation: Any) -> np.ndarray:
        actions = team_action(policy, observation, [name for name in self.names if name in observation])
        numbers = self.actions.low.copy()
        for index, name in enumerate(self.names):
            if name in actions:
                own = [it.numbers(actions[name], f"action.{name}") for it in self._each[index].parts]
                numbers[self._agents[index] : self._agents[index + 1]] = np.concatenate(own)
        return self.actions.controls(numbers)


def team_action(policy: Callable[[Any], Any], observation: Any, present: Sequence[Any]) -> Mapping[Any, Any]:
    """The actions of the `present` agents. `policy` may be the team's, from dict to dict, or each agent's."""
    with suppress(Exception):
        if isinstance(actions := policy(observation), Mapping) and actions.keys() & set(present):
            return actions
    try:
        return {name: policy(observation[name]) for name in present}
    except Exception:
        policy(observation)  # if it is the team's, this is the error that matters
        raise


_STEP = "observation, reward, terminated, truncated, info"


def _unpacked(result: Any, method: str, names: str) -> Sequence[Any]:
    if not isinstance(result, tuple | list) or len(result) != names.count(",") + 1:
        raise MapiError(f"the environment's {method} must return ({names})")
    return result


def _values(given: Any) -> Any:
    return list(given.values()) if isinstance(given, Mapping) else given


def _all(flags: Any) -> bool:
    return flags if type(flags) is bool else bool(np.all(_values(flags)))


def _mask_in(*sources: Any) -> Any:
    return next((it["action_mask"] for it in sources if isinstance(it, Mapping) and "action_mask" in it), None)
