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


def own_costs(cost: Tensor, agents: int) -> Tensor:
    """[batch, agents], from that or from the team's cost [batch], which all share alike."""
    return cost if cost.dim() == 2 else (cost / agents)[:, None].expand(-1, agents)


@draws_nothing
def advance(
    problem: Problem, state: State, controls: Tensor, draws: Tensor, by_agent: bool = False
) -> tuple[State, Tensor]:
    """`problem.step` as the engine sees it: floating-point costs, with the terminal cost added at the horizon.

    They are the team's [batch], or `by_agent` each agent's [batch, agents].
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
    """An endless problem's episodes are not cut short: they fade."""
    return problem.horizon is not None or problem.defines("terminal")
