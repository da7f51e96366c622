"""Swaps in a sweep: where a constraint blocks an agent's trial, others change their controls to make room."""

from collections.abc import Callable

import torch
from torch import Tensor

from approx_mapi.contract.constraints import Feasible, best_feasible, feasible_moves

_NEW_PARTNERS = 8  # how many moves of unknown loss one blocked trial finds out about


class Swaps:
    """Finds each blocked trial the partner that loses least by making room, and prices the trial itself.

    It keeps what each move, a change of one agent's control, adds to the Q-factor, as if moves added up. That only
    picks the partners and sets the priorities: the sweep accepts a swap by its real Q-factor.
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
        self.fresh = torch.zeros_like(allowed)  # the losses that were measured, alone, from the standing controls
        self._stand_at(controls, value)

    def turn(
        self, controls: Tensor, value: Tensor, agent: int, table: Tensor, rows: Tensor, tried: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The best swap [batch, agents] of `agent` for the blocked controls `tried` [n] at `rows`, and its Q-factor.

        `table` [batch, controls] holds the agent's feasible Q-factors. It gains the priorities of the blocked ones.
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
        """The joint control that all known losses favour, and its Q-factor. It may give one big share to two small."""
        self._stand_at(controls, value)
        everyone = torch.arange(len(controls), device=controls.device)
        proposal = best_feasible(self.feasible, everyone, (-self.losses).nan_to_num(-torch.inf), controls)
        differs = (proposal != controls).any(1)
        self._try(everyone[differs], proposal[differs])
        return self.best, self.least

    def _stand_at(self, controls: Tensor, value: Tensor) -> None:
        self.fresh &= (controls == self.controls).all(1)[:, None, None]
        self.losses = (self.losses - self.losses.gather(2, controls[..., None])).scatter(2, controls[..., None], 0)
        self.controls, self.value = controls.clone(), value
        self.best, self.least = controls.clone(), value.clone()

    def _try(self, rows: Tensor, joint: Tensor) -> Tensor:
        """What the feasible `joint` [n, agents] adds to the standing Q-factor. Remembers each state's best."""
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
        """The losses [n] of the trials themselves, which each of the moves `partners` [n, moves] makes feasible."""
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

        # The trial's own loss is the pair's less the partner's. A partner that cannot move alone and is not known
        # either sets the scale: as zero if it is the best of several, and as half of the loss if it is the only one.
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
        """The losses [n] of `moves` made alone; NaN where that is not feasible."""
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
        """The losses [n] of trials for which several agents must make room; NaN where none is found."""
        own = self.value.new_full((len(rows),), torch.nan)
        if len(rows) == 0:
            return own
        standing, losses = self.controls[rows], self.losses[rows]
        # Only room is sought here, so every move of the others costs something, and the trial outweighs them all.
        scale = losses.nan_to_num(0, 0, 0).abs().amax((1, 2), keepdim=True).clamp(min=1e-30)
        scores = -(losses / scale).nan_to_num(1).clamp(1e-2, 1).scatter(2, standing[..., None], 0)
        scores[:, agent] = -4.0 * trial.shape[1]
        scores[:, agent].scatter_(1, trial[:, agent, None], 0)
        joint = best_feasible(self.feasible, rows, scores.masked_fill(~self.allowed[rows], -torch.inf), standing)
        found = joint[:, agent] == trial[:, agent]
        rows, joint = rows[found], joint[found]
        together = self._try(rows, joint)
        joint[:, agent] = standing[found, agent]
        fits = self.feasible(rows, joint)
        together[fits] -= self._try(rows[fits], joint[fits])
        return own.masked_scatter(found, together)
