"""The adapter for problems written in batched NumPy. Their methods get arrays that share the tensors' memory."""

from collections.abc import Callable, Iterable, Mapping
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from approx_mapi.contract.adapter import Adapter, Traits
from approx_mapi.contract.problem import Enumeration, Policy, Problem
from approx_mapi.contract.reader import Reader
from approx_mapi.contract.states import State, as_tensor
from approx_mapi.contract.things import Things
from approx_mapi.runtime import generators

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _mapped(function: Callable[[Any], Any], tree: Any) -> Any:
    """Apply `function` to the leaves of nested tuples, mappings and `Things`."""
    if isinstance(tree, tuple):
        parts = [_mapped(function, part) for part in tree]
        return type(tree)(*parts) if hasattr(tree, "_fields") else tuple(parts)
    if isinstance(tree, Things):
        things = Things(function(tree.at), function(tree.present), tree.agents)
        things.attributes, things.is_grid = _mapped(function, tree.attributes), tree.is_grid
        return things
    return (
        {name: _mapped(function, node) for name, node in tree.items()} if isinstance(tree, Mapping) else function(tree)
    )


def _arrays(tree: Any) -> Any:
    return _mapped(lambda leaf: leaf.detach().cpu().numpy() if isinstance(leaf, Tensor) else leaf, tree)


def _copied_output(values: Any, arguments: tuple[Any, ...]) -> Any:
    """Copy an array that a method returned, as the method might reuse it, unless it shares memory with `arguments`."""
    given = [field for argument in arguments for field in (argument if isinstance(argument, tuple) else [argument])]
    may_be_reused = isinstance(values, np.ndarray) and not any(np.may_share_memory(values, field) for field in given)
    return values.copy() if may_be_reused else values


class _Defaults(Problem):
    """NumPy versions of the default methods, which a NumPy problem reaches through `super()` or `self`."""

    def terminal(self, state: State) -> Any:
        return np.zeros(len(state[0]), bool)

    def terminal_cost(self, state: State) -> Any:
        return np.zeros(len(state[0]))

    def allowed(self, state: State) -> Any:
        return _arrays(super().allowed(state)).copy()

    def feasible(self, state: State, controls: Tensor) -> Any:
        return np.ones(len(state[0]), bool)

    def features(self, state: State) -> Any:
        return np.concatenate([field.reshape(len(field), -1) for field in state], 1, dtype=np.float32)


@cache
def _with_defaults(kind: type) -> type:
    return type(kind.__name__, (kind, _Defaults), {"__module__": kind.__module__})


class OnArrays(Adapter):
    """Calls the methods that `given` defines with arrays, and uses the defaults of `Problem` for the others."""

    def __init__(self, given: Problem, attributes: Mapping[str, Any]) -> None:
        self.given: Any = given
        self.nominal_noise = given.nominal_noise
        vars(self).update(attributes)
        twin: Any = object.__new__(_with_defaults(type(given)))
        object.__setattr__(twin, "__dict__", vars(given))
        self._twin = (twin,)  # in a tuple, so that `to` leaves it on the CPU

    def initial(self, batch: int) -> State:
        return _mapped(lambda field: as_tensor(_copied_output(field, ())), self._seeded(self._twin[0].initial, batch))

    def step(self, state: State, controls: Tensor, noise: Tensor) -> tuple[State, Tensor]:
        return self._call("step", state, controls, noise)

    def terminal(self, state: State) -> Tensor:
        return self._call("terminal", state)

    def terminal_cost(self, state: State) -> Tensor:
        return self._call("terminal_cost", state)

    def allowed(self, state: State) -> Tensor:
        return self._call("allowed", state)

    def feasible(self, state: State, controls: Tensor) -> Tensor:
        return self._call("feasible", state, controls)

    def base_policy(self, state: State) -> Tensor:
        return (
            self._decide(self._twin[0].base_policy, state)
            if self.defines("base_policy")
            else super().base_policy(state)
        )

    def base_control(self, state: State, earlier: Tensor) -> Tensor:
        return self._decide(self._twin[0].base_control, state, earlier)

    def things(self, state: State) -> Mapping[str, Things]:
        return self._call("things", state)

    def features(self, state: State) -> Any:
        return _mapped(_as_float32, self._call("features", state))

    def value_features(self, state: State) -> Any:
        return _mapped(_as_float32, self._call("value_features", state))

    def agent_order(self, state: State) -> Tensor:
        return self._call("agent_order", state)

    def enumeration(self) -> Enumeration:
        return self._call("enumeration")

    def state_count(self) -> float | None:
        return self.given.state_count()

    def draw(self, state: State, axes: "Axes") -> None:
        self.given.draw(_arrays(state), axes)

    def validate(self, state: State) -> None:
        self._call("validate", state)

    def defines(self, method: str) -> bool:
        return self.given.defines(method)

    @property
    def _traits(self) -> Traits:
        return Traits("np", runs_on_gpu=False)

    def _reader(self) -> Reader:
        return _ArrayReader(self)

    def _users(self) -> Any:
        return self.given

    def _as_policy(self, policy: Callable[[Any], Any]) -> Policy:
        return self.base_policy if policy == self.given.base_policy else partial(self._decide, policy)

    def _call(self, name: str, *arguments: Any) -> Any:
        if not self.defines(name):
            return getattr(Problem, name)(self, *arguments)
        arrays = _arrays(arguments)
        return _mapped(
            lambda output: self._tensor(_copied_output(output, arrays)), getattr(self._twin[0], name)(*arrays)
        )

    def _decide(self, policy: Callable[..., Any], *arguments: Any) -> Tensor:
        """Call `policy` on arrays and return its controls as a tensor. It is seeded, since it may be random."""
        controls = self._tensor(_copied_output(self._seeded(policy, *_arrays(arguments)), ()))
        if not isinstance(controls, Tensor):
            return controls
        return _as_float32(controls) if controls.is_floating_point() else controls.long()

    def _seeded(self, method: Callable[..., Any], *arguments: Any) -> Any:
        """Call `method` with `np.random` and `random` seeded from torch, which the engine seeds."""
        seeds = torch.randint(2**62, (1,), device="cpu").numpy()
        with generators.borrowed():
            next(generators.seeding(seeds, ("random", "numpy")))
            return method(*arguments)

    def _tensor(self, values: Any) -> Any:
        tensor = as_tensor(values)
        return tensor.to(self.device) if isinstance(tensor, Tensor) else tensor


class _ArrayReader(Reader):
    def at_end(self, state: State) -> Iterable[Any]:
        return map(_arrays, super().at_end(state))


def _as_float32(values: Any) -> Any:
    """Cast a float64 tensor to float32: NumPy defaults to double precision, but the networks use single."""
    return values.float() if isinstance(values, Tensor) and values.dtype == torch.float64 else values
