"""Stepping a problem by one stage, and detecting the end of its episodes."""

import torch
from torch import Tensor

from approx_mapi.contract.problem import Problem
from approx_mapi.contract.states import State
from approx_mapi.runtime.seeding import draws_nothing


def ended(problem: Problem, state: State) -> Tensor:
    """Return which states [batch] are terminal or at the horizon."""
    terminal = problem.terminal(state)
    return terminal if problem.horizon is None else terminal | (state.stage >= problem.horizon)


def step_inputs(controls: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
    """Cast the noise and any continuous controls to torch's default dtype, to match the problem's own tensors."""
    dtype = torch.get_default_dtype()
    return controls.to(dtype) if controls.is_floating_point() else controls, draws.to(dtype)


def team_cost(cost: Tensor) -> Tensor:
    """Return the team's cost [batch], summing over the agents if `cost` is [batch, agents]."""
    return cost if cost.dim() == 1 else cost.sum(1)


def own_costs(cost: Tensor, agents: int) -> Tensor:
    """Return each agent's cost [batch, agents], splitting `cost` equally if it is the team's [batch]."""
    return cost if cost.dim() == 2 else (cost / agents)[:, None].expand(-1, agents)


@draws_nothing
def advance(
    problem: Problem, state: State, controls: Tensor, draws: Tensor, by_agent: bool = False
) -> tuple[State, Tensor]:
    """Call `problem.step`, and return the next states and the floating-point costs that the engine minimises.

    The discounted terminal cost is added at the horizon, and rewards are negated. The costs are the team's [batch],
    or with `by_agent` each agent's [batch, agents].
    """

    def shaped(cost: Tensor) -> Tensor:
        cost = cost if cost.dtype == torch.float64 else cost.float()
        return own_costs(cost, problem.team_size) if by_agent else team_cost(cost)

    following, cost = problem.step(state, *step_inputs(controls, draws))
    cost = shaped(cost)
    if problem.horizon is not None and problem.defines("terminal_cost"):
        is_last, final = following.stage == problem.horizon, shaped(problem.terminal_cost(following))
        cost = cost + problem.discount * torch.where(is_last[:, None] if by_agent else is_last, final, 0)
    return following, -cost if problem.maximize else cost


def can_end(problem: Problem) -> bool:
    """Return whether episodes can end. If they cannot, stopping one does not count as truncating it."""
    return problem.horizon is not None or problem.defines("terminal")
