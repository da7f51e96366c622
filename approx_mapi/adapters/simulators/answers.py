"""Copies and validates the values that a simulator's methods return."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from approx_mapi.contract.simulator import Simulator
from approx_mapi.errors import MapiError
from approx_mapi.leaves.values import Fields, sort_of


def kept(answer: Any) -> Any:
    """Return `answer` with its lists and arrays copied, because a method may reuse them for the next state."""
    if type(answer) is list or type(answer) is tuple:
        return type(answer)(map(kept, answer)) if answer and type(answer[-1]) not in (int, bool, float) else answer[:]
    return np.asarray(answer).copy() if hasattr(answer, "__array__") and sort_of(answer) == "list" else answer


Cost = float | np.ndarray
"""The team's cost, or an array with a cost for each agent."""


def state_and_cost(result: Any, simulator: Simulator) -> tuple[Any, float]:
    """Validate the result of `step`, and return the next state and the team's total cost."""
    state, cost = state_and_costs(result, simulator)
    return state, cost if type(cost) is float else float(np.sum(cost))


def state_and_costs(result: Any, simulator: Simulator) -> tuple[Any, Cost]:
    """Validate the result of `step`, and return the next state and the cost, per agent if `step` gave it so."""
    try:
        state, cost = result if isinstance(result, tuple | list) else ()
        return state, cost if type(cost) is float else _checked_cost(cost, simulator)
    except (TypeError, ValueError, RuntimeError):
        pass
    kinds = ", ".join(type(part).__name__ for part in (result if isinstance(result, tuple) else [result]))
    raise MapiError(
        f"step must return (next state, cost), where the cost is one number or one for each agent; got ({kinds})"
    )


def _checked_cost(cost: Any, simulator: Simulator) -> Cost:
    if isinstance(cost, str | bytes):
        raise TypeError
    if not isinstance(cost, list | tuple) and getattr(cost, "ndim", 0) == 0:
        return float(cost)
    costs = np.asarray(cost)
    agents = len(simulator.control_counts if simulator.control_ranges is None else simulator.control_ranges)
    if costs.dtype.kind not in "biuf" or not (costs.size == 1 or costs.shape == (agents,)):
        raise ValueError
    return float(costs.sum()) if costs.size == 1 else costs.astype(float)


def cost_rows(costs: Sequence[Cost]) -> np.ndarray:
    """Stack `costs` as [rows], or as [rows, agents] if any is per agent. Team costs are then split equally."""
    agents = next((len(cost) for cost in costs if isinstance(cost, np.ndarray)), 0)
    if agents:
        costs = [cost if isinstance(cost, np.ndarray) else np.full(agents, cost / agents) for cost in costs]
    return np.array(costs, np.float32)


def within_ranges(simulator: Simulator, controls: np.ndarray) -> np.ndarray:
    """Clip continuous `controls` [rows, agents] in float64. In float32, a bound such as 0.1 falls outside its range."""
    ranges = simulator.control_ranges
    return controls if ranges is None else controls.astype(float).clip(*np.array(ranges, float).T)


def idle(simulator: Simulator, name: str) -> Any:
    """Return the default answer of the method `name`, for terminal states, which that method need not handle."""
    if name in ("base_control", "agent_order"):
        controls: Any = Simulator.base_policy(simulator, None)
        return controls[0] if name == "base_control" else list(range(len(controls)))
    return True if name == "feasible" else getattr(Simulator, name)(simulator, None)


def as_array(simulator: Simulator, name: str, answers: list[Any], who: str) -> np.ndarray:
    """Stack the per-state `answers` of the method `name`, in the shape and dtype of the batched method."""
    counts = simulator.control_counts if simulator.control_ranges is None else [1] * len(simulator.control_ranges)
    agents, width = len(counts), int(max(counts))
    control = np.int64 if simulator.control_ranges is None else np.float32
    shape, dtype, meaning = {
        "allowed": ((agents, width), bool, f"for each of the {agents} agents a list with a flag for each control"),
        "base_policy": ((agents,), control, f"a list with a control for each of the {agents} agents"),
        "base_control": ((), control, "one control"),
        "agent_order": ((agents,), np.int64, f"a list of the {agents} agents"),
        "feasible": ((), bool, "True or False"),
        "terminal_cost": ((), np.float32, "one number, or one for each agent"),
        "features": (None, np.float32, "numbers of the same shape for each state"),
    }[name]
    try:
        if name == "allowed" and len(set(counts)) > 1:
            answers = [
                [[*row, *[False] * (width - count)] if len(row) == count else row for row, count in zip(mask, counts)]  # noqa: B905
                for mask in answers
            ]
        if name == "terminal_cost":
            return cost_rows([_checked_cost(answer, simulator) for answer in answers])
        if agents == 1 and shape:  # a single agent's answer need not be wrapped in a list
            answers = [answer if np.ndim(answer) == len(shape) else [answer] for answer in answers]
        array = np.array(answers, np.float64)
        if shape in (None, array.shape[1:]) and (dtype is np.float32 or _are_integers(array)):
            return array.astype(dtype)
    except (TypeError, ValueError):
        pass
    raise MapiError(f"{who} must return {meaning}; got {answers[0]!r:.80}")


def _are_integers(numbers: np.ndarray) -> bool:
    return bool((np.isfinite(numbers) & (numbers == numbers.round())).all())


def things_as_rows(things: Any, kinds: Collection[str]) -> Fields:
    """Convert one state's `Things` to a list of dicts for each kind. Team values and grids give a single dict."""
    if not isinstance(things, Mapping) or not all(hasattr(group, "attributes") for group in things.values()):
        raise MapiError("things must return a dict with a Things for each kind")
    rows = Fields({kind: [] for kind in kinds})
    for kind, group in things.items():
        given = {"at": group.at, "present": group.present, **group.attributes}
        given = {name: kept(value) for name, value in given.items() if value is not None or name in group.attributes}
        try:
            columns = [[value] for value in given.values()] if role_of(group) in ("team", "grid") else given.values()
            rows[kind] = [Fields(zip(given, row, strict=True)) for row in zip(*columns, strict=True)]
        except (TypeError, ValueError):
            raise MapiError(f"things ({kind}): {', '.join(given)} must each hold one entry for each thing") from None
    return rows


def role_of(things: Any) -> str:
    """Return what a `Things` holds: the `agents`, `others`, fields over a `grid`, or values of the whole `team`."""
    if things.agents or things.is_grid:
        return "agents" if things.agents else "grid"
    are_single = all(sort_of(value) not in ("list", "mapping") for value in things.attributes.values())
    return "team" if things.attributes and things.at is None and are_single else "others"
