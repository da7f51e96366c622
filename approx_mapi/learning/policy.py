"""A trained policy: the policy and value networks, together with their problem."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor

from approx_mapi.config.settings import Settings
from approx_mapi.contract.adapter import reader_of
from approx_mapi.contract.constraints import feasible_between, feasible_choice
from approx_mapi.contract.controls import as_list, bounds, require_choice
from approx_mapi.contract.devices import from_any_device, state_on
from approx_mapi.contract.dtypes import standard_torch
from approx_mapi.contract.problem import Problem, Value, batch_scale
from approx_mapi.contract.stages import ended
from approx_mapi.contract.states import State, batch_size, fields_of, leaves, slices, take
from approx_mapi.errors import MapiError
from approx_mapi.features.probing import typed
from approx_mapi.features.remembering import with_memory
from approx_mapi.features.rows import Features, PolicyInput, ValueInput
from approx_mapi.features.schema import FeatureSchema
from approx_mapi.learning.inputs import joined
from approx_mapi.learning.networks import FORBIDDEN, PolicyNetwork, ValueNetwork
from approx_mapi.legacy.biases import with_biases
from approx_mapi.rollout.explanation import Choice, explain_state
from approx_mapi.runtime import clock, noise
from approx_mapi.simulation.episodes import in_chunks
from approx_mapi.simulation.repeats import once_each

_FEATURES_PER_CHUNK = 2**21


def _pieces(state: State, most: int) -> Iterator[State]:
    if torch.compiler.is_compiling():
        yield state
        return
    for part in slices(batch_size(state), most):
        clock.tick()
        yield take(state, part)


class NetworkPolicy:
    """A policy network and its value network.

    Use `act`, `value`, `decide` and `explain` on your own states: calling the policy directly skips their checks.
    Without a `schema`, the networks see the problem's own features. The value network leaves out `cost_offset`, a
    constant part of every stage's cost.
    """

    is_base = False
    """True if training found nothing better than the base policy. This policy then returns the base controls."""
    _decider: Callable[[Any, int | None], Any] | None = None

    def __init__(
        self, problem: Problem, settings: Settings, schema: FeatureSchema | None = None, cost_offset: float = 0.0
    ) -> None:
        if settings.network.memory:
            problem = with_memory(problem)
        self.problem, self.settings, self.cost_offset = problem, settings, cost_offset
        self._last: tuple[State, Tensor] | None = None
        """The state and the controls of the latest decision in the user's own loop."""
        self._loop = reader_of(problem)
        """The reader that tracks the current episode of the user's own loop."""
        self.features = features = Features(problem, schema)
        self.autocast: Callable[[], AbstractContextManager[Any]] = nullcontext
        """A context that lowers the precision of the networks only, never of the problem's own arithmetic."""
        if problem.control_ranges is not None and settings.network.heads == "sequential":
            raise MapiError("network.heads: continuous controls need independent heads")
        if problem.defines("options") and (settings.network.heads == "sequential" or schema is None):
            raise MapiError("network: options need independent heads and derived features")
        self.shared_cost = schema.shared_cost if schema and settings.network.heads == "independent" else None
        example = state_on(problem.example(), problem.device)
        inputs = features.for_policy(example), features.for_value(example)
        self.example_inputs = inputs[0]
        # Features are many times larger than states, and a CPU is fastest on chunks that fit in its cache.
        numbers = _FEATURES_PER_CHUNK * batch_scale(problem)
        self._at_once = [max(4, numbers // sum(leaf.numel() for leaf in leaves(tree))) for tree in inputs]
        with problem.device, standard_torch():
            self.policy_network = PolicyNetwork(
                inputs[0],
                settings.network,
                features.controls_are_alike,
                bool(self.shared_cost),
                reader_of(problem).outputs,
            )
            self.value_network = ValueNetwork(inputs[1], settings.network, not features.own_value)

    def _on(self, device: torch.device) -> "NetworkPolicy":
        """Return this policy on `device`: itself if its problem is already there, and otherwise a copy."""
        if device == self.problem.device:
            return self
        problem = self.problem.to(device)
        with noise.seeded("move"):  # initialising the networks must not consume the caller's random numbers
            moved = NetworkPolicy(problem, self.settings, self.features.schema, self.cost_offset)
        moved.load_weights(self.weights())
        moved.is_base = self.is_base
        return moved

    def act(self, state: State) -> Tensor:
        """Return deterministic, allowed controls [batch, agents]."""
        state = self._checked(state)
        if batch_size(state) == 0:
            return typed(self.problem, torch.zeros(0, self.problem.team_size, device=self.problem.device))
        require_choice(self.problem, state)
        return in_chunks(self.problem, self, state)

    def value(self, state: State) -> Tensor:
        """Return the value network's estimate [batch] of this policy's cost-to-go."""
        state = self._checked(state)
        if batch_size(state) == 0:
            return torch.zeros(0, device=self.problem.device)
        return in_chunks(self.problem, self.cost_to_go, state).where(~ended(self.problem, state), 0)

    def decide(self, state: Any, *, stage: int | None = None) -> list[Any]:
        """Return one control for each agent, at a single state in the form that your own code uses.

        Pass `stage` if the problem has a horizon and its state does not include the stage.
        """
        self._decider = self._decider or reader_of(self.problem).decider(self)
        if self._decider and (controls := self._decider(state, stage)) is not None:
            return as_list(self.problem, controls)
        require_choice(self.problem, state := reader_of(self.problem).batch_of_one(state, stage))
        return as_list(self.problem, self._next(state)[0])

    def action(self, observation: Any, info: Any = None) -> Any:
        """Return an action in an `Environment`'s action space.

        `info` may hold an action mask. For PettingZoo, the observation, the info and the action are dicts by agent.
        """
        return self._loop.action(self._next, observation, info)

    def reset(self, env: Any = None) -> None:
        """Start an episode: clear the policy's memory and the heuristic's state. `make_base_policy` receives `env`."""
        self._last = None
        self._loop.begin(env)

    def _next(self, state: State) -> Tensor:
        controls = self(state := self._loop.continued(state, self._last))
        self._last = (state, controls) if self._loop.remembers else None
        return controls

    def explain(
        self, state: Any, *, stage: int | None = None, samples: int | None = None, seed: int = 0
    ) -> list[Choice]:
        """Return each agent's base control, learned control, and Q-factors with their errors, at a single state."""
        return explain_state(
            self.problem, self, reader_of(self.problem).batch_of_one(state, stage), samples, seed, self.true_value
        )

    @property
    def true_value(self) -> Value | None:
        """`cost_to_go` if it estimates this policy's cost under the problem's own discount, and otherwise None."""
        is_valid = self.settings.evaluation.discount in (None, self.problem.discount) and not self.is_base
        return self.cost_to_go if is_valid else None

    @from_any_device
    @torch.no_grad()
    def __call__(self, state: State) -> Tensor:
        def in_pieces(state: State) -> Tensor:
            return torch.cat([self._controls(part) for part in _pieces(state, self._at_once[0])])

        return in_pieces(state) if self.is_base else once_each(in_pieces, state)

    @torch.no_grad()
    def proposal(self, state: State) -> Tensor:
        """Return the controls [batch, agents] that the team takes if it acts, whether or not the gate would let it."""
        return torch.cat([self._controls(part, is_gated=False) for part in _pieces(state, self._at_once[0])])

    def policy_inputs(self, state: State) -> PolicyInput:
        return joined([self.features.for_policy(part) for part in _pieces(state, self._at_once[0])])

    def value_inputs(self, state: State) -> ValueInput:
        return joined([self.features.for_value(part) for part in _pieces(state, self._at_once[1])])

    def _controls(self, state: State, is_gated: bool = True) -> Tensor:
        if self.is_base:
            return typed(self.problem, self.problem.base_policy(state))
        return self.controls_from(state, self.features.for_policy(state), is_gated)

    def controls_from(self, state: State, inputs: PolicyInput, is_gated: bool = True) -> Tensor:
        """Return the network's controls [batch, agents], given the `inputs` already computed for `state`."""
        problem = self.problem
        base = partial(problem.base_policy, state)
        with self.autocast():
            scores = self.policy_network.scores(inputs)
        if self.settings.improvement.independent and (schema := self.features.schema) and schema.is_before_format_4:
            scores = with_biases(scores, problem.team_size)
        if self.shared_cost:
            scores, team, idle = scores[:, :-1], scores[:, -1], self.shared_cost.idle
            is_idle = (team[:, 0] > team[:, 1]) & inputs.allowed[..., idle].all(1) & is_gated
            scores = scores.masked_fill(is_idle[:, None, None] & (inputs.slots == idle), -FORBIDDEN)
        if problem.control_ranges is None:
            return feasible_choice(problem, state, scores, base if inputs.base is None else inputs.base)
        low, high = bounds(problem)
        wanted = (low + (high - low) * (scores[..., 0] + 1) / 2).clamp(low, high)
        return feasible_between(problem, state, wanted, base()) if problem.defines("feasible") else wanted

    @from_any_device
    def cost_to_go(self, state: State) -> Tensor:
        """Return the cost-to-go [batch] under the training discount, including `cost_offset`."""
        value = self.relative_cost(state)
        if not self.cost_offset:
            return value
        horizon, discount = self.problem.horizon, self.settings.evaluation.discount or self.problem.discount
        left = torch.inf if horizon is None else horizon - state.stage
        return value + self.cost_offset * (left if discount == 1 else (1 - discount**left) / (1 - discount))

    @torch.no_grad()
    def relative_cost(self, state: State) -> Tensor:
        """Return the cost-to-go [batch] without `cost_offset`. Duplicate states may be evaluated only once."""
        return once_each(self.values_of_each, state, self.features.read_for_value)

    cost_above_rent = relative_cost  # an alias for backward compatibility

    @torch.no_grad()
    def values_of_each(self, state: State) -> Tensor:
        """Return `relative_cost` without searching for duplicate states."""
        values = []
        for part in _pieces(state, self._at_once[1]):
            inputs = self.features.for_value(part)
            with self.autocast():
                values.append(self.value_network(inputs))
        return torch.cat(values)

    def weights(self) -> dict[str, dict[str, Tensor]]:
        return {"policy": self.policy_network.state_dict(), "value": self.value_network.state_dict()}

    def load_weights(self, weights: Mapping[str, Mapping[str, Tensor]]) -> None:
        """Load saved weights, or raise a `MapiError` that names the layer or shape that does not match."""
        for name, own in self.weights().items():
            if set(own) != set(weights[name]):
                raise MapiError(f"the saved {name} network has other layers: check network.depth and network.heads")
            for key, tensor in own.items():
                if (saved := weights[name][key].shape) != tensor.shape:
                    what = {"output.weight": "number of controls"}.get(
                        key, "number of features" if key.endswith("mean") else "width"
                    )
                    raise MapiError(
                        f"the {name} network does not carry over: its {what} differs "
                        f"({key} is {list(saved)}, and {list(tensor.shape)} is needed here)"
                    )
        self.policy_network.load_state_dict(weights["policy"])
        self.value_network.load_state_dict(weights["value"])

    def _checked(self, state: Any) -> State:
        if (fields := fields_of(state)) is None:
            raise MapiError(f"expected a state from problem.state_from(...), got {type(state).__name__}")
        return self.problem.state_from(**fields)
