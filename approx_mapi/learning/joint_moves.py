"""Moves by two agents at once, for gains that neither finds alone. The number of trials is linear in the team size."""

from collections.abc import Callable

import torch
from torch import Tensor

from approx_mapi.contract.constraints import feasibility
from approx_mapi.contract.controls import random_controls
from approx_mapi.contract.problem import Problem
from approx_mapi.contract.states import State
from approx_mapi.rollout.sweep import QFactors

_PAIRS_PER_AGENT = 2


def better_jointly(
    problem: Problem, q_factors_at: Callable[[Tensor], QFactors], state: State, controls: Tensor, agents: int
) -> tuple[Tensor, Tensor]:
    """Return joint controls [batch, agents] to replace `controls`, and their gains [batch], which may be 0 or less.

    The trials are random pairs, in proportion to the number of `agents` swept. The best of several noisy trials looks
    better than it is, so its gain is measured again on new noise. `q_factors_at` takes row indices of `state`.
    """
    all_rows = torch.arange(len(controls), device=controls.device)
    trials = torch.cat([controls[:, None], _pairs(problem.allowed(state), controls, _PAIRS_PER_AGENT * agents)], 1)
    is_joint = (trials != controls[:, None]).sum(2) > 1
    is_joint[:, 0] = True
    rows, places = is_joint.nonzero().unbind(1)
    if feasible := feasibility(problem, state):
        is_feasible = feasible(rows, trials[rows, places])
        rows, places = rows[is_feasible], places[is_feasible]
    q_factors = q_factors_at(all_rows)(rows, trials[rows, places])
    best = q_factors.new_full(trials.shape[:2], torch.inf).index_put((rows, places), q_factors).argmin(1)
    proposal, gains, rows = trials[all_rows, best], q_factors.new_zeros(len(controls)), best.nonzero()[:, 0]
    if len(rows):
        fresh_q_factors, local_rows = q_factors_at(rows), all_rows[: len(rows)]
        gains[rows] = fresh_q_factors(local_rows, controls[rows]) - fresh_q_factors(local_rows, proposal[rows])
    return proposal, gains


def _pairs(allowed: Tensor, controls: Tensor, count: int) -> Tensor:
    """Return trials [batch, count, agents] in which two random agents change their controls.

    In every second trial both take the same control, if one is allowed for both.
    """
    (batch, team, size), device = allowed.shape, allowed.device
    first = torch.randint(team, (batch, count, 1), device=device)
    pair = torch.cat([first, (first + torch.randint(1, team, first.shape, device=device)) % team], 2)
    rows = torch.arange(batch, device=device)[:, None, None]
    options = allowed[rows, pair] & (torch.arange(size, device=device) != controls[rows, pair][..., None])
    chosen, common = random_controls(options), options.all(2, keepdim=True)
    are_alike = common.any(3) & (torch.arange(count, device=device) % 2 == 0)[:, None]
    chosen = random_controls(common).where(are_alike, chosen).where(options.any(3), controls[rows, pair])
    return controls[:, None].repeat(1, count, 1).scatter(2, pair, chosen)
