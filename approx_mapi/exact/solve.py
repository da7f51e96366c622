"""The exact costs of a problem, if it fits in memory."""

import math
from decimal import Decimal

import torch

from approx_mapi.config.settings import SOLVE_MEMORY_GB
from approx_mapi.core.problem import Problem, has_own_base_policy
from approx_mapi.core.transforms import FiniteHorizon
from approx_mapi.errors import MapiError
from approx_mapi.exact.finite import backward_dp, evaluate_stages, rollout_stages
from approx_mapi.exact.model import Model
from approx_mapi.exact.solvers import agent_by_agent_pi, policy_iteration, settle_values
from approx_mapi.exact.spiders import SpidersModel
from approx_mapi.exact.tabular import BYTES_PER_TRANSITION, EnumeratedModel, TabularProblem
from approx_mapi.problems.spiders import Spiders

_TOLERANCE, _BELLMAN_LIMIT = 1e-9, 10_000


def model_of(problem: Problem, memory_gb: float = SOLVE_MEMORY_GB) -> Model:
    """The problem on enumerated states. Refuses, before any work, what will not fit in `memory_gb`."""
    problem, budget = problem.to("cpu"), memory_gb * 2**30
    if isinstance(problem, TabularProblem):
        return problem.model
    if type(problem) is Spiders:
        _require_fit(problem, budget / (160 + 32 * problem.spiders), memory_gb)
        return SpidersModel(problem)
    joint = math.prod(problem.control_counts)
    _require_fit(problem, int(budget) // (BYTES_PER_TRANSITION * joint), memory_gb)
    most = int(budget) // (BYTES_PER_TRANSITION * joint * len(problem.enumeration().noise) + 300)
    _require_fit(problem, most, memory_gb)
    if most == 0:
        raise MapiError(f"too large to solve exactly: {Decimal(joint):.3g} joint controls at each state")
    return EnumeratedModel(problem, most)


def _require_fit(problem: Problem, most: float, memory_gb: float) -> None:
    count = problem.state_count()
    if count is not None and count > most:
        size = "infinitely many" if count == math.inf else f"{count:,}" if count < 10**15 else f"{Decimal(count):.3g}"
        raise MapiError(f"too large to solve exactly: {size} states, and {memory_gb:g} GB holds {int(most):,}")


def solve(problem: Problem, memory_gb: float = SOLVE_MEMORY_GB) -> dict[str, float]:
    """The `base`, `optimal` and `agent_by_agent` costs over the start distribution, and the `states`."""
    if not has_own_base_policy(problem):
        raise MapiError(f"{type(problem).__name__} needs a base_policy to be solved exactly: the default is random")
    if isinstance(problem, FiniteHorizon) and isinstance(problem.inner, Spiders | TabularProblem):
        _require_fit(problem.inner, memory_gb * 2**30 / (48 * problem.team_size * problem.horizon), memory_gb)
        return _solve_stages(model_of(problem.inner, memory_gb), problem.horizon)
    model = model_of(problem, memory_gb)
    local = agent_by_agent_pi(model)
    if isinstance(model, SpidersModel):  # a policy over its joint controls would cost more than all the rest
        _, history, converged = settle_values(model, local.values, _TOLERANCE, _BELLMAN_LIMIT)
    else:
        solution = policy_iteration(model, local.policy)
        history, converged = solution.history, solution.converged
    if not (local.converged and converged):
        raise MapiError("the iteration limit was reached before convergence")
    return {"base": local.history[0], "optimal": history[-1], "agent_by_agent": local.history[-1], "states": len(model)}


def _solve_stages(model: Model, horizon: int) -> dict[str, float]:
    policies = model.base.expand(horizon, -1, -1)
    base = model.mean(evaluate_stages(model, policies)[0])
    while not torch.equal(improved := rollout_stages(model, policies), policies):
        policies = improved
    local, optimal = evaluate_stages(model, policies)[0], backward_dp(model, horizon)[0][0]
    return {"base": base, "optimal": model.mean(optimal), "agent_by_agent": model.mean(local), "states": len(model)}
