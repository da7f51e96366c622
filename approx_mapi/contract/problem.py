"""`Problem`, the interface that describes a multiagent control problem as batched pure functions."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self, runtime_checkable

import torch
from torch import Tensor

from approx_mapi.contract.controls import random_joint_controls
from approx_mapi.contract.devices import Tables, moved_attributes
from approx_mapi.contract.states import State, batch_size, checked_field, checked_state
from approx_mapi.contract.things import Things
from approx_mapi.errors import MapiError
from approx_mapi.runtime import noise
from approx_mapi.runtime.constants import constant
from approx_mapi.runtime.copies import altered, notes
from approx_mapi.runtime.hardware import CPU_WORKING_BYTES, default_working_bytes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Policy = Callable[[State], Tensor]
"""Maps a batch of states to controls [batch, agents]: integers, or floats if the problem has `control_ranges`."""

Value = Callable[[State], Tensor]
"""Maps a batch of states to their cost-to-go [batch]."""


class Views(NamedTuple):
    """Each agent's features in its own frame of reference, so that symmetric situations are learned only once."""

    rows: Tensor  # [batch, agents, features]
    slots: Tensor  # [batch, agents, controls]: the index of each control in the agent's frame


class Entities(NamedTuple):
    """Features of a set of entities of one kind, such as jobs, with a mask of those that are present."""

    rows: Tensor  # [batch, entities, features]
    present: Tensor  # [batch, entities], bool


class Enumeration(NamedTuple):
    """The start states and noise outcomes from which the exact solvers enumerate a problem's states."""

    starts: State  # equally likely start states
    noise: Tensor  # [outcomes, noise_size]: one noise vector for each outcome
    probabilities: Tensor  # [outcomes]


class Problem(Tables, ABC):
    """A multiagent control problem, written as pure functions on batches of states.

    Subclass it, set `control_counts` (or `control_ranges`), and implement `initial` and `step`. Everything else is
    optional. A stage is one time step, a control is one agent's action, and the agents minimise their total cost.

    A state is a NamedTuple of tensors whose first axis is the batch. No method may modify its arguments or let one
    row of a batch affect another. To write plain Python for one state at a time, subclass `Simulator` instead.
    """

    control_counts: Sequence[int]
    """The number of discrete controls of each agent, such as (3, 3) for two agents with controls 0, 1 and 2."""
    noise_size: int = 0
    """How many uniform random numbers `step` needs for each state."""
    discount: float = 1.0
    horizon: int | None = None
    """The stage limit. If set, the state needs an integer field `stage` [batch] that `step` counts up from 0."""
    nominal_noise: float = 0.5
    """The value that replaces every random number in a certainty-equivalent rollout."""
    maximize: bool = False
    """Whether `step` and `terminal_cost` return rewards. The engine negates them and calls the result the cost."""
    average: bool = False
    """Whether the objective is the long-run average cost per stage."""
    control_ranges: Sequence[tuple[float, float]] | None = None
    """The (low, high) bounds of each agent's continuous control. Set this instead of `control_counts`."""

    device = torch.device("cpu")
    """The device of the states. Create new tensors on it. To change it, call `to`, which returns a copy."""

    @abstractmethod
    def initial(self, batch: int) -> State:
        """Return `batch` start states on the CPU. Draw them with torch's random functions, which the engine seeds."""

    @abstractmethod
    def step(self, state: State, controls: Tensor, noise: Tensor) -> tuple[State, Tensor]:
        """Return the next states and the costs, given controls [batch, agents] and noise [batch, noise_size].

        The costs are the team's [batch], or each agent's [batch, agents], in which case the objective is their sum.
        The noise is uniform on [0, 1), and is the only randomness that `step` may use.
        """

    def terminal(self, state: State) -> Tensor:
        """Return which states [batch] are terminal. `step` must keep such states terminal, at zero cost."""
        return torch.zeros(batch_size(state), dtype=torch.bool, device=self.device)

    def terminal_cost(self, state: State) -> Tensor:
        """Return the cost, [batch] or [batch, agents], of being in `state` at the horizon."""
        return torch.zeros(batch_size(state), device=self.device)

    def allowed(self, state: State) -> Tensor:
        """Return the action mask [batch, agents, max_controls], which is true where an agent may use a control."""
        listed = self.control_counts if self.control_ranges is None else [1] * self.team_size
        counts = constant(tuple(map(int, listed)), torch.long, self.device)
        exists = torch.arange(self.max_controls, device=self.device) < counts[:, None]
        return exists.expand(batch_size(state), -1, -1)

    def feasible(self, state: State, controls: Tensor) -> Tensor:
        """Return which joint controls [batch] satisfy a constraint that couples the agents, such as a shared budget.

        The base policy must always satisfy it.
        """
        return torch.ones(batch_size(state), dtype=torch.bool, device=self.device)

    def base_policy(self, state: State) -> Tensor:
        """Return the controls [batch, agents] of the heuristic to improve. The default picks random valid controls."""
        if self.defines("base_control"):
            return SequentialPolicy(self.base_control, self.team_size)(state)
        return random_joint_controls(self, state)

    def base_control(self, state: State, earlier: Tensor) -> Tensor:
        """Return agent i's heuristic control [batch], given the controls `earlier` [batch, i] of agents 0 to i - 1.

        Override this instead of `base_policy` if an agent's choice depends on what its predecessors chose.
        """
        raise MapiError(f"{type(self).__name__} defines no base_control")

    def things(self, state: State) -> Mapping[str, Things]:
        """Describe the state as named kinds of `Things`. Unless overridden, the engine infers them from the fields."""
        raise MapiError(f"{type(self).__name__} defines no things")

    def features(self, state: State) -> Tensor | Views:
        """Return the policy network's input. Override this to replace the features that the engine derives.

        The result is [batch, features]; a row for each agent [batch, agents, features]; `Views`; or a row for each
        control [batch, agents, max_controls, features]. All rows go through the same weights.
        `super().features(state)` gives the concatenated fields of the state, not the derived features.
        """
        return torch.cat([field.reshape(batch_size(state), -1).float() for field in state], 1)

    def value_features(self, state: State) -> Tensor | Entities:
        """Return the value network's input: [batch, features], [batch, entities, features] or `Entities`."""
        features = self.features(state)
        rows = features.rows if isinstance(features, Views) else features
        return Entities(rows.flatten(1, 2), self.allowed(state).flatten(1)) if rows.dim() == 4 else rows

    def agent_order(self, state: State) -> Tensor:
        """Return the agents' indices [batch, agents] in the order in which they choose, for rollout's order="state"."""
        raise MapiError(f"order 'state' needs an agent_order method, which {type(self).__name__} lacks")

    def enumeration(self) -> Enumeration:
        """Return every start state and noise outcome, for the exact solvers."""
        raise MapiError(f"{type(self).__name__} cannot be solved exactly: it has no enumeration method")

    def state_count(self) -> float | None:
        """Return an upper estimate of the number of states, so that `solve` can refuse a large problem at once."""
        return None

    def draw(self, state: State, axes: "Axes") -> None:
        """Draw one state (its fields have no batch axis) on Matplotlib axes."""
        raise MapiError(f"{type(self).__name__} cannot be drawn: give it a draw(state, axes) method")

    def validate(self, state: State) -> None:
        """Raise a `MapiError` that names the field if a state supplied by the user has invalid values."""
        return

    def state_from(self, /, **fields: Any) -> State:
        """Build and validate a batch of states from one list, array or tensor for each field."""
        example = self.example()
        if set(fields) != set(example._fields):
            wanted, given = ", ".join(example._fields), ", ".join(fields) or "none"
            raise MapiError(f"a state has the fields {wanted}; got {given}")
        tensors = (checked_field(name, fields[name], like) for name, like in example._asdict().items())
        state = checked_state(type(example)(*(tensor.to(self.device) for tensor in tensors)))
        self.validate(state)
        return state

    def example(self) -> State:
        """Return a cached batch of one start state, which shows the shape and dtype of each field."""
        if notes(self).example is None:
            with noise.seeded("example"), torch.device("cpu"):
                notes(self).example = self.to("cpu").initial(1)
        return notes(self).example

    def defines(self, method: str) -> bool:
        """Return whether this problem overrides the optional `method`."""
        return hasattr(Problem, method) and getattr(type(self), method) is not getattr(Problem, method)

    @property
    def team_size(self) -> int:
        return len(self.control_counts if self.control_ranges is None else self.control_ranges)

    @property
    def max_controls(self) -> int:
        """The width of the action mask: 1 for continuous controls. With `options`, the actual width varies by batch."""
        return int(max(self.control_counts)) if self.control_ranges is None else 1

    def to(self, device: torch.device | str, memory_mb: int | None = None) -> Self:
        """Return a copy whose tensors are on `device`, and whose work is chunked to fit in `memory_mb`.

        Instance and class attributes both move, including tensors inside containers, dataclasses and modules.
        """
        device = torch.empty(0, device=device).device  # resolves the GPU's index, and starts CUDA for seeding
        copy = altered(self, **moved_attributes(self, device) | {"device": device})
        if memory_mb:
            notes(copy).memory_mb = int(memory_mb)
        return copy


def on_cpu(problem: Problem) -> Problem:
    """Return `problem` on the CPU, where start states are drawn and probed. The copy is made once and cached."""
    if problem.device.type == "cpu":
        return problem
    if notes(problem).on_cpu is None:
        notes(problem).on_cpu = problem.to("cpu")
    return notes(problem).on_cpu


def working_bytes(problem: Problem) -> int:
    """Return the memory budget of one chunk of work, in bytes."""
    memory_mb = notes(problem).memory_mb
    return memory_mb * 2**20 if memory_mb else default_working_bytes(problem.device)


def batch_scale(problem: Problem) -> int:
    """Return the factor by which batches on the problem's device should exceed the cache-sized ones of a CPU."""
    return 1 if problem.device.type == "cpu" else max(1, working_bytes(problem) // CPU_WORKING_BYTES)


@runtime_checkable
class ProblemPolicy(Protocol):
    """A policy that holds its problem, such as a trained policy or a `Rollout`."""

    problem: Problem


def has_own_base_policy(problem: Problem) -> bool:
    """Return whether the problem defines a heuristic. If it does not, the base policy is random."""
    return problem.defines("base_policy") or problem.defines("base_control")


class SequentialPolicy:
    """A policy in which each agent sees its predecessors' controls (the paper's Section 3, variant b).

    `rule(state, earlier)` gives agent i's control [batch] from `earlier` [batch, i].
    """

    def __init__(self, rule: Callable[[State, Tensor], Tensor], agents: int) -> None:
        self.rule = rule
        self.agents = agents

    def __call__(self, state: State) -> Tensor:
        return self.complete(state, state[0].new_zeros(batch_size(state), 0, dtype=torch.long))

    def complete(self, state: State, earlier: Tensor) -> Tensor:
        """Return all controls [batch, agents], given the controls `earlier` of the first agents."""
        while earlier.shape[1] < self.agents:
            earlier = torch.cat([earlier, self.rule(state, earlier)[:, None]], 1)
        return earlier
