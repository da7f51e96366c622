"""The exact costs of a problem, if it fits in memory."""

import math
from decimal import Decimal
from typing import Any

import torch

from approx_mapi.adapters.conversion import as_problem
from approx_mapi.adapters.transforms import FiniteHorizon
from approx_mapi.config.settings import SOLVE_MEMORY_GB
from approx_mapi.contract.problem import Problem, has_own_base_policy
from approx_mapi.errors import MapiError
from approx_mapi.exact.arrays import ArrayModel
from approx_mapi.exact.finite import backward_dp, evaluate_stages, rollout_stages
from approx_mapi.exact.model import Model, recipe_of
from approx_mapi.exact.solvers import agent_by_agent_pi, policy_iteration, value_iteration
from approx_mapi.exact.tabular import BYTES_PER_TRANSITION, EnumeratedModel
from approx_mapi.runtime.hardware import container_bytes


def model_of(problem: Any, memory_gb: float = SOLVE_MEMORY_GB) -> Model:
    """Return the exact model of `problem`. Raise an error if the model does not fit in `memory_gb`."""
    memory_gb = _capped_memory_gb(memory_gb)
    problem, budget = _solvable(problem), int(memory_gb * 2**30)
    if recipe := recipe_of(problem):
        _require_fit(problem, budget // recipe.bytes_per_state, memory_gb)
        return recipe.build()
    joint = math.prod(map(int, problem.control_counts))
    _require_fit(problem, budget // (BYTES_PER_TRANSITION * joint), memory_gb)
    max_states = budget // (BYTES_PER_TRANSITION * joint * len(problem.enumeration().noise) + 300)
    _require_fit(problem, max_states, memory_gb)
    if max_states == 0:
        raise MapiError(f"too large to solve exactly: {Decimal(joint):.3g} joint controls at each state")
    return EnumeratedModel(problem, max_states)


def solve(problem: Any, memory_gb: float = SOLVE_MEMORY_GB) -> dict[str, float]:
    """Return the `base`, `optimal` and `agent_by_agent` costs over the start distribution, and the number of `states`.

    For a problem that maximises, the costs are the negated rewards.
    """
    problem, memory_gb = _solvable(problem), _capped_memory_gb(memory_gb)
    if not has_own_base_policy(problem):
        raise MapiError(f"{type(problem).__name__} needs a base_policy to be solved exactly: the default is random")
    if isinstance(problem, FiniteHorizon) and (recipe := recipe_of(problem.inner)):
        bytes_per_state = max(recipe.bytes_per_state, 48 * problem.team_size * problem.horizon)
        _require_fit(problem.inner, memory_gb * 2**30 // bytes_per_state, memory_gb)
        return _solve_stages(recipe.build(), problem.horizon)
    model = model_of(problem, memory_gb)
    local = agent_by_agent_pi(model)
    # Without a transition matrix, one policy evaluation costs more than all the remaining value iterations.
    is_matrix = isinstance(model, ArrayModel)
    best = policy_iteration(model, local.policy) if is_matrix else value_iteration(model, local.values)
    if not (local.converged and best.converged):
        raise MapiError("the iteration limit was reached before convergence")
    costs = {"base": local.history[0], "optimal": best.history[-1], "agent_by_agent": local.history[-1]}
    return costs | {"states": len(model)}


def _capped_memory_gb(memory_gb: float) -> float:
    """Cap `memory_gb` at the container's limit, since a process that exceeds it is killed without a message."""
    return min(memory_gb, container_bytes() / 2**30)


def _solvable(given: Any) -> Problem:
    if isinstance(given, Model):
        raise MapiError("this is a model already: pass it to a solver, or make it a problem with TabularProblem")
    problem = as_problem(given)
    refusal = f"{type(given).__name__} cannot be solved exactly"
    if problem.control_ranges is not None:
        raise MapiError(f"{refusal}: control_ranges has no end of controls; offer a grid of them by control_counts")
    if problem.average:
        raise MapiError(f"{refusal}: the solvers minimise a total, not an average; give it a discount or a horizon")
    return problem.to("cpu")


def _require_fit(problem: Problem, max_states: float, memory_gb: float) -> None:
    count = problem.state_count()
    if count is not None and count > max_states:
        size = "infinitely many" if count == math.inf else f"{count:,}" if count < 10**15 else f"{Decimal(count):.3g}"
        raise MapiError(f"too large to solve exactly: {size} states, and {memory_gb:g} GB holds {int(max_states):,}")


def _solve_stages(model: Model, horizon: int) -> dict[str, float]:
    policies = model.base.expand(horizon, -1, -1)
    base = model.mean(evaluate_stages(model, policies)[0])
    while not torch.equal(improved := rollout_stages(model, policies), policies):
        policies = improved
    local, optimal = evaluate_stages(model, policies)[0], backward_dp(model, horizon)[0][0]
    return {"base": base, "optimal": model.mean(optimal), "agent_by_agent": model.mean(local), "states": len(model)}
