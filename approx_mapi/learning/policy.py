"""A trained policy: the two networks together with their problem."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from approx_mapi.config.settings import Settings
from approx_mapi.core.problem import Problem
from approx_mapi.core.simulation import ended, in_chunks
from approx_mapi.core.states import State, batch_size, map_fields
from approx_mapi.errors import MapiError
from approx_mapi.learning.networks import PolicyNetwork, ValueNetwork, policy_input, value_input


class NetworkPolicy:
    """Use `act` and `value` on states from outside. Calling the policy itself skips their checks."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem = problem
        self.settings = settings
        self.autocast: Callable[[], AbstractContextManager[Any]] = nullcontext
        """Lowers the precision of the networks alone, never of the problem's own arithmetic."""
        example = map_fields(lambda field: field.to(problem.device), problem.example())
        inputs = policy_input(problem, example), value_input(problem, example)
        with problem.device:
            self.policy_network = PolicyNetwork(inputs[0], settings.network)
            self.value_network = ValueNetwork(inputs[1], settings.network)

    def act(self, state: State) -> Tensor:
        """Deterministic, allowed controls [batch, agents]."""
        state = self._checked(state)
        if batch_size(state) == 0:
            return torch.zeros(0, self.problem.team_size, dtype=torch.long, device=self.problem.device)
        return in_chunks(self.problem, self, state)

    def value(self, state: State) -> Tensor:
        """The value network's estimate [batch] of this policy's cost-to-go."""
        state = self._checked(state)
        if batch_size(state) == 0:
            return torch.zeros(0, device=self.problem.device)
        return in_chunks(self.problem, self.cost_to_go, state).where(~ended(self.problem, state), 0)

    @torch.no_grad()
    def __call__(self, state: State) -> Tensor:
        inputs = policy_input(self.problem, state)
        with self.autocast():
            return self.policy_network.choose(inputs)

    @torch.no_grad()
    def cost_to_go(self, state: State) -> Tensor:
        inputs = value_input(self.problem, state)
        with self.autocast():
            return self.value_network(inputs)

    def weights(self) -> dict[str, dict[str, Tensor]]:
        return {"policy": self.policy_network.state_dict(), "value": self.value_network.state_dict()}

    def load_weights(self, weights: Mapping[str, Mapping[str, Tensor]]) -> None:
        """Take over saved weights, or say which shape stands in the way."""
        for name, own in self.weights().items():
            if set(own) != set(weights[name]):
                raise MapiError(f"the saved {name} network has other layers: check network.depth and network.heads")
            for key, tensor in own.items():
                if (saved := weights[name][key].shape) != tensor.shape:
                    what = {"encoder.mean": "number of features", "output.weight": "number of controls"}
                    raise MapiError(
                        f"the {name} network does not carry over: its {what.get(key, 'width')} differs "
                        f"({key} is {list(saved)}, and {list(tensor.shape)} is needed here)"
                    )
        self.policy_network.load_state_dict(weights["policy"])
        self.value_network.load_state_dict(weights["value"])

    def _checked(self, state: Any) -> State:
        fields = state._asdict() if hasattr(state, "_asdict") else state
        if not isinstance(fields, Mapping):
            raise MapiError(f"expected a state from problem.state_from(...), got {type(state).__name__}")
        return self.problem.state_from(**fields)
