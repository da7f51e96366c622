"""Quick checks of a problem's attributes and of the shapes in one stage. `approx_mapi.check` is the thorough one."""

import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from approx_mapi.contract.adapter import stepper_of, traits_of
from approx_mapi.contract.controls import checked_controls
from approx_mapi.contract.devices import state_on
from approx_mapi.contract.problem import Policy, Problem, on_cpu
from approx_mapi.contract.stages import step_inputs
from approx_mapi.contract.states import Opaque, leaves, take
from approx_mapi.errors import MapiError, blaming
from approx_mapi.runtime import noise


@torch.no_grad()
def check_briefly(problem: Problem, policy: Policy | None = None) -> None:
    """Reject a problem whose shapes would broadcast into a wrong answer. `policy` replaces the base policy."""
    check_attributes(problem)
    batch = next(size for size in (3, 5, 7) if size not in (problem.team_size, problem.max_controls))
    if not traits_of(problem).can_branch:
        # An environment's adapter sets the shapes itself, and each extra world would waste an episode.
        is_adapted = traits_of(problem).keeps_time and policy is None and not stepper_of(problem).is_one_batch
        batch = 1 if is_adapted else min(batch, stepper_of(problem).at_once)
    with noise.seeded("check"):
        with blaming("initial"), torch.device("cpu"):
            state = on_cpu(problem).initial(batch)
        if not hasattr(state, "_fields") or not state:
            raise MapiError(f"initial must return a NamedTuple of tensors; got {type(state).__name__}")
        for name, field in state._asdict().items():
            expect(f"initial (field {name})", field, (batch, *getattr(field, "shape", ())[1:]))
        if problem.horizon is not None and "stage" not in state._fields:
            raise MapiError("a problem with a horizon needs a state field 'stage' [batch] that step counts up from 0")
        state = state_on(state, problem.device)

        def call(method: str, *arguments: Any) -> Any:
            with blaming(method):
                return getattr(problem, method)(*arguments)

        expect("terminal", call("terminal", state), (batch,), torch.bool)
        expect("allowed", allowed := call("allowed", state), mask_shape(problem, batch, allowed), torch.bool)
        idle = torch.zeros(batch, problem.team_size, device=problem.device)
        expect(
            "feasible", call("feasible", state, idle if _is_continuous(problem) else idle.long()), (batch,), torch.bool
        )
        who = "base_policy" if policy is None else "the policy"
        with blaming(who):
            controls = checked_controls(problem, state, (policy or problem.base_policy)(state), who)
        draws = torch.rand(batch, int(problem.noise_size), device=problem.device)
        result = call("step", state, *step_inputs(controls, draws))
        if (
            not isinstance(result, tuple | list)
            or len(result) != 2
            or getattr(result[0], "_fields", 0) != state._fields
        ):
            raise MapiError(f"step must return (next state, cost), where the state is a {type(state).__name__}")
        for name, old, new in zip(state._fields, state, result[0], strict=True):
            expect(f"step (field {name})", new, old.shape)
        expect("step (the cost)", result[1], cost_shape(problem, batch, result[1]))
        if not traits_of(problem).can_branch:
            return
        require_fresh(
            "step",
            result,
            lambda: call(
                "step",
                take(state, torch.arange(batch, device=problem.device).flip(0)),
                *step_inputs(controls.flip(0), draws.flip(0)),
            ),
        )
        if problem.horizon is not None:
            expect("step (field stage)", result[0].stage, (batch,))
            expect("terminal_cost", final := call("terminal_cost", result[0]), cost_shape(problem, batch, final))


def mask_shape(problem: Problem, batch: int, given: Any) -> tuple[int, ...]:
    """Return the shape that the mask `given` should have."""
    return batch, problem.team_size, given.shape[2] if problem.defines("options") else problem.max_controls


def cost_shape(problem: Problem, batch: int, given: Any) -> tuple[int, ...]:
    """Return the shape that the costs `given` should have: [batch] for the team, or [batch, agents]."""
    per_agent = (batch, problem.team_size)
    return per_agent if getattr(given, "shape", None) == per_agent else (batch,)


def require_fresh(method: str, result: Any, call_again: Callable[[], Any]) -> None:
    """Reject a method that reuses its output tensors, so that `call_again` overwrites the earlier `result`."""
    tensors = [leaf for leaf in leaves(result) if isinstance(leaf, Tensor)]
    before = [tensor.clone() for tensor in tensors]
    call_again()
    if not all(torch.allclose(*pair, 0, 0, equal_nan=True) for pair in zip(tensors, before, strict=True)):
        raise MapiError(f"{method} fills the same tensor at each call, and so changes its earlier results: clone it")


def check_attributes(problem: Problem) -> None:
    if _is_continuous(problem):
        if not _is_list_of(
            problem.control_ranges, lambda bounds: len(bounds) == 2 and -math.inf < bounds[0] <= bounds[1] < math.inf
        ):
            raise MapiError(
                f"control_ranges must list a finite (low, high) for each agent; got {problem.control_ranges!r}"
            )
    elif not _is_list_of(counts := getattr(problem, "control_counts", None), lambda count: _is_integer(count, 1)):
        raise MapiError(f"control_counts must list a positive int for each agent, such as (3, 3); got {counts!r}")
    if not _is_integer(problem.noise_size, 0):
        raise MapiError(f"noise_size must be the count of uniform numbers that step needs; got {problem.noise_size!r}")
    if not isinstance(problem.discount, Real) or not 0 < float(problem.discount) <= 1:
        raise MapiError(f"discount must be in (0, 1]; got {problem.discount!r}")
    if problem.horizon is not None and not _is_integer(problem.horizon, 1):
        raise MapiError(f"horizon must be None or a positive int; got {problem.horizon!r}")
    if problem.average and problem.horizon is not None:
        raise MapiError("average is the long-run cost of a stage, so it cannot go with a horizon: drop one of them")


def expect(what: str, value: Any, shape: tuple[int, ...], dtype: torch.dtype | None = None) -> None:
    if isinstance(value, Opaque):  # an adapter's own field
        return
    if not isinstance(value, Tensor):
        raise MapiError(f"{what} must be a tensor; got {type(value).__name__}")
    if value.shape != shape:
        raise MapiError(f"{what} has shape {list(value.shape)}; for a batch of {shape[0]} it must be {list(shape)}")
    if dtype not in (None, value.dtype):
        raise MapiError(f"{what} has dtype {value.dtype}; convert it to {dtype}")


def _is_continuous(problem: Problem) -> bool:
    return problem.control_ranges is not None


def _is_integer(value: Any, minimum: int) -> bool:
    value = value.item() if isinstance(value, Tensor) and value.dim() == 0 else value
    return isinstance(value, Integral) and int(value) >= minimum


def _is_list_of(values: Any, is_valid: Any) -> bool:
    try:
        return len(values) > 0 and all(map(is_valid, values))
    except (TypeError, ValueError):
        return False
