"""Swaps in a sweep: where a constraint blocks an agent's trial, other agents change their controls to make room."""

from collections.abc import Callable

import torch
from torch import Tensor

from approx_mapi.contract.constraints import Feasible, best_feasible, feasible_moves

_NEW_PARTNERS = 8  # the most partner moves of unknown loss that are evaluated for one blocked trial


class Swaps:
    """Pairs each blocked trial with the partner that loses least by making room, and estimates the trial's own loss.

    A move is a change of one agent's control, and its loss is what it adds to the Q-factor. Losses are treated as
    additive, but only to pick partners and set priorities. The sweep accepts a swap by its actual Q-factor.
    """

    def __init__(
        self,
        q_factors: Callable[[Tensor, Tensor], Tensor],
        feasible: Feasible,
        allowed: Tensor,
        controls: Tensor,
        value: Tensor,
    ) -> None:
        self.q_factors, self.feasible, self.allowed = q_factors, feasible, allowed
        self.computed = 0
        self.controls = controls.clone()
        self.losses = value.new_full(allowed.shape, torch.nan)  # [batch, agents, controls]; NaN where unknown
        self.fresh = torch.zeros_like(allowed)  # marks the losses measured for a move alone, from the current controls
        self._stand_at(controls, value)

    def turn(
        self, controls: Tensor, value: Tensor, agent: int, table: Tensor, rows: Tensor, tried: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return `agent`'s best swap [batch, agents] and its Q-factor, for the blocked controls `tried` [n] at `rows`.

        `table` [batch, controls] holds the agent's feasible Q-factors. The blocked ones' priorities are written to it.
        """
        self._stand_at(controls, value)
        self.fresh[:, agent] = table.isfinite()
        self.losses[:, agent] = (table - value[:, None]).where(table.isfinite(), self.losses[:, agent])
        if len(rows):
            trial = controls[rows]
            trial[:, agent] = tried
            movable = self.allowed[rows].scatter(2, trial[..., None], False)
            movable[:, agent] = False
            partners = feasible_moves(self.feasible, rows, trial, movable).flatten(1)
            paired = partners.any(1)
            losses = value.new_empty(len(rows))
            losses[paired] = self._with_one_partner(rows[paired], trial[paired], partners[paired])
            losses[~paired] = self._with_many_partners(rows[~paired], trial[~paired], agent)
            self.losses[rows, agent, tried] = losses
            table[rows, tried] = (value[rows] + losses).nan_to_num(torch.inf, torch.inf, -torch.inf)
        return self.best, self.least

    def close(self, controls: Tensor, value: Tensor) -> tuple[Tensor, Tensor]:
        """Try the joint control that the known losses favour, and return the best one with its Q-factor.

        This can find larger exchanges, such as one agent giving up a large allocation for two small ones.
        """
        self._stand_at(controls, value)
        all_rows = torch.arange(len(controls), device=controls.device)
        proposal = best_feasible(self.feasible, all_rows, (-self.losses).nan_to_num(-torch.inf), controls)
        differs = (proposal != controls).any(1)
        self._try(all_rows[differs], proposal[differs])
        return self.best, self.least

    def _stand_at(self, controls: Tensor, value: Tensor) -> None:
        """Make `controls` the reference from which losses are measured, and reset the best swap."""
        self.fresh &= (controls == self.controls).all(1)[:, None, None]
        self.losses = (self.losses - self.losses.gather(2, controls[..., None])).scatter(2, controls[..., None], 0)
        self.controls, self.value = controls.clone(), value
        self.best, self.least = controls.clone(), value.clone()

    def _try(self, rows: Tensor, joint: Tensor) -> Tensor:
        """Return what the feasible `joint` [n, agents] adds to the current Q-factor, and record each state's best."""
        if len(rows) == 0:
            return self.value[:0]
        q_factors, places = self.q_factors(rows, joint), torch.arange(len(rows), device=rows.device)
        self.computed += len(rows)
        least = self.least.scatter_reduce(0, rows, q_factors, "amin")
        wins, improved = q_factors == least[rows], least < self.least
        winner = rows.new_full(least.shape, len(rows)).scatter_reduce(0, rows[wins], places[wins], "amin")
        self.best[improved], self.least = joint[winner[improved]], least
        return q_factors - self.value[rows]

    def _moved(self, joint: Tensor, moves: Tensor) -> Tensor:
        size = self.allowed.shape[2]
        return joint.scatter(1, moves[:, None] // size, moves[:, None] % size)

    def _with_one_partner(self, rows: Tensor, trial: Tensor, partners: Tensor) -> Tensor:
        """Return the own losses [n] of trials that any one of the moves `partners` [n, moves] makes feasible."""
        losses, places = self.losses.flatten(1), torch.arange(len(rows), device=rows.device)
        known = losses[rows].where(partners, torch.nan).nan_to_num(torch.inf, torch.inf)
        unknown = partners & losses[rows].isnan()
        unknown &= unknown.cumsum(1) <= _NEW_PARTNERS
        cheapest, weakest = known.min(1)
        has_known = cheapest < torch.inf
        asked = unknown.clone()
        asked[places[has_known], weakest[has_known]] = True
        which, moves = asked.nonzero().T
        together = torch.full_like(known, torch.inf)
        together[which, moves] = self._try(rows[which], self._moved(trial[which], moves))

        # The trial's own loss is the pair's minus the partner's. If the partner cannot move alone, its loss is
        # assumed: half of the pair's if it is the only partner, otherwise its earlier estimate, or zero without one.
        reference = weakest.where(has_known, together.argmin(1))
        pair = together[places, reference]
        alone = self._measure(rows, reference)
        assumed = (pair / 2).where(partners.sum(1) == 1, cheapest.where(has_known, 0))
        own = pair - alone.where(~alone.isnan(), assumed)
        which, moves = unknown.nonzero().T
        found = torch.full_like(losses, torch.inf).flatten()
        found.scatter_reduce_(0, rows[which] * losses.shape[1] + moves, together[which, moves] - own[which], "amin")
        found = found.view_as(self.losses)
        self.losses = found.where(self.losses.isnan() & found.isfinite(), self.losses)
        return own

    def _measure(self, rows: Tensor, moves: Tensor) -> Tensor:
        """Return the losses [n] of `moves` made alone; NaN where that is not feasible."""
        losses, fresh = self.losses.view(len(self.losses), -1), self.fresh.view(len(self.fresh), -1)
        stale = torch.zeros_like(fresh)
        stale[rows, moves] = ~fresh[rows, moves]
        where, which = stale.nonzero().T
        joint = self._moved(self.controls[where], which)
        fits = self.feasible(where, joint)
        losses[where[fits], which[fits]] = self._try(where[fits], joint[fits])
        fresh[where[fits], which[fits]] = True
        return losses[rows, moves].where(fresh[rows, moves], torch.nan)

    def _with_many_partners(self, rows: Tensor, trial: Tensor, agent: int) -> Tensor:
        """Return the losses [n] of trials for which several agents must make room; NaN where no way is found."""
        own = self.value.new_full((len(rows),), torch.nan)
        if len(rows) == 0:
            return own
        current, losses = self.controls[rows], self.losses[rows]
        # The only aim is feasibility, so each move of another agent is penalised, and the trial outweighs them all.
        scale = losses.nan_to_num(0, 0, 0).abs().amax((1, 2), keepdim=True).clamp(min=1e-30)
        scores = -(losses / scale).nan_to_num(1).clamp(1e-2, 1).scatter(2, current[..., None], 0)
        scores[:, agent] = -4.0 * trial.shape[1]
        scores[:, agent].scatter_(1, trial[:, agent, None], 0)
        joint = best_feasible(self.feasible, rows, scores.masked_fill(~self.allowed[rows], -torch.inf), current)
        found = joint[:, agent] == trial[:, agent]
        rows, joint = rows[found], joint[found]
        together = self._try(rows, joint)
        joint[:, agent] = current[found, agent]
        fits = self.feasible(rows, joint)
        together[fits] -= self._try(rows[fits], joint[fits])
        return own.masked_scatter(found, together)
