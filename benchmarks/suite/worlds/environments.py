"""Worlds for Gymnasium and PettingZoo environments, each of which holds one episode."""

import random
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

import approx_mapi
from benchmarks.suite.worlds import spaces
from benchmarks.suite.worlds.base import Encoding, Inputs, Outcome, Worlds, stacked

Heuristic = Callable[[Any], Any]
"""Maps an observation to an action. In PettingZoo, both belong to a single agent."""


@dataclass
class Live:
    """An environment, with its latest observation and info."""

    env: Any
    observation: Any = None
    info: Any = None


class EnvironmentWorlds(Worlds):
    """One environment for each world, so `actions` is a list. `keywords` are passed to `approx_mapi.Environment`."""

    scored_at_once = 1  # a policy with memory follows one episode at a time
    trained_at_once = 16

    def __init__(
        self,
        make_env: Callable[[], Any],
        rule: Heuristic | None = None,
        encoding: Encoding | None = None,
        **keywords: Any,
    ) -> None:
        self.make_env, self.rule, self.given_encoding, self.keywords = make_env, rule, encoding, keywords
        self.lives: list[Live] = []

    @abstractmethod
    def _begin(self, live: Live, seed: int) -> None: ...

    @abstractmethod
    def _advance(self, live: Live, action: Any) -> tuple[float, Sequence[float], bool, bool]:
        """Step one environment, and return the fields of its `Outcome`."""

    @abstractmethod
    def _random_action(self, live: Live) -> Any: ...

    @abstractmethod
    def _encoding_of(self, env: Any) -> Encoding: ...

    def _action_by(self, heuristic: Heuristic, live: Live) -> Any:
        return heuristic(live.observation)

    def problem(self) -> approx_mapi.Environment:
        return approx_mapi.Environment(self.make_env, **self.keywords)

    def environment(self) -> Any:
        return self.lives[0].env

    def reset(self, seeds: Sequence[int]) -> None:
        random.seed(seeds[0])  # for random actions
        kept = self.lives[: len(seeds)]
        self.lives = kept + [Live(self.make_env()) for _ in seeds[len(kept) :]]
        for live, seed in zip(self.lives, seeds, strict=True):
            self._begin(live, seed)

    def restart(self, ended: np.ndarray, rng: np.random.Generator) -> None:
        for world in np.flatnonzero(ended):
            self._begin(self.lives[world], int(rng.integers(2**31)))

    def step(self, actions: Sequence[Any]) -> Outcome:
        stages = [self._advance(live, action) for live, action in zip(self.lives, actions, strict=True)]
        return Outcome(*(np.array(field) for field in zip(*stages, strict=True)))

    def start_actions(self) -> list[Any]:
        if heuristic := self.keywords.get("base_policy"):
            return [self._action_by(heuristic, live) for live in self.lives]
        return [self._random_action(live) for live in self.lives]

    def rule_actions(self) -> list[Any]:
        return [self._action_by(self.rule, live) for live in self.lives]

    def policy_actions(self, policy: Any) -> list[Any]:
        return [policy.action(live.observation, live.info) for live in self.lives]

    @cached_property
    def encoding(self) -> Encoding:
        return self.given_encoding or self._encoding_of(self.environment())

    def inputs(self) -> Inputs:
        return stacked([self.encoding.inputs(live.observation) for live in self.lives])

    def actions_for(self, controls: np.ndarray) -> list[Any]:
        return [self.encoding.action(own, live.observation) for own, live in zip(controls, self.lives, strict=True)]


def _sample(space: Any) -> Any:
    space.seed(random.getrandbits(32))
    return space.sample()


class GymnasiumWorlds(EnvironmentWorlds):
    """Gymnasium environments. If the reward is a list, the score is its sum."""

    def _begin(self, live: Live, seed: int) -> None:
        live.observation, live.info = live.env.reset(seed=seed)

    def _advance(self, live: Live, action: Any) -> tuple[float, Sequence[float], bool, bool]:
        live.observation, reward, terminated, truncated, live.info = live.env.step(action)
        return np.sum(reward), np.atleast_1d(reward), bool(terminated), bool(truncated)

    def _random_action(self, live: Live) -> Any:
        return _sample(live.env.action_space)

    def _encoding_of(self, env: Any) -> Encoding:
        return spaces.of_gymnasium(env)


class ParallelWorlds(EnvironmentWorlds):
    """PettingZoo parallel environments whose agents all finish at the same stage. The score is their mean reward."""

    def _begin(self, live: Live, seed: int) -> None:
        live.observation, live.info = live.env.reset(seed=seed)

    def _advance(self, live: Live, action: Any) -> tuple[float, Sequence[float], bool, bool]:
        live.observation, rewards, terminations, _, live.info = live.env.step(action)
        own = [rewards[agent] for agent in live.env.possible_agents]
        terminated = all(terminations.values())
        return np.mean(own), own, terminated, not (terminated or live.env.agents)

    def _random_action(self, live: Live) -> dict[str, Any]:
        return {agent: _sample(live.env.action_space(agent)) for agent in live.env.agents}

    def _action_by(self, heuristic: Heuristic, live: Live) -> dict[str, Any]:
        return {agent: heuristic(live.observation[agent]) for agent in live.env.agents}

    def _encoding_of(self, env: Any) -> Encoding:
        return spaces.of_parallel(env)


class TurnWorlds(EnvironmentWorlds):
    """An AEC environment with an `action_mask` in its observation. A stage is one agent's turn."""

    def _begin(self, live: Live, seed: int) -> None:
        live.env.reset(seed=seed)
        live.observation, *_, live.info = live.env.last()

    def _advance(self, live: Live, action: Any) -> tuple[float, Sequence[float], bool, bool]:
        live.env.step(action)
        reward = np.mean(list(live.env.rewards.values()))
        live.observation, _, terminated, truncated, live.info = live.env.last()
        return reward, [reward], terminated, truncated

    def _random_action(self, live: Live) -> int:
        return int(random.choice(np.flatnonzero(live.observation["action_mask"])))

    def _encoding_of(self, env: Any) -> Encoding:
        def inputs(observation: dict[str, np.ndarray]) -> Inputs:
            return Inputs(observation["observation"][None], observation["action_mask"][None] > 0)

        return Encoding(inputs, spaces.only_control)
