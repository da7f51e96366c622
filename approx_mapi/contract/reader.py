"""How the engine reads a problem's states: for its features, from the user's own code, and from files."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal

import torch
from torch import Tensor

from approx_mapi.contract.problem import Policy, Problem
from approx_mapi.contract.states import State, batch_size, fields_of
from approx_mapi.contract.things import Leaf, Things
from approx_mapi.errors import MapiError


class Reader:
    """This one reads a NamedTuple of tensors. Adapters have their own."""

    outputs = 0
    """How many slots the problem's `Views` name, if there are more than controls."""
    remembers = False
    """Whether its states hold a memory of their episode."""
    has_time_limits = False
    """Whether `truncated` may ever hold."""
    shows_at_end: Literal["state", "info"] | None = "state"
    """What `at_end` gives, if anything."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def leaves(self, state: State) -> Mapping[str, Tensor]:
        """The numbers [batch, ...] from which the engine works out the things. The stage of a horizon is not one."""
        return {name: it for name, it in state._asdict().items() if name != "stage" or self.problem.horizon is None}

    def read_ahead(self, state: State) -> bool:
        """Keep with `state` what the networks and the sweep will ask of it. Returns whether all could be kept."""
        return True

    def options(self, state: State) -> Things | None:
        """What the controls pick from, if they do: a row for each control and agent, in that order."""
        return None

    def leaf_types(self) -> Mapping[str, Leaf]:
        return {name: Leaf(f"state.{name}") for name in self.leaves(self.problem.example())}

    def with_leaves(self, state: State, leaves: Mapping[str, Tensor]) -> State | None:
        """`state` with other `leaves`, for an experiment. None if they cannot be written back."""
        return state._replace(**leaves)

    def truncated(self, state: State) -> Tensor:
        """Which states [batch] have ended only because time ran out, which the networks cannot see."""
        return torch.zeros(batch_size(state), dtype=torch.bool, device=self.problem.device)

    def at_end(self, state: State) -> Iterable[Any]:
        """What the user's statistics see of each episode that has stopped at `state`: here, its own fields."""
        return (type(state)(*fields) for fields in zip(*(field.cpu() for field in state), strict=True))

    def unseen(self) -> Mapping[str, str]:
        """The parts of a state that give no leaves, with the reasons."""
        return {}

    def description(self) -> list[str]:
        """What `check` says of a problem with features of its own."""
        return ["The networks see the problem's own features."]

    def batch_of_one(self, state: Any, stage: int | None = None) -> State:
        """From one state as the user's own code holds it: here, its fields without the batch axis."""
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
        """Any short cut from one state and its stage to a trained policy's controls [agents]. It may answer None."""
        return None

    def action(self, policy: Policy, observation: Any, info: Any) -> Any:
        """The environment's own action that `policy` takes on what the environment has returned."""
        raise MapiError("action is for a policy that was trained on an Environment; this one has decide")

    def begin(self, env: Any) -> None:
        """From now on, `action` and `continued` follow a new episode of the user's own loop, perhaps in `env`."""

    def with_memory(self) -> Problem | None:
        """The problem with states that remember, if its adapter has a way of its own to make them."""
        return None

    def continued(self, state: State, last: tuple[State, Tensor] | None) -> State:
        """`state` from the user's own loop, as the one that followed the `last` state and its controls."""
        return state

    @property
    def is_restorable(self) -> bool:
        """Whether `restored` can make states from their tensors."""
        return all(isinstance(field, Tensor) for field in self.problem.example())

    def restored(self, fields: Mapping[str, Tensor]) -> State | None:
        """The states whose tensors a file has kept, if those are all that it takes."""
        record = type(self.problem.example())
        is_whole = fields.keys() == set(record._fields)
        return record(*(fields[name].to(self.problem.device) for name in record._fields)) if is_whole else None

    @property
    def schema(self) -> Any:
        """Plain data that an adapter has found out about its states, and that a checkpoint must keep."""
        return None

    def with_schema(self, schema: Any) -> Problem:
        """The problem, reading its states as the one did that gave `schema`. That is None in format 1."""
        return self.problem

    def surveyed(self, states: State, following: State) -> Problem:
        """The problem, with a schema that has learned from some sampled stages."""
        return self.problem
