"""Copying a problem's tensors to another device, however they are nested."""

import copy
import dataclasses
from collections.abc import Callable
from functools import wraps
from types import MemberDescriptorType, SimpleNamespace
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, nn

from approx_mapi.contract.simulator import Simulator
from approx_mapi.contract.states import State, as_tensors, map_fields
from approx_mapi.runtime.copies import altered

Owner = TypeVar("Owner")


class Tables:
    """A base class for objects whose tensors move to a device together with their problem."""

    def to(self, device: torch.device | str) -> Self:
        return altered(self, **moved_attributes(self, device))


def state_on(state: State, device: torch.device) -> State:
    return map_fields(lambda field: field.to(device), state)


def from_any_device(method: Callable[[Owner, State], Tensor]) -> Callable[[Owner, State], Tensor]:
    """Decorate a policy's method to accept states on any device, and to return its result on that device."""

    @wraps(method)
    def call(policy: Any, state: State) -> Tensor:
        state = as_tensors(state)
        if (input_device := state[0].device) == policy.problem.device:
            return method(policy, state)
        return method(policy, state_on(state, policy.problem.device)).to(input_device)

    return call


def moved_attributes(holder: object, device: torch.device | str, within: tuple[int, ...] = ()) -> dict[str, Any]:
    """Return copies on `device` of the instance and class attributes of `holder` that hold tensors elsewhere."""
    held = {
        name: member
        for kind in reversed(type(holder).__mro__)
        for name, member in vars(kind).items()
        if name[:2] != "__"
    }
    held |= {
        name: getattr(holder, name, None) for name, member in held.items() if isinstance(member, MemberDescriptorType)
    }
    held |= getattr(holder, "__dict__", {})
    return {name: new for name, old in held.items() if (new := moved(old, device, (*within, id(holder)))) is not old}


def moved(value: Any, device: torch.device | str, within: tuple[int, ...] = ()) -> Any:
    """Return `value` with its nested tensors on `device`, copying only the parts that have tensors to move.

    `within` holds the ids of the enclosing objects, to stop at reference cycles.
    """
    if isinstance(value, int | float | str | type) or id(value) in within:
        return value
    if isinstance(value, Tensor | Tables):
        return value.to(device)
    if isinstance(value, Simulator):  # a simulator stays on the CPU
        return value
    within = (*within, id(value))
    if isinstance(value, nn.Module):
        elsewhere = any(tensor.to(device) is not tensor for tensor in (*value.parameters(), *value.buffers()))
        return copy.deepcopy(value).to(device) if elsewhere else value  # `Module.to` works in place
    if isinstance(value, list | tuple | dict):
        items = value.items() if isinstance(value, dict) else enumerate(value)
        if not (changes := {key: new for key, old in items if (new := moved(old, device, within)) is not old}):
            return value
        changed: Any = list(value) if isinstance(value, tuple) else copy.copy(value)
        for key, new in changes.items():
            changed[key] = new
        return getattr(value, "_make", tuple)(changed) if isinstance(value, tuple) else changed
    if dataclasses.is_dataclass(value) or isinstance(value, SimpleNamespace):
        attributes = moved_attributes(value, device, within)
        return altered(value, **attributes) if attributes else value
    return value
