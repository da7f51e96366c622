"""An `Environment`'s policy as tensor operations from observations to actions, for export."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from approx_mapi.adapters.environments.observed import Observed, ObservedProblem
from approx_mapi.contract.problem import Policy
from approx_mapi.errors import MapiError


class ObservationsToActions:
    """A policy with one input per part of the observation and one output per part of the action, in the spaces' dtypes.

    An action mask [batch, agents, controls] is the next input, if there is one. All PettingZoo agents count as present.
    A memory is the last input and the last output, and is all zeros at the start of an episode.
    """

    def __init__(self, problem: ObservedProblem, policy: Policy) -> None:
        self.policy, self.layout, self.is_masked = policy, problem._layout, problem._is_masked
        if asked := [name for name in ("feasible", "things") if problem.defines(name)]:
            raise MapiError(f"this policy calls your function {asked[0]}, which no export can: deploy policy.action")
        if self.layout.takes_turns and len(self.layout.observers) > 1:
            raise MapiError("agents that take turns are exported only if their spaces are equal: deploy policy.action")
        actions, names = self.layout.actions, self.layout.names
        self.origin, self.exists = torch.from_numpy(problem._origin), torch.from_numpy(actions.exists)
        self.scales = [torch.from_numpy(array) for array in (actions.offset, actions.unit, actions.low, actions.high)]
        self.examples = {part.name("observation"): _zeros(part.space) for part in self.layout.parts}
        if self.is_masked:
            self.examples["action_mask"] = self.exists.repeat(_EXAMPLE_BATCH, 1, 1)
        self.problem, self.remembers = problem, problem._memory is not None
        if self.remembers:
            self.examples["memory"] = torch.zeros(_EXAMPLE_BATCH, problem._memory.trace_size, dtype=torch.float32)
        parts = [part._replace(path=(names[part.path[0]], *part.path[1:])) if names else part for part in actions.parts]
        self.actions = {part.name("action"): _zeros(part.space) for part in parts}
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
            values.split([example[0].numel() for example in self.actions.values()], 1),
            self.actions.values(),
            strict=True,
        )
        actions = tuple(piece.reshape(batch, *like.shape[1:]).to(like.dtype) for piece, like in pieces)
        actions += (self.problem._trace(state, controls),) if self.remembers else ()
        return actions[0] if len(actions) == 1 else actions


class ObservationsOfOne:
    """An exported policy for one agent of a team of identical agents, so that a batch is a team of any size.

    Its inputs are those of the team's first agent, followed by `agent`, the index that distinguishes identical agents.
    """

    def __init__(self, team: ObservationsToActions) -> None:
        if not team.layout.has_like_observers:
            raise MapiError("per_agent: needs agents that each have an observation of their own, and equal spaces")
        self.team, self.size, layout = team, len(team.layout.observers), team.layout
        parts = layout.parts[: len(layout.parts) // self.size]
        self.examples = {part._replace(path=part.path[1:]).name("observation"): _zeros(part.space) for part in parts}
        for name in list(team.examples)[len(layout.parts) :]:
            self.examples[name] = team.examples[name].chunk(self.size, 1)[0].clone()
        self.parts, self.examples["agent"] = len(parts), torch.zeros(_EXAMPLE_BATCH, dtype=torch.long)
        actions = layout.actions.parts[: len(layout.actions.parts) // self.size]
        self.actions = [part._replace(path=part.path[1:]).name("action") for part in actions]
        self.outputs = [*self.actions, *["next_memory"] * team.remembers]

    def __call__(self, *inputs: Tensor) -> Any:
        """Copy each input to every slot of the team, and read out one slot. An action depends only on its own row."""
        tiled = (torch.cat([tensor] * self.size, 1) for tensor in inputs[self.parts : -1])
        results, count = self.team(*inputs[: self.parts] * self.size, *tiled), len(self.actions)
        results = results if isinstance(results, tuple) else (results,)
        by_place = [torch.stack(results[first : count * self.size : count], 1) for first in range(count)]
        by_place += [memory.unflatten(1, (self.size, -1)) for memory in results[count * self.size :]]
        rows, places = torch.arange(inputs[-1].shape[0]), inputs[-1] % self.size
        own = tuple(output[rows, places] for output in by_place)
        return own[0] if len(own) == 1 else own


_EXAMPLE_BATCH = 7


def _zeros(space: Any) -> Tensor:
    return torch.from_numpy(np.zeros((_EXAMPLE_BATCH, *space.shape), space.dtype))
