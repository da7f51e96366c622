"""One stage of a problem, and when its episodes end."""

import torch
from torch import Tensor

from approx_mapi.contract.problem import Problem
from approx_mapi.contract.states import State
from approx_mapi.runtime.seeding import draws_nothing


def ended(problem: Problem, state: State) -> Tensor:
    """Which states [batch] are terminal or at the horizon."""
    terminal = problem.terminal(state)
    return terminal if problem.horizon is None else terminal | (state.stage >= problem.horizon)


def step_inputs(controls: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
    """Noise and real controls in torch's default dtype, which the problem's own tensors have."""
    dtype = torch.get_default_dtype()
    return controls.to(dtype) if controls.is_floating_point() else controls, draws.to(dtype)


def team_cost(cost: Tensor) -> Tensor:
    """[batch], from that or from a cost for each agent [batch, agents]."""
    return cost if cost.dim() == 1 else cost.sum(1)


@draws_nothing
def advance(problem: Problem, state: State, controls: Tensor, draws: Tensor) -> tuple[State, Tensor]:
    """`problem.step` as the engine sees it: floating-point costs, with the terminal cost added at the horizon."""
    following, cost = problem.step(state, *step_inputs(controls, draws))
    cost = team_cost(cost)
    if cost.dtype != torch.float64:
        cost = cost.float()
    if problem.horizon is not None and problem.defines("terminal_cost"):
        final = team_cost(problem.terminal_cost(following))
        final = final if final.dtype == torch.float64 else final.to(cost.dtype)
        cost = cost + problem.discount * torch.where(following.stage == problem.horizon, final, 0)
    return following, -cost if problem.maximize else cost


def can_end(problem: Problem) -> bool:
    """An endless problem's episodes are not cut short: they fade."""
    return problem.horizon is not None or problem.defines("terminal")
