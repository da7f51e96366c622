"""`Reader`, which extracts numbers from states, and builds states from the user's values and from files."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal

import torch
from torch import Tensor

from approx_mapi.contract.problem import Policy, Problem
from approx_mapi.contract.states import State, batch_size, fields_of
from approx_mapi.contract.things import Leaf, Things
from approx_mapi.errors import MapiError


class Reader:
    """The reader for states that are NamedTuples of tensors. Adapters subclass it."""

    outputs = 0
    """The number of slots that the problem's `Views` index, if that exceeds the number of controls."""
    remembers = False
    """Whether the states include a memory of their episode."""
    has_time_limits = False
    """Whether `truncated` can ever be true."""
    shows_at_end: Literal["state", "info"] | None = "state"
    """What `at_end` returns, if anything."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def leaves(self, state: State) -> Mapping[str, Tensor]:
        """Return the named columns [batch, ...] from which things are inferred, without a finite horizon's `stage`."""
        return {
            name: field for name, field in state._asdict().items() if name != "stage" or self.problem.horizon is None
        }

    def read_ahead(self, state: State) -> bool:
        """Cache in `state` what the networks and the sweep will need. Return whether all of it could be cached."""
        return True

    def options(self, state: State) -> Things | None:
        """Return the options that the controls pick from, or None. The rows are ordered by control, then by agent."""
        return None

    def leaf_types(self) -> Mapping[str, Leaf]:
        return {name: Leaf(f"state.{name}") for name in self.leaves(self.problem.example())}

    def with_leaves(self, state: State, leaves: Mapping[str, Tensor]) -> State | None:
        """Return `state` with its `leaves` replaced, to probe the problem, or None if they cannot be written back."""
        return state._replace(**leaves)

    def truncated(self, state: State) -> Tensor:
        """Return which states [batch] ended only because of a time limit that the networks cannot see."""
        return torch.zeros(batch_size(state), dtype=torch.bool, device=self.problem.device)

    def at_end(self, state: State) -> Iterable[Any]:
        """Return what the user's statistics get for each episode that stopped at `state`: here, its unbatched state."""
        return (type(state)(*fields) for fields in zip(*(field.cpu() for field in state), strict=True))

    def unseen(self) -> Mapping[str, str]:
        """Return the parts of a state that yield no leaves, each with the reason."""
        return {}

    def description(self) -> list[str]:
        """Return the lines that `check` prints for a problem that defines its own features."""
        return ["The networks see the problem's own features."]

    def batch_of_one(self, state: Any, stage: int | None = None) -> State:
        """Make a batch from one state in the user's own form: here, the fields without the batch axis."""
        names, fields = self.problem.example()._fields, fields_of(state)
        if fields is None and all(hasattr(state, name) for name in names if name != "stage"):
            fields = {name: getattr(state, name) for name in names if hasattr(state, name)}
        elif fields is None and len(names) == 1:
            fields = {names[0]: state}
        elif fields is None:
            raise MapiError(f"expected one state with the fields {', '.join(names)}; got {type(state).__name__}")
        fields = dict(fields) | ({"stage": stage} if stage is not None and "stage" in names else {})
        batched = {name: field[None] if isinstance(field, Tensor) else [field] for name, field in fields.items()}
        return self.problem.state_from(**batched)

    def decider(self, policy: Any) -> Callable[[Any, int | None], Any] | None:
        """Return a fast path from one state and its stage to a trained policy's controls [agents], if there is one.

        The fast path returns None for a state that it cannot handle.
        """
        return None

    def action(self, policy: Policy, observation: Any, info: Any) -> Any:
        """Return the action of `policy`, in the environment's own format, for an observation and its info."""
        raise MapiError("action is for a policy that was trained on an Environment; this one has decide")

    def begin(self, env: Any) -> None:
        """Start a new episode of the user's own loop, optionally in `env`, for `action` and `continued` to track."""

    def with_memory(self) -> Problem | None:
        """Return the problem with memory added to its states, or None if the adapter has no memory of its own."""
        return None

    def continued(self, state: State, last: tuple[State, Tensor] | None) -> State:
        """Return `state` of the user's own loop, with the history carried over from the `last` state and controls."""
        return state

    @property
    def is_restorable(self) -> bool:
        """Whether `restored` can rebuild states from their tensors."""
        return all(isinstance(field, Tensor) for field in self.problem.example())

    def restored(self, fields: Mapping[str, Tensor]) -> State | None:
        """Rebuild states from the tensors that were saved in a file, or return None if those are not enough."""
        record = type(self.problem.example())
        is_complete = fields.keys() == set(record._fields)
        return record(*(fields[name].to(self.problem.device) for name in record._fields)) if is_complete else None

    @property
    def schema(self) -> Any:
        """Plain data that describes the structure of the adapter's states, and that a checkpoint must store."""
        return None

    def with_schema(self, schema: Any) -> Problem:
        """Return the problem set up to read its states by a stored `schema`, which is None in checkpoint format 1."""
        return self.problem

    def surveyed(self, states: State, following: State) -> Problem:
        """Return the problem with its schema updated from a sample of transitions."""
        return self.problem
