"""The problem contract: a team's control problem as batched pure functions."""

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
"""Maps a batch of states to controls [batch, agents]: integers, or floats under `control_ranges`."""

Value = Callable[[State], Tensor]
"""Maps a batch of states to their cost-to-go [batch]."""


class Views(NamedTuple):
    """Each agent's features in a frame of its own, so that mirrored situations are learned once."""

    rows: Tensor  # [batch, agents, features]
    slots: Tensor  # [batch, agents, controls]: what each control is called in that frame


class Entities(NamedTuple):
    """A set of like things, some of which may be absent."""

    rows: Tensor  # [batch, entities, features]
    present: Tensor  # [batch, entities], bool


class Enumeration(NamedTuple):
    """What the exact solvers need to list a problem's states."""

    starts: State  # equally likely start states
    noise: Tensor  # [outcomes, noise_size]: one noise vector for each outcome
    probabilities: Tensor  # [outcomes]


class Problem(Tables, ABC):
    """Subclass this, set `control_counts`, and write `initial` and `step`. The rest has defaults.

    A state is a NamedTuple of tensors whose first axis is the batch. No method may change its
    arguments or let one row of a batch affect another.
    """

    control_counts: Sequence[int]
    """The number of controls of each agent."""
    noise_size: int = 0
    """The uniform numbers that `step` needs for one state."""
    discount: float = 1.0
    horizon: int | None = None
    """If set, the state needs an integer field `stage` [batch] that `step` counts up from 0."""
    nominal_noise: float = 0.5
    """The noise that certainty equivalence takes as typical."""
    maximize: bool = False
    """`step` and `terminal_cost` return rewards. The engine minimises their negative, which it calls the cost."""
    average: bool = False
    """The objective is the long-run cost of a stage."""
    control_ranges: Sequence[tuple[float, float]] | None = None
    """In place of `control_counts`: each agent's control is a real number between two bounds."""

    device = torch.device("cpu")
    """Where the states are. `to` sets this, on a copy."""

    @abstractmethod
    def initial(self, batch: int) -> State:
        """Start states, on the CPU. Draw them with torch's random functions: the engine seeds those."""

    @abstractmethod
    def step(self, state: State, controls: Tensor, noise: Tensor) -> tuple[State, Tensor]:
        """Next states and costs [batch], from controls [batch, agents] and noise [batch, noise_size].

        The costs may be [batch, agents], one for each agent. The objective is then their sum.
        The noise is uniform on [0, 1), and is the only randomness that `step` may use.
        """

    def terminal(self, state: State) -> Tensor:
        """Which states [batch] have ended. They must stay ended, at no cost."""
        return torch.zeros(batch_size(state), dtype=torch.bool, device=self.device)

    def terminal_cost(self, state: State) -> Tensor:
        """The cost [batch] or [batch, agents] of being in `state` at the horizon."""
        return torch.zeros(batch_size(state), device=self.device)

    def allowed(self, state: State) -> Tensor:
        """The mask [batch, agents, max_controls] of the controls that each agent may use."""
        listed = self.control_counts if self.control_ranges is None else [1] * self.team_size
        counts = constant(tuple(map(int, listed)), torch.long, self.device)
        exists = torch.arange(self.max_controls, device=self.device) < counts[:, None]
        return exists.expand(batch_size(state), -1, -1)

    def feasible(self, state: State, controls: Tensor) -> Tensor:
        """Which joint controls [batch] keep to a constraint that couples the agents. The base policy's must."""
        return torch.ones(batch_size(state), dtype=torch.bool, device=self.device)

    def base_policy(self, state: State) -> Tensor:
        """The heuristic to improve: controls [batch, agents]. By default, random permitted ones."""
        if self.defines("base_control"):
            return SequentialPolicy(self.base_control, self.team_size)(state)
        return random_joint_controls(self, state)

    def base_control(self, state: State, earlier: Tensor) -> Tensor:
        """In place of `base_policy`: agent i's control [batch], given its predecessors' [batch, i]."""
        raise MapiError(f"{type(self).__name__} defines no base_control")

    def things(self, state: State) -> Mapping[str, Things]:
        """What the state consists of, kind by kind. Without this, the engine works it out from the fields."""
        raise MapiError(f"{type(self).__name__} defines no things")

    def features(self, state: State) -> Tensor | Views:
        """What the policy network sees, in place of the features that the engine derives. This one is every field.

        One of: [batch, features]; a row for each agent [batch, agents, features]; `Views`; or a row
        for each control [batch, agents, max_controls, features]. All rows share their weights.
        """
        return torch.cat([field.reshape(batch_size(state), -1).float() for field in state], 1)

    def value_features(self, state: State) -> Tensor | Entities:
        """What the value network sees: [batch, features], [batch, entities, features] or `Entities`."""
        features = self.features(state)
        rows = features.rows if isinstance(features, Views) else features
        return Entities(rows.flatten(1, 2), self.allowed(state).flatten(1)) if rows.dim() == 4 else rows

    def agent_order(self, state: State) -> Tensor:
        """The agents [batch, agents] in the order in which they should choose."""
        raise MapiError(f"order 'state' needs an agent_order method, which {type(self).__name__} lacks")

    def enumeration(self) -> Enumeration:
        """Every start state and noise outcome, for the exact solvers."""
        raise MapiError(f"{type(self).__name__} cannot be solved exactly: it has no enumeration method")

    def state_count(self) -> float | None:
        """An upper estimate of the number of states, so that `solve` can refuse before it starts."""
        return None

    def draw(self, state: State, axes: "Axes") -> None:
        """Draw one state (its fields have no batch axis) on Matplotlib axes."""
        raise MapiError(f"{type(self).__name__} cannot be drawn: give it a draw(state, axes) method")

    def validate(self, state: State) -> None:
        """Raise a MapiError that names the field, if values from outside make no sense."""
        return

    def state_from(self, /, **fields: Any) -> State:
        """A checked batch of states from lists, arrays or tensors, one for each field."""
        example = self.example()
        if set(fields) != set(example._fields):
            wanted, given = ", ".join(example._fields), ", ".join(fields) or "none"
            raise MapiError(f"a state has the fields {wanted}; got {given}")
        tensors = (checked_field(name, fields[name], like) for name, like in example._asdict().items())
        state = checked_state(type(example)(*(tensor.to(self.device) for tensor in tensors)))
        self.validate(state)
        return state

    def example(self) -> State:
        """One start state, which shows the shape and type of each field."""
        if notes(self).example is None:
            with noise.seeded("example"), torch.device("cpu"):
                notes(self).example = self.to("cpu").initial(1)
        return notes(self).example

    def defines(self, method: str) -> bool:
        """Whether this problem overrides an optional method."""
        return hasattr(Problem, method) and getattr(type(self), method) is not getattr(Problem, method)

    @property
    def team_size(self) -> int:
        return len(self.control_counts if self.control_ranges is None else self.control_ranges)

    @property
    def max_controls(self) -> int:
        """The width of the mask. A real control takes one place in it. With `options`, each batch has its own."""
        return int(max(self.control_counts)) if self.control_ranges is None else 1

    def to(self, device: torch.device | str, memory_mb: int | None = None) -> Self:
        """A copy whose tensors live on `device`, and whose work is chunked to fit `memory_mb`.

        That moves the tensors of the object and of its class, also within containers, dataclasses and modules.
        """
        device = torch.empty(0, device=device).device  # this names the GPU, and starts CUDA so that it can be seeded
        copy = altered(self, **moved_attributes(self, device) | {"device": device})
        if memory_mb:
            notes(copy).memory_mb = int(memory_mb)
        return copy


def on_cpu(problem: Problem) -> Problem:
    """`problem` on the CPU, where start states are drawn and experiments are made. Its tables are fetched once."""
    if problem.device.type == "cpu":
        return problem
    if notes(problem).on_cpu is None:
        notes(problem).on_cpu = problem.to("cpu")
    return notes(problem).on_cpu


def working_bytes(problem: Problem) -> int:
    """The memory that one chunk of work may take."""
    memory_mb = notes(problem).memory_mb
    return memory_mb * 2**20 if memory_mb else default_working_bytes(problem.device)


def batch_scale(problem: Problem) -> int:
    """How many times larger than on a CPU, whose caches set the size, a batch should be on the problem's device."""
    return 1 if problem.device.type == "cpu" else max(1, working_bytes(problem) // CPU_WORKING_BYTES)


@runtime_checkable
class ProblemPolicy(Protocol):
    """A policy that knows its problem, as a trained one and a `Rollout` do."""

    problem: Problem


def has_own_base_policy(problem: Problem) -> bool:
    """Without one, the base policy is random."""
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
        """All controls [batch, agents], given those of the first agents."""
        while earlier.shape[1] < self.agents:
            earlier = torch.cat([earlier, self.rule(state, earlier)[:, None]], 1)
        return earlier
