"""Models given as plain arrays, dense or sparse."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import spsolve
from torch import Tensor

from approx_mapi.contract.states import checked_field, require
from approx_mapi.errors import MapiError
from approx_mapi.exact.layout import for_each_pair, transition_matrix
from approx_mapi.exact.model import Model, Transition
from approx_mapi.rollout.sweep import QFactors


class ArrayModel(Model):
    """An exact model built from arrays. Joint controls are numbered with the last agent's control changing fastest.

    transitions: dense [states, *control_counts, states], or SciPy sparse [states * joint controls, states].
    costs: expected stage costs [states, *control_counts], or flat in the same order.
    allowed: [states, agents, largest control count]; all by default.
    feasible: a mask of the joint controls that satisfy a constraint between the agents, shaped like costs; all by
        default.
    base: [states, agents]; by default the first joint control that is allowed and feasible.
    start: weights [states]; uniform by default.
    layout: the order of the axes of transitions, if not "state control next". pymdptoolbox's is "control state next".

    A state is terminal if every allowed control stays there at no cost.
    """

    def __init__(
        self,
        transitions: Any,
        costs: Any,
        control_counts: Sequence[int],
        discount: float,
        *,
        allowed: Any = None,
        feasible: Any = None,
        base: Any = None,
        start: Any = None,
        layout: str | None = None,
    ) -> None:
        if not 0 < discount <= 1:
            raise MapiError(f"discount: must be in (0, 1], got {discount}")
        if np.ndim(control_counts) != 1 or len(control_counts) == 0 or any(n < 1 or n % 1 for n in control_counts):
            raise MapiError(f"control_counts: list a whole number from 1 for each agent, got {control_counts}")
        self.control_counts, self.discount = tuple(map(int, control_counts)), float(discount)
        counts = self.control_counts
        self.joint = math.prod(counts)
        self.places = torch.tensor([math.prod(counts[agent + 1 :]) for agent in range(len(counts))])
        self.transitions = matrix = transition_matrix(transitions, counts, layout)
        states = matrix.shape[1]
        flat_costs = for_each_pair("costs", costs, states, counts)
        self.allowed, self.coupled = self._checked_mask(allowed, states), feasible is not None
        self.usable = self._usable(feasible)
        """[states * joint controls]: whether each state-control pair is both allowed and feasible."""

        usable = self.usable.numpy()
        self.costs = torch.from_numpy(np.where(usable, flat_costs, 0))
        is_distribution = (np.abs(matrix.sum(1) - 1) < 1e-6) & ((matrix < 0).sum(1) == 0)
        complaint = "is not a distribution over next states; if the axes are in another order, name it with layout"
        require("transitions", torch.from_numpy(is_distribution | ~usable).view(states, -1), complaint)
        require("costs", self.costs.isfinite().view(states, -1), "has NaN or infinity at an allowed control")
        self.can_gain = bool((self.costs < 0).any())
        self.least_cost = float(self.costs[self.costs != 0].abs().min()) if self.costs.any() else 1.0
        pairs = np.arange(len(usable))
        stays = (np.diff(matrix.indptr) == 1) & (matrix[pairs, pairs // self.joint] > 0) & (flat_costs == 0)
        self.terminal = torch.from_numpy((stays | ~usable).reshape(states, -1).all(1))

        self.has_base = base is not None
        first = self.usable.view(states, -1).byte().argmax(1)
        self.base = self.checked_policy(base) if self.has_base else self.controls(first)
        weights = self.checked_values(np.ones(states) if start is None else start, "start")
        if (weights < 0).any() or weights.sum() == 0:
            raise MapiError("start: weights must not be negative, or all zero")
        self.start = weights / weights.sum()

    def pairs(self, states: Tensor, controls: Tensor) -> Tensor:
        """Return the row numbers [n] in `transitions` of `states` [n] under `controls` [n, agents]."""
        return states * self.joint + (controls * self.places).sum(1)

    def controls(self, joint: Tensor) -> Tensor:
        """Decode the joint control numbers `joint` [n] into controls [n, agents]."""
        return joint[:, None] // self.places % torch.tensor(self.control_counts)

    def q_factors(self, values: Tensor) -> QFactors:
        future = self.discount * values.numpy()

        def q_factors(rows: Tensor, controls: Tensor) -> Tensor:
            pairs = self.pairs(rows, controls)
            expected = torch.from_numpy(self.transitions[pairs.numpy()] @ future)
            return (self.costs[pairs] + expected).where(self.usable[pairs], torch.inf)

        return q_factors

    def greedy(self, values: Tensor) -> tuple[Tensor, Tensor]:
        least, best = self._all_q_factors(values).min(1)
        return self.controls(best), least

    def under(self, policy: Tensor) -> tuple[Tensor, Transition]:
        matrix = self._matrix(policy)
        costs = self.costs[self.pairs(torch.arange(len(self)), policy)]
        return costs, lambda values: torch.from_numpy(matrix @ values.numpy())

    def solve_slowly(self, policy: Tensor, costs: Tensor, transition: Transition) -> Tensor:
        system = sparse.eye_array(len(self)) - self.discount * self._matrix(policy)
        return torch.from_numpy(spsolve(system.tocsc(), costs.numpy()))

    def reaches(self, policy: Tensor, goals: Tensor) -> Tensor:
        return torch.from_numpy(np.isfinite(_steps_to(goals, self._matrix(policy))))

    def ending(self, policy: Tensor, values: Tensor | None = None, slack: float = 0.0) -> Tensor:
        if self.discount < 1 or (ends := self.reaches(policy, self.terminal)).all():
            return policy
        candidates = self.usable.view(len(self), -1) & ~ends[:, None]
        if values is not None:
            states, q_factors = torch.arange(len(self)), self.q_factors(values)
            q_limit = q_factors(states, policy) + slack * self.sizes(values, q_factors)(states, policy)
            candidates &= self._all_q_factors(values) <= q_limit[:, None]
        pairs = candidates.flatten().nonzero()[:, 0].numpy()
        moves = self.transitions[pairs].tocoo()
        origins = pairs[moves.row] // self.joint
        steps = _steps_to(ends, sparse.csr_array((moves.data, (origins, moves.col)), shape=(len(self),) * 2))
        # Each state takes the control most likely to bring it a step nearer to the states from which `policy` ends.
        progress = np.bincount(pairs[moves.row], moves.data * (steps[moves.col] < steps[origins]), len(self.costs))
        chance, best = torch.from_numpy(progress).view(len(self), -1).max(1)
        return self.controls(best).where(chance[:, None] > 0, policy)

    def first_policy(self, policy: Any) -> Tensor:
        if policy is not None or self.has_base:
            return self.checked_policy(policy)
        self.require_end(terminating := self.ending(self.base), "whatever the controls, the problem")
        return terminating

    def feasible(self, states: Tensor, controls: Tensor) -> Tensor:
        return self.usable[self.pairs(states, controls)]

    def _all_q_factors(self, values: Tensor) -> Tensor:
        """Return the Q-factors [states, joint controls], which are infinite where a control is not usable."""
        expected = torch.from_numpy(self.transitions @ (self.discount * values.numpy()))
        return (self.costs + expected).where(self.usable, torch.inf).view(len(self), -1)

    def _matrix(self, policy: Tensor) -> sparse.csr_array:
        """Return the transition matrix [states, states] of `policy`, with zero rows at terminal states."""
        rows = self.transitions[self.pairs(torch.arange(len(self)), policy).numpy()]
        return sparse.diags_array((~self.terminal).double().numpy()) @ rows

    def _checked_mask(self, allowed: Any, states: int) -> Tensor:
        exists = torch.arange(max(self.control_counts)) < torch.tensor(self.control_counts)[:, None]
        if allowed is None:
            return exists.expand(states, -1, -1)
        mask = checked_field("allowed", allowed, exists[None]) & exists
        if len(mask) != states:
            raise MapiError(f"allowed: expected a row for each of the {states} states, got {len(mask)}")
        require("allowed", mask.any(2), "leaves an agent no control")
        return mask

    def _usable(self, feasible: Any) -> Tensor:
        """Return the mask [states * joint controls] of the pairs that are both allowed and feasible."""
        digits = self.controls(torch.arange(self.joint)).T
        usable = torch.stack([self.allowed[:, agent, digit] for agent, digit in enumerate(digits)]).all(0)
        if feasible is not None:
            mask = for_each_pair("feasible", feasible, len(usable), self.control_counts)
            usable &= checked_field("feasible", mask, usable.flatten()).view(usable.shape)
            require("feasible", usable.any(1), "leaves no joint control that is allowed")
        return usable.flatten()


def _steps_to(goals: Tensor, moves: sparse.csr_array) -> np.ndarray:
    """Return the fewest `moves` [states, states] from each state to one of the `goals` [states], or infinity."""
    if not goals.any():
        return np.full(len(goals), np.inf)
    backward = sparse.csr_array(moves.T)
    backward.indices, backward.indptr = backward.indices.astype(np.int32), backward.indptr.astype(np.int32)
    return dijkstra(backward, indices=goals.nonzero()[:, 0].numpy(), unweighted=True, min_only=True)


def unfold(model: ArrayModel) -> ArrayModel:
    """Return the one-agent-at-a-time problem, whose states are x, then (x, u1), then (x, u1, u2), and so on.

    Discount and costs are scaled as in `Unfolded`, so the original states keep their costs.
    """
    if not isinstance(model, ArrayModel):
        raise MapiError("only an ArrayModel can be unfolded")
    counts, size = model.control_counts, max(model.control_counts)
    layers = [len(model) * math.prod(counts[:agent]) for agent in range(len(counts))]
    total, discount = sum(layers), model.discount ** (1 / len(counts))
    blocks, costs, allowed, base = [], [], [], []
    usable, policy = (
        torch.ones(len(model), dtype=torch.bool),
        model.base if model.has_base else model.ending(model.base),
    )
    for agent, layer in enumerate(layers):
        origin = torch.arange(layer) // (layer // len(model))
        chosen = (
            torch.arange(layer)[:, None] * counts[agent] + torch.arange(size).clamp(max=counts[agent] - 1)
        ).flatten()
        # Terminal states, and states reached through a control that is not allowed, loop back to themselves.
        stays = (model.terminal[origin] | ~usable).repeat_interleave(size)
        block = _one_hot(sum(layers[:agent]) + torch.arange(layer).repeat_interleave(size), total, stays)
        cost = torch.zeros(len(chosen), dtype=torch.float64)
        if agent < len(counts) - 1:
            block += _one_hot(sum(layers[: agent + 1]) + chosen, total, ~stays)
        else:
            onward = _one_hot(chosen, len(model.costs), ~stays) @ model.transitions
            block += sparse.hstack([onward, sparse.csr_array((len(chosen), total - len(model)))])
            cost = model.costs[chosen] * ~stays / discount**agent
        blocks.append(block)
        costs.append(cost)
        # A control is allowed if the later agents can complete it to a feasible joint control.
        viable = model.usable.view(layer, counts[agent], -1).any(2)
        mask = torch.nn.functional.pad(viable, (0, size - counts[agent])).where(
            usable[:, None], model.allowed[origin, agent]
        )
        preferred = policy[origin, agent, None]
        allowed.append(mask[:, None])
        base.append(preferred.where(mask.gather(1, preferred), mask.byte().argmax(1, keepdim=True)))
        usable = viable.flatten()
    start = torch.nn.functional.pad(model.start, (0, total - len(model)))
    arrays: dict[str, Any] = {"allowed": torch.cat(allowed), "base": torch.cat(base), "start": start}
    return ArrayModel(sparse.vstack(blocks), torch.cat(costs).numpy(), [size], discount, **arrays)


def _one_hot(columns: Tensor, width: int, rows: Tensor) -> sparse.csr_array:
    """Return a matrix [n, width] whose row i has a one in `columns[i]` if `rows[i]` is true, and is zero otherwise."""
    places = rows.nonzero()[:, 0].numpy(), columns[rows].numpy()
    return sparse.csr_array((np.ones(len(places[0])), places), shape=(len(rows), width))
