"""Sampling and validating the controls that a problem permits."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from approx_mapi.contract.states import State, batch_size, take
from approx_mapi.errors import MapiError
from approx_mapi.runtime import clock
from approx_mapi.runtime.constants import constant

_SEARCHES = 400
_SIMPLE_KINDS = 4


class ControlRules(Protocol):
    """The part of a `Problem` that defines which controls are permitted."""

    control_ranges: Sequence[tuple[float, float]] | None
    horizon: int | None
    device: torch.device

    @property
    def team_size(self) -> int: ...
    def allowed(self, state: State) -> Tensor: ...
    def feasible(self, state: State, controls: Tensor) -> Tensor: ...
    def terminal(self, state: State) -> Tensor: ...
    def defines(self, method: str) -> bool: ...


def bounds(problem: ControlRules) -> tuple[Tensor, Tensor]:
    """Return the lower and upper bounds [agents] of continuous controls, rounded inward to the default dtype."""
    assert problem.control_ranges is not None
    # NumPy computes the bounds, so that an exported program holds them as constants.
    exact = np.array([(float(low), float(high)) for low, high in problem.control_ranges])
    rounded = exact.astype(np.float64 if torch.get_default_dtype() == torch.float64 else np.float32)
    outside = (rounded < exact[:, :1]) | (rounded > exact[:, 1:])  # float32's 0.1 is more than 0.1
    inside = np.where(outside, np.nextafter(rounded, rounded[:, ::-1]), rounded)
    low, high = constant(tuple(map(tuple, inside.tolist())), torch.get_default_dtype(), problem.device).unbind(1)
    return low, high


def require_choice(problem: ControlRules, state: State) -> None:
    """Raise if an agent has no allowed control in a state that has not ended."""
    if problem.defines("allowed") and not (has_choice := problem.allowed(state).any(2)).all():
        is_over = problem.terminal(state) | (problem.horizon is not None and state.stage >= problem.horizon)
        if len(stuck := (~has_choice & ~is_over[:, None]).nonzero()):
            raise MapiError(
                f"allowed leaves agent {int(stuck[0, 1])} no allowed control: always allow one, such as waiting"
            )


def as_list(problem: ControlRules, controls: Tensor | np.ndarray) -> list[Any]:
    """Return one state's `controls` [agents] as a list. It clamps, as no float32 lies in a range like (0.1, 0.1)."""
    if problem.control_ranges is None:
        return controls.tolist()
    return [
        min(max(control, low), high)
        for control, (low, high) in zip(controls.tolist(), problem.control_ranges, strict=True)
    ]


def random_controls(allowed: Tensor) -> Tensor:
    """Sample indices [...] uniformly from the true entries of a mask [..., controls]."""
    return (torch.rand(allowed.shape, dtype=torch.float32, device=allowed.device) + 2 * allowed).argmax(-1)


def random_joint_controls(problem: ControlRules, state: State) -> Tensor:
    """Sample controls [batch, agents] that respect the mask or the ranges, and satisfy `feasible`.

    Under a tight budget, hardly any uniform draw is feasible. So each retry of a failed row halves the fraction of
    agents that act at random, and gives the others a simple control, such as their first.
    """
    controls = _uniform(problem, state)
    if not problem.defines("feasible"):
        return controls
    rows = (~problem.feasible(state, controls) & ~problem.terminal(state)).nonzero()[:, 0]
    halvings = problem.team_size.bit_length() + 2
    for attempt in range(_SEARCHES * halvings):
        if len(rows) == 0:
            return controls
        clock.tick()
        search, halved = divmod(attempt, halvings)
        pending, fraction = take(state, rows), 0.5**halved if halved < halvings - 1 else 0.0
        drawn, simple = _uniform(problem, pending), _simple_controls(problem, pending, search % _SIMPLE_KINDS)
        controls[rows] = tried = drawn.where(torch.rand(drawn.shape, device=drawn.device) < fraction, simple)
        rows = rows[~problem.feasible(pending, tried)]
    raise MapiError("random search found no feasible control: give the problem a base_policy that keeps to feasible")


def _uniform(problem: ControlRules, state: State) -> Tensor:
    if problem.control_ranges is None:
        return random_controls(problem.allowed(state))
    low, high = bounds(problem)
    return low.lerp(high, torch.rand(batch_size(state), len(low), device=low.device))


def _simple_controls(problem: ControlRules, state: State, kind: int) -> Tensor:
    """Return controls [batch, agents] that constraints tend to admit, in one of four patterns chosen by `kind`.

    Continuous: all nearest zero, all lowest, all highest, or all midway. Discrete: all first, all last, all equal, or
    consecutive. The next allowed control replaces a masked one.
    """
    if problem.control_ranges is not None:
        low, high = bounds(problem)
        return (torch.zeros_like(low).clamp(low, high), low, high, (low + high) / 2)[kind].expand(batch_size(state), -1)
    allowed = problem.allowed(state)
    (batch, agents, size), device = allowed.shape, allowed.device
    shared = torch.randint(size, (batch, 1, 1), device=device) if kind > 1 else size * kind - kind
    wanted = shared + torch.arange(agents, device=device)[:, None] * (kind == 3)
    return ((torch.arange(size, device=device) - wanted) % size + size * ~allowed).argmin(2)


def checked_controls(problem: ControlRules, state: State, given: Any, who: str) -> Tensor:
    """Validate the output `given` of the policy named `who` at `state`, and return it as controls [batch, agents].

    Terminal states are exempt from the mask, the ranges and `feasible`, since nothing is decided there.
    """
    try:
        controls = (given if isinstance(given, Tensor) else torch.from_numpy(np.array(given))).to(problem.device)
    except (TypeError, ValueError):
        raise MapiError(f"{who} must return controls [batch, agents]; got {type(given).__name__}") from None
    if controls.shape != (wanted := (batch_size(state), problem.team_size)):
        raise MapiError(f"{who} must return controls [batch, agents], here {list(wanted)}; got {list(controls.shape)}")
    if problem.control_ranges is None:
        allowed, integers = problem.allowed(state), controls.long()
        inside = integers.clamp(0, allowed.shape[2] - 1)
        legal = (inside == controls) & allowed.gather(2, inside[..., None])[..., 0]
        typed, rule = integers, "the mask"
    else:
        low, high = bounds(problem)
        typed, rule = controls.to(low.dtype), "control_ranges"
        slack = 1e-6 * torch.maximum(low.abs(), high.abs())  # a bound such as 0.1 differs between precisions
        legal = (typed >= low - slack) & (typed <= high + slack)
    if not legal.all() and len(faults := (~legal & ~problem.terminal(state)[:, None]).nonzero()):
        row, agent = faults[0].tolist()
        control = controls[row, agent].item()
        raise MapiError(f"{who} breaks {rule}: agent {agent} takes control {control:g}, which is not allowed there")
    if problem.defines("feasible") and len(faults := (~problem.feasible(state, typed)).nonzero()[:, 0]):
        faults = faults[~problem.terminal(take(state, faults))]
        if len(faults):
            raise MapiError(f"{who} breaks the constraint: feasible refuses its controls {typed[faults[0]].tolist()}")
    return typed
