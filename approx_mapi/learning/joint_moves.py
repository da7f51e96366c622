"""Changes of two agents' controls at once, for gains that neither finds alone. Their count is linear in the team."""

from collections.abc import Callable

import torch
from torch import Tensor

from approx_mapi.contract.constraints import feasibility
from approx_mapi.contract.controls import random_controls
from approx_mapi.contract.problem import Problem
from approx_mapi.contract.states import State
from approx_mapi.rollout.sweep import QFactors

_PAIRS_AN_AGENT = 2


def better_jointly(
    problem: Problem, q_factors_at: Callable[[Tensor], QFactors], state: State, controls: Tensor, agents: int
) -> tuple[Tensor, Tensor]:
    """Joint controls [batch, agents] to put in place of `controls`, and what they gain [batch], which may be 0.

    The trials are random pairs, as many as suit a sweep of so many `agents`. The best of noisy trials looks better
    than it is, so its gain is measured on other noise. `q_factors_at` takes rows of `state`.
    """
    everyone = torch.arange(len(controls), device=controls.device)
    trials = torch.cat([controls[:, None], _pairs(problem.allowed(state), controls, _PAIRS_AN_AGENT * agents)], 1)
    is_joint = (trials != controls[:, None]).sum(2) > 1
    is_joint[:, 0] = True
    rows, places = is_joint.nonzero().unbind(1)
    if feasible := feasibility(problem, state):
        fits = feasible(rows, trials[rows, places])
        rows, places = rows[fits], places[fits]
    found = q_factors_at(everyone)(rows, trials[rows, places])
    best = found.new_full(trials.shape[:2], torch.inf).index_put((rows, places), found).argmin(1)
    proposal, gains, rows = trials[everyone, best], found.new_zeros(len(controls)), best.nonzero()[:, 0]
    if len(rows):
        again, own = q_factors_at(rows), everyone[: len(rows)]
        gains[rows] = again(own, controls[rows]) - again(own, proposal[rows])
    return proposal, gains


def _pairs(allowed: Tensor, controls: Tensor, count: int) -> Tensor:
    """[batch, count, agents]: two agents take other controls, and in every other trial the same one if they may."""
    (batch, team, size), device = allowed.shape, allowed.device
    first = torch.randint(team, (batch, count, 1), device=device)
    pair = torch.cat([first, (first + torch.randint(1, team, first.shape, device=device)) % team], 2)
    rows = torch.arange(batch, device=device)[:, None, None]
    options = allowed[rows, pair] & (torch.arange(size, device=device) != controls[rows, pair][..., None])
    chosen, common = random_controls(options), options.all(2, keepdim=True)
    are_alike = common.any(3) & (torch.arange(count, device=device) % 2 == 0)[:, None]
    chosen = random_controls(common).where(are_alike, chosen).where(options.any(3), controls[rows, pair])
    return controls[:, None].repeat(1, count, 1).scatter(2, pair, chosen)
