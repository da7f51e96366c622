"""PettingZoo's AEC environments, whose agents take turns. A stage is one turn. Imports no torch."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from approx_mapi.adapters.environments.copied import Seen
from approx_mapi.adapters.environments.protocols import ParallelProtocol, PolicyOf
from approx_mapi.errors import MapiError


class TurnProtocol(ParallelProtocol):
    """PettingZoo's AEC API. Agents with equal spaces form one observer, since an observation does not name its agent.

    The observer is named after its first agent. A `Seen` holds only the acting observer's observation, under that name.
    """

    takes_turns = True

    def __init__(self, env: Any) -> None:
        agents = list(env.possible_agents)
        pairs = [(env.observation_space(agent), env.action_space(agent)) for agent in agents]
        self._observer_of = {agent: agents[pairs.index(pair)] for agent, pair in zip(agents, pairs, strict=True)}
        super().__init__(env, list(dict.fromkeys(self._observer_of.values())))

    def reset(self, env: Any, seed: int) -> Seen:
        env.reset(seed=seed)
        return self._next_turn(env)

    def step(self, env: Any, values: np.ndarray) -> tuple[Seen, Any, Any]:
        env.step(self.action(values, [self._observer_of[env.agent_selection]]))
        reward = float(sum(env.rewards.values())) / len(env.possible_agents)
        infos = dict(env.infos)  # copied before the finished agents are removed
        return self._next_turn(env), reward, infos

    def _next_turn(self, env: Any) -> Seen:
        """Step past finished agents, which removes them, unless all have finished. Return what the next agent sees."""

        def has_finished(agent: Any) -> bool:
            return bool(env.terminations[agent] or env.truncations[agent])

        self._require_announced(env.agents, self._observer_of)
        for _ in list(env.agents):
            if not has_finished(env.agent_selection) or all(map(has_finished, env.agents)):
                break
            env.step(None)
        if not env.agents:
            return Seen({}, None, done=True)
        observation, *_, info = env.last()
        is_over = all(map(has_finished, env.agents))
        is_cut = is_over and not all(env.terminations[agent] for agent in env.agents)
        if is_over and observation is None:
            return Seen({}, None, done=True)
        return self.received(observation, info, env)._replace(done=is_over and not is_cut, truncated=is_cut)

    def received(self, observation: Any, info: Any, env: Any = None) -> Seen:
        name = self._observer_of.get(getattr(env, "agent_selection", None))
        name = self._fitting(observation) if name is None else name
        mask = self.mask({name: observation}, {name: info})
        if len(self.names) > 1:  # observers that wait for their turn get a single allowed control
            agents = np.arange(len(self.actions.counts))
            first, end = self._agents[(index := self.names.index(name)) : index + 2]
            mask = self.actions.exists.copy() if mask is None else mask
            mask[(agents < first) | (agents >= end), 1:] = False
        return Seen({name: observation}, mask)

    def _fitting(self, observation: Any) -> Any:
        """Return the name of the only observer whose space matches the structure of `observation`."""
        if len(self.names) == 1:
            return self.names[0]
        fitting = []
        for name in self.names:
            try:
                self.numbers({name: observation})
            except MapiError:
                continue
            fitting.append(name)
        if len(fitting) != 1:
            raise MapiError("this observation does not tell whose turn it is: call policy.reset(env) after env.reset()")
        return fitting[0]

    def as_given(self, observation: Mapping[Any, Any]) -> Any:
        return next(iter(observation.values()))

    def action(self, values: np.ndarray, observation: Any, env: Any = None) -> Any:
        return next(iter(super().action(values, observation).values()))

    def controls(self, policy_of: PolicyOf, observation: Any, env: Any = None) -> np.ndarray:
        ((name, own),) = observation.items()
        return self._controls_for({name: policy_of(getattr(env, "agent_selection", name))(own)})
