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

from approx_mapi.core.states import checked_field, require
from approx_mapi.core.sweep import QFactors
from approx_mapi.errors import MapiError
from approx_mapi.exact.model import Model, Transition


class ArrayModel(Model):
    """A model from arrays. Joint controls are numbered with the last agent's changing fastest.

    transitions: dense [states, *control_counts, states], or SciPy sparse [states * joint controls, states].
    costs: expected stage costs [states, *control_counts], or flat in the same order.
    allowed: [states, agents, largest control count]; all by default.
    base: [states, agents]; each agent's first allowed control by default.
    start: weights [states]; uniform by default.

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
        base: Any = None,
        start: Any = None,
    ) -> None:
        if not 0 < discount <= 1:
            raise MapiError(f"discount: must be in (0, 1], got {discount}")
        if len(control_counts) == 0 or min(control_counts) < 1:
            raise MapiError("control_counts: every agent needs at least one control")
        self.control_counts, self.discount = tuple(control_counts), discount
        self.joint = math.prod(control_counts)
        self.places = torch.tensor([math.prod(control_counts[i + 1 :]) for i in range(len(control_counts))])
        matrix, flat_costs = _matrices(transitions, costs, self.joint)
        states = matrix.shape[1]
        self.allowed = self._checked_mask(allowed, states)

        digits = np.unravel_index(np.arange(self.joint), self.control_counts)
        usable = np.all([self.allowed.numpy()[:, agent, digit] for agent, digit in enumerate(digits)], 0).ravel()
        self.transitions = matrix
        self.costs = torch.from_numpy(np.where(usable, flat_costs, 0))
        is_distribution = (np.abs(matrix.sum(1) - 1) < 1e-6) & ((matrix < 0).sum(1) == 0)
        require("transitions", torch.from_numpy(is_distribution | ~usable).view(states, -1), "is not a distribution")
        require("costs", self.costs.isfinite().view(states, -1), "has NaN or infinity at an allowed control")
        pairs = np.arange(len(usable))
        stays = (np.diff(matrix.indptr) == 1) & (matrix[pairs, pairs // self.joint] > 0) & (flat_costs == 0)
        self.terminal = torch.from_numpy((stays | ~usable).reshape(states, -1).all(1))

        self.base = self.allowed.int().argmax(2) if base is None else self.checked_policy(base)
        weights = self.checked_values(np.ones(states) if start is None else start, "start")
        if (weights < 0).any() or weights.sum() == 0:
            raise MapiError("start: weights must not be negative, or all zero")
        self.start = weights / weights.sum()

    def pairs(self, states: Tensor, controls: Tensor) -> Tensor:
        """The rows of `transitions` for `states` [n] under `controls` [n, agents]."""
        return states * self.joint + (controls * self.places).sum(1)

    def q_factors(self, values: Tensor) -> QFactors:
        future = self.discount * values.numpy()

        def q_factors(rows: Tensor, controls: Tensor) -> Tensor:
            pairs = self.pairs(rows, controls)
            return self.costs[pairs] + torch.from_numpy(self.transitions[pairs.numpy()] @ future)

        return q_factors

    def under(self, policy: Tensor) -> tuple[Tensor, Transition]:
        matrix = self._matrix(policy)
        costs = self.costs[self.pairs(torch.arange(len(self)), policy)]
        return costs, lambda values: torch.from_numpy(matrix @ values.numpy())

    def solve_slowly(self, policy: Tensor, costs: Tensor, transition: Transition) -> Tensor:
        system = sparse.eye_array(len(self)) - self.discount * self._matrix(policy)
        return torch.from_numpy(spsolve(system.tocsc(), costs.numpy()))

    def can_end(self, policy: Tensor) -> Tensor:
        if not self.terminal.any():
            return self.terminal
        ends = self.terminal.nonzero()[:, 0].numpy()
        return torch.from_numpy(np.isfinite(dijkstra(self._matrix(policy).T, indices=ends, min_only=True)))

    def _matrix(self, policy: Tensor) -> sparse.csr_array:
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


def _matrices(transitions: Any, costs: Any, joint: int) -> tuple[sparse.csr_array, np.ndarray]:
    try:
        if not sparse.issparse(transitions):
            transitions = np.asarray(transitions, dtype=float)
            transitions = transitions.reshape(-1, transitions.shape[-1])
        matrix, flat_costs = (
            sparse.csr_array(transitions, dtype=float, copy=True),
            np.array(costs, dtype=float).ravel(),
        )
    except (TypeError, ValueError, IndexError):
        raise MapiError("transitions and costs must be rectangular arrays of numbers") from None
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    pairs = matrix.shape[1] * joint
    for name, count in (("transitions", matrix.shape[0]), ("costs", len(flat_costs))):
        if count != pairs:
            raise MapiError(f"{name}: {matrix.shape[1]} states x {joint} joint controls need {pairs} rows, got {count}")
    return matrix, flat_costs


def unfold(model: ArrayModel) -> ArrayModel:
    """The one-agent-at-a-time problem, on the states x, then (x, u1), then (x, u1, u2), and so on.

    Discount and costs are scaled as in `Unfolded`, so the original states keep their costs.
    """
    if not isinstance(model, ArrayModel):
        raise MapiError("only an ArrayModel can be unfolded")
    counts, size = model.control_counts, max(model.control_counts)
    layers = [len(model) * math.prod(counts[:agent]) for agent in range(len(counts))]
    total, discount = sum(layers), model.discount ** (1 / len(counts))
    blocks, costs, allowed, base = [], [], [], []
    usable = torch.ones(len(model), dtype=torch.bool)
    for agent, layer in enumerate(layers):
        origin = torch.arange(layer) // (layer // len(model))
        chosen = (
            torch.arange(layer)[:, None] * counts[agent] + torch.arange(size).clamp(max=counts[agent] - 1)
        ).flatten()
        # Terminal states, and those behind a control that is not allowed, stay where they are.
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
        allowed.append(model.allowed[origin, agent, None])
        base.append(model.base[origin, agent, None])
        usable = (usable[:, None] & allowed[-1][:, 0, : counts[agent]]).flatten()
    start = torch.nn.functional.pad(model.start, (0, total - len(model)))
    arrays = {"allowed": torch.cat(allowed), "base": torch.cat(base), "start": start}
    return ArrayModel(sparse.vstack(blocks), torch.cat(costs).numpy(), [size], discount, **arrays)


def _one_hot(columns: Tensor, width: int, rows: Tensor) -> sparse.csr_array:
    """A matrix with a one in `columns` [n] for the `rows` [n] that are true."""
    places = rows.nonzero()[:, 0].numpy(), columns[rows].numpy()
    return sparse.csr_array((np.ones(len(places[0])), places), shape=(len(rows), width))
