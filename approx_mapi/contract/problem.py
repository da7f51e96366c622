"""The problem contract: a team's control problem as batched pure functions."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self, runtime_checkable

import torch
from torch import Tensor

from approx_mapi.contract.controls import random_joint_controls
from approx_mapi.contract.devices import Tables, moved_attributes
from approx_mapi.contract.states import State, batch_size, checked_field, checked_state, fields_of
from approx_mapi.contract.things import Leaf, Things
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
    _library = "torch"
    """What the user's own methods work on: `torch`, `np`, `jax`, or `python` for one state at a time."""
    _plays_once = False
    """Whether a state is a live simulator, which cannot branch: it is stepped once, and few run side by side."""
    _is_environment = False
    """Whether it is an `Environment`, whose episodes end in their own time."""
    _workers: int | None = None
    """The processes that a simulator asks for."""
    _network_outputs = 0
    """How many slots its `Views` name, if there are more than controls."""
    _episode_limit: int | None = None
    """The stage at which an environment is known to truncate its episodes."""

    @abstractmethod
    def initial(self, batch: int) -> State:
        """Start states, on the CPU. Draw them with torch's random functions: the engine seeds those."""

    @abstractmethod
    def step(self, state: State, controls: Tensor, noise: Tensor) -> tuple[State, Tensor]:
        """Next states and costs [batch], from controls [batch, agents] and noise [batch, noise_size].

        The noise is uniform on [0, 1), and is the only randomness that `step` may use.
        """

    def terminal(self, state: State) -> Tensor:
        """Which states [batch] have ended. They must stay ended, at no cost."""
        return torch.zeros(batch_size(state), dtype=torch.bool, device=self.device)

    def terminal_cost(self, state: State) -> Tensor:
        """The cost [batch] of being in `state` at the horizon."""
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

    def _batch_of_one(self, state: Any, stage: int | None = None) -> State:
        """From one state as the user's own code holds it: here, its fields without the batch axis."""
        names, fields = self.example()._fields, fields_of(state)
        if fields is None and all(hasattr(state, name) for name in names if name != "stage"):
            fields = {name: getattr(state, name) for name in names if hasattr(state, name)}
        elif fields is None and len(names) == 1:
            fields = {names[0]: state}
        elif fields is None:
            raise MapiError(f"expected one state with the fields {', '.join(names)}; got {type(state).__name__}")
        fields = dict(fields) | ({"stage": stage} if stage is not None and "stage" in names else {})
        return self.state_from(**{name: it[None] if isinstance(it, Tensor) else [it] for name, it in fields.items()})

    def _as_policy(self, policy: Callable[[Any], Any]) -> Policy:
        """A policy that is written as the user's own methods are, as one on this problem's batches."""
        return policy

    def _users(self) -> Any:
        """The object that the user wrote, of which this may be an adapter."""
        return self

    def _leaves(self, state: State) -> Mapping[str, Tensor]:
        """The numbers [batch, ...] from which the engine works out the things. The stage of a horizon is not one."""
        return {name: it for name, it in state._asdict().items() if name != "stage" or self.horizon is None}

    def _leaf_types(self) -> Mapping[str, Leaf]:
        return {name: Leaf(f"state.{name}") for name in self._leaves(self.example())}

    def _with_leaves(self, state: State, leaves: Mapping[str, Tensor]) -> State | None:
        """`state` with other `leaves`, for an experiment. None if they cannot be written back."""
        return state._replace(**leaves)

    def _unseen(self) -> Mapping[str, str]:
        """The parts of a state that give no leaves, with the reasons."""
        return {}

    def _restored(self, fields: Mapping[str, Tensor]) -> State | None:
        """The states whose tensors a file has kept, if those are all that it takes."""
        record = type(self.example())
        is_whole = fields.keys() == set(record._fields)
        return record(*(fields[name].to(self.device) for name in record._fields)) if is_whole else None

    def _is_restorable(self) -> bool:
        """Whether `_restored` can make states from their tensors."""
        return all(isinstance(it, Tensor) for it in self.example())

    def _for_branching(self) -> "Problem":
        """This problem with states that may be stepped many times, or a MapiError that says why there are none."""
        return self

    def _without_copies(self, is_timed: bool) -> tuple["Problem", str | None]:
        """This problem in the form for learned Q-factors, and what speaks against branching, if anything does."""
        return self, None

    def _for_playing(self) -> "Problem":
        """This problem in the form that plays whole episodes best."""
        return self

    def _is_truncated(self, state: State) -> Tensor:
        """Which states [batch] have ended only because time ran out, which the networks cannot see."""
        return torch.zeros(batch_size(state), dtype=torch.bool, device=self.device)

    def _is_cut_off(self) -> bool:
        """Whether the horizon only cuts off a task that goes on."""
        return False

    def _description(self) -> list[str]:
        """What `check` says of a problem with features of its own."""
        return ["The networks see the problem's own features."]

    def _compare_with_plain_loop(self, seconds: float) -> None:
        """Where the engine carries the user's states, hold its episodes against a plain loop for about `seconds`."""
        return

    def _state_schema(self) -> Any:
        """Plain data that an adapter has found out about its states, and that a checkpoint must keep."""
        return None

    def _surveyed(self, states: State, following: State) -> "Problem":
        """This problem, with a state schema that has learned from some sampled stages."""
        return self

    def _with_state_schema(self, state_schema: Any) -> "Problem":
        """This problem, reading its states as the one did that gave `state_schema`. That is None in format 1."""
        return self

    def defines(self, method: str) -> bool:
        """Whether this problem overrides an optional method."""
        return getattr(type(self), method) is not getattr(Problem, method)

    @property
    def _runs_on_gpu(self) -> bool:
        """Whether the user's own methods can."""
        return self._library == "torch"

    @property
    def team_size(self) -> int:
        return len(self.control_counts if self.control_ranges is None else self.control_ranges)

    @property
    def max_controls(self) -> int:
        """The width of the mask. A real control takes one place in it."""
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
