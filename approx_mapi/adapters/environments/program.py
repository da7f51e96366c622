"""An `Environment`'s policy as tensor operations from observations to actions, for export."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from approx_mapi.adapters.environments.observed import Observed, ObservedProblem
from approx_mapi.contract.problem import Policy
from approx_mapi.errors import MapiError


class ObservationsToActions:
    """There is an input for each part of the observation and an output for each of the action, typed as its space is.

    A mask [batch, agents, controls] follows, if the environment has one. All of PettingZoo's agents are present.
    A memory is the last input and the last output, and zeros at an episode's start.
    """

    def __init__(self, problem: ObservedProblem, policy: Policy) -> None:
        self.policy, self.layout, self.is_masked = policy, problem._layout, problem._is_masked
        if asked := [name for name in ("feasible", "things") if problem.defines(name)]:
            raise MapiError(f"this policy calls your function {asked[0]}, which no export can: deploy policy.action")
        if self.layout.takes_turns and len(self.layout.observers) > 1:
            raise MapiError("agents that take turns are exported only if their spaces are equal: deploy policy.action")
        actions, names = self.layout.actions, self.layout.names
        self.origin, self.exists = torch.from_numpy(problem._origin), torch.from_numpy(actions.exists)
        self.scales = [torch.from_numpy(it) for it in (actions.offset, actions.unit, actions.low, actions.high)]
        self.examples = {it.name("observation"): _zeros(it.space) for it in self.layout.parts}
        if self.is_masked:
            self.examples["action_mask"] = self.exists.repeat(_BATCH, 1, 1)
        self.problem, self.remembers = problem, problem._memory is not None
        if self.remembers:
            self.examples["memory"] = torch.zeros(_BATCH, problem._memory.trace_size, dtype=torch.float32)
        parts = [it._replace(path=(names[it.path[0]], *it.path[1:])) if names else it for it in actions.parts]
        self.actions = {it.name("action"): _zeros(it.space) for it in parts}
        self.outputs = [*self.actions, *["next_memory"] * self.remembers]

    def __call__(self, *inputs: Tensor) -> Any:
        batch, parts = inputs[0].shape[0], zip(inputs, self.layout.parts, strict=False)
        numbers = torch.cat([given.reshape(batch, part.size).double() for given, part in parts], 1)
        numbers = torch.cat([numbers, numbers.new_ones(batch, self.layout.size - numbers.shape[1])], 1)
        allowed = inputs[len(self.layout.parts)] & self.exists if self.is_masked else self.exists.expand(batch, -1, -1)
        unused: Any = numbers[:, 0]
        state = Observed(unused, (numbers - self.origin).float(), allowed, unused, unused, unused)
        controls = self.policy(state := self.problem._recalling(state, inputs[-1]))
        offset, unit, low, high = self.scales
        values = (offset + unit * controls.double()).maximum(low).minimum(high)
        pieces = zip(
            values.split([it[0].numel() for it in self.actions.values()], 1), self.actions.values(), strict=True
        )
        actions = tuple(it.reshape(batch, *like.shape[1:]).to(like.dtype) for it, like in pieces)
        actions += (self.problem._trace(state, controls),) if self.remembers else ()
        return actions[0] if len(actions) == 1 else actions


class ObservationsOfOne:
    """The same for one of a team of like agents, so that a batch is a team of any size.

    Its inputs are those of the team's first agent, and then `agent`, the number that tells like agents apart.
    """

    def __init__(self, team: ObservationsToActions) -> None:
        if not team.layout.has_like_observers:
            raise MapiError("per_agent: needs agents that each have an observation of their own, and equal spaces")
        self.team, self.size, layout = team, len(team.layout.observers), team.layout
        parts = layout.parts[: len(layout.parts) // self.size]
        self.examples = {it._replace(path=it.path[1:]).name("observation"): _zeros(it.space) for it in parts}
        for name in list(team.examples)[len(layout.parts) :]:
            self.examples[name] = team.examples[name].chunk(self.size, 1)[0].clone()
        self.parts, self.examples["agent"] = len(parts), torch.zeros(_BATCH, dtype=torch.long)
        actions = layout.actions.parts[: len(layout.actions.parts) // self.size]
        self.actions = [it._replace(path=it.path[1:]).name("action") for it in actions]
        self.outputs = [*self.actions, *["next_memory"] * team.remembers]

    def __call__(self, *inputs: Tensor) -> Any:
        """An agent's action depends on its own row alone, so it takes every place of the team, and one is read."""
        tiled = (torch.cat([it] * self.size, 1) for it in inputs[self.parts : -1])
        results, count = self.team(*inputs[: self.parts] * self.size, *tiled), len(self.actions)
        results = results if isinstance(results, tuple) else (results,)
        by_place = [torch.stack(results[first : count * self.size : count], 1) for first in range(count)]
        by_place += [it.unflatten(1, (self.size, -1)) for it in results[count * self.size :]]
        rows, places = torch.arange(inputs[-1].shape[0]), inputs[-1] % self.size
        own = tuple(it[rows, places] for it in by_place)
        return own[0] if len(own) == 1 else own


_BATCH = 7


def _zeros(space: Any) -> Tensor:
    return torch.from_numpy(np.zeros((_BATCH, *space.shape), space.dtype))
