"""Worlds for a plain-Python `Simulator`. Each world passes its state from one `step` to the next without copying."""

import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from approx_mapi import Simulator
from benchmarks.suite.worlds.base import Encoding, Inputs, Outcome, Worlds, stacked, stage_limit


@dataclass
class Episode:
    rng: np.random.Generator
    state: Any
    stage: int = 0
    has_ended: bool = False


class SimulatorWorlds(Worlds):
    """Episodes of a `Simulator`. `actions` has the controls of each running one. `encoding` takes an `Episode`."""

    trained_at_once = 16

    def __init__(
        self,
        simulator: Simulator,
        rule: Callable[[Episode], Sequence[Any]] | None = None,
        encoding: Encoding | None = None,
        counted_stages: range | None = None,
    ) -> None:
        self.simulator, self.rule, self.encoding = simulator, rule, encoding
        self.discount, self.counted_stages = simulator.discount, counted_stages
        self.limit = stage_limit(simulator.discount, simulator.horizon, counted_stages)

    def problem(self) -> Simulator:
        return self.simulator

    def reset(self, seeds: Sequence[int]) -> None:
        random.seed(seeds[0])  # some simulators draw from `random` and not from their `rng`
        self.episodes = [self._started(np.random.default_rng(seed)) for seed in seeds]

    def restart(self, ended: np.ndarray, rng: np.random.Generator) -> None:
        for world in np.flatnonzero(ended):
            self.episodes[world] = self._started(rng)

    def step(self, actions: Sequence[Sequence[Any]]) -> Outcome:
        running = [world for world, episode in enumerate(self.episodes) if not episode.has_ended]
        stages = [self._advance(self.episodes[world], action) for world, action in zip(running, actions, strict=True)]
        own_costs, is_terminal = zip(*stages, strict=True)
        costs, terminated = np.zeros((len(self.episodes), own_costs[0].size)), np.ones(len(self.episodes), bool)
        costs[running], terminated[running] = own_costs, is_terminal
        ended = np.array([episode.has_ended for episode in self.episodes])
        return Outcome(costs.sum(1), -costs, terminated, ended & ~terminated)

    def start_actions(self) -> list[Any]:
        return [self.simulator.base_policy(episode.state) for episode in self._running()]

    def rule_actions(self) -> list[Any]:
        return [self.rule(episode) for episode in self._running()]

    def policy_actions(self, policy: Any) -> list[Any]:
        running = self._running()
        states, stages = [episode.state for episode in running], [episode.stage for episode in running]
        return policy.act(policy.problem.state_from(values=states, stage=stages)).tolist()

    def inputs(self) -> Inputs:
        return stacked([self.encoding.inputs(episode) for episode in self._running()])

    def actions_for(self, controls: np.ndarray) -> list[Any]:
        return [self.encoding.action(own, episode) for own, episode in zip(controls, self._running(), strict=True)]

    def _started(self, rng: np.random.Generator) -> Episode:
        return Episode(rng, self.simulator.initial(rng))

    def _running(self) -> list[Episode]:
        return [episode for episode in self.episodes if not episode.has_ended]

    def _advance(self, episode: Episode, controls: Sequence[Any]) -> tuple[np.ndarray, bool]:
        """Step one episode. Return the team's or each agent's cost, and whether it terminated (was not just cut)."""
        simulator = self.simulator
        episode.state, costs = simulator.step(episode.state, controls, episode.rng)
        episode.stage += 1
        at_horizon = episode.stage == simulator.horizon
        if at_horizon:
            costs = costs + self.discount * simulator.terminal_cost(episode.state)
        is_terminal = at_horizon or simulator.terminal(episode.state)
        episode.has_ended = is_terminal or episode.stage >= self.limit
        return np.atleast_1d(costs), is_terminal
