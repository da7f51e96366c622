"""A problem on enumerated states, and its Bellman operators. Values are float64 tensors [states]."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator, bicgstab
from torch import Tensor

from approx_mapi.contract.states import State, checked_field, require, slices
from approx_mapi.errors import MapiError
from approx_mapi.rollout.sweep import QFactors, checked_groups, sweep
from approx_mapi.runtime import clock

Transition = Callable[[Tensor], Tensor]
"""Maps values to their expectation at the next state. The result is zero at terminal states."""

Groups = Sequence[Sequence[int]]
_TRIALS_PER_CHUNK = 2**20
_TIE = 1e-10
"""Q-factors within this relative tolerance count as equal, so that rounding errors cannot change a control."""
_RESIDUAL = _TIE / 10
"""The relative Bellman residual that policy evaluation accepts at each state."""


class Numbered(NamedTuple):
    """A batch of states, each given by its index in a model."""

    number: Tensor  # [batch]


class Recipe(NamedTuple):
    """A function that builds a problem's specialised model, and the memory that the model needs for each state."""

    build: Callable[[], "Model"]
    bytes_per_state: int


@singledispatch
def recipe_of(problem: object) -> Recipe | None:
    """Return how to build a specialised model of `problem`, or None to enumerate it. Problem classes register here."""
    return None


class Model(ABC):
    """A Markov decision process with enumerated states.

    Tolerances are relative to each state's own values, so a huge cost at one state does not reduce accuracy at others.
    """

    control_counts: tuple[int, ...]
    discount: float
    allowed: Tensor
    """[states, agents, controls]"""
    base: Tensor
    """[states, agents]: the base policy."""
    start: Tensor
    """[states]: the start distribution."""
    terminal: Tensor
    """[states]"""
    coupled = False
    """Whether some joint controls are allowed but not feasible."""
    can_gain = False
    """Whether some stage cost is negative."""
    least_cost: float
    """The smallest absolute value of a nonzero stage cost. It sets the scale of tolerances for values near zero."""

    @abstractmethod
    def q_factors(self, values: Tensor) -> QFactors:
        """Return the Q-factor function for the next-state cost-to-go `values`. It is infinite where infeasible."""

    @abstractmethod
    def greedy(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return the joint controls [states, agents] that minimise the Q-factors, and the minima [states]."""

    @abstractmethod
    def under(self, policy: Tensor) -> tuple[Tensor, Transition]:
        """Return the stage costs [states] and the transition operator of `policy` [states, agents]."""

    def feasible(self, states: Tensor, controls: Tensor) -> Tensor:
        """Return which `controls` [n, agents] satisfy the constraint between the agents at `states` [n]."""
        return torch.ones(len(states), dtype=torch.bool)

    def all_states(self) -> State:
        """Return the problem's states in the model's order, so that `policy(model.all_states())` tabulates a policy."""
        return Numbered(torch.arange(len(self)))

    def __len__(self) -> int:
        return len(self.terminal)

    @property
    def everyone(self) -> Groups:
        """A single group of all agents, which makes a sweep minimise over joint controls."""
        return [range(len(self.control_counts))]

    def mean(self, values: Tensor) -> float:
        """Return the mean of `values` over the start distribution."""
        return float(self.start @ values)

    def bellman(self, values: Tensor) -> Tensor:
        """Apply the Bellman operator, the paper's T, to `values`."""
        return self.greedy(values)[1]

    def improve(
        self,
        values: Tensor,
        policy: Tensor,
        groups: Groups | None = None,
        first_improvement: bool = False,
        states: Tensor | None = None,
        trade: bool = True,
    ) -> tuple[Tensor, Tensor]:
        """Sweep from `policy` [n, agents] at `states` [n], by default all. Return new controls and their Q-factors.

        With `trade`, an agent whose control is blocked by a constraint may swap with other agents to get it.
        """
        agents, size = self.allowed.shape[1:]
        turns = checked_groups([[i] for i in range(agents)] if groups is None else groups, agents, "order or groups")
        rows = torch.arange(len(self)) if states is None else states
        q_factors = self.q_factors(values)
        sizes = self.sizes(values, q_factors)
        if len(turns) == 1 and not first_improvement:
            (best, least), current = (tensor[rows] for tensor in self.greedy(values)), q_factors(rows, policy)
            better = least < current - _TIE * sizes(rows, policy)
            return best.where(better[:, None], policy), least.where(better, current)

        def swept(rows: Tensor, controls: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
            found = sweep(
                lambda index, joint: q_factors(rows.index_select(0, index), joint) / scale.index_select(0, index),
                controls,
                self.allowed.index_select(0, rows),
                turns,
                first_improvement=first_improvement,
                tolerance=_TIE,
                feasible=(lambda index, joint: self.feasible(rows[index], joint)) if self.coupled and trade else None,
            )
            return found.controls, found.value * scale

        improved, least = torch.empty_like(policy), values.new_empty(len(rows))
        for part in slices(len(rows), max(1, _TRIALS_PER_CHUNK // sum(size ** len(group) for group in turns))):
            clock.tick()
            scale = sizes(rows[part], policy[part])
            improved[part], least[part] = swept(rows[part], policy[part], scale)
            # If one agent has avoided a huge cost, the tie tolerance was too coarse for the others, so sweep again.
            if len(again := part.start + (least[part].abs() + self.least_cost < 1e-3 * scale).nonzero()[:, 0]):
                improved[again], least[again] = swept(rows[again], policy[again], sizes(rows[again], improved[again]))
        return improved, least

    def sizes(self, values: Tensor, q_factors: QFactors) -> QFactors:
        """Return a function that estimates the magnitude of each Q-factor's terms, which sets its rounding error."""
        # A cost can cancel the values in one of the two sums, but not in both.
        doubled = self.q_factors(2 * values.abs())
        return lambda rows, joint: (q_factors(rows, joint).abs() + doubled(rows, joint).abs()) / 3 + self.least_cost

    def cost_of(self, policy: Tensor, guess: Tensor | None = None, whose: str = "the policy") -> Tensor:
        """Return the cost [states] of `policy`, by solving J = T_mu J. `whose` names the policy in error messages."""
        self.require_end(policy, whose)
        costs, transition = self.under(policy)

        def left_side(values: np.ndarray) -> np.ndarray:
            clock.tick()
            return values - self.discount * transition(torch.from_numpy(values)).numpy()

        system = LinearOperator((len(self),) * 2, left_side, dtype=float)
        values = torch.zeros_like(costs) if guess is None else guess
        # A Krylov method mainly reduces the largest residuals, so states with small costs may need another solve.
        for _ in range(5):
            residual = costs + self.discount * transition(values) - values
            allowance = _RESIDUAL * (costs.abs() + transition(values.abs()) + self.least_cost)
            if (residual.abs() <= allowance).all():
                return values
            scale = float(residual.abs().where(residual.abs() > allowance, 0).max())
            wanted = residual.where(residual.abs() > allowance / 2, 0).numpy() / scale
            with np.errstate(all="ignore"):
                change, status = bicgstab(system, wanted, rtol=1e-13, atol=allowance.min() / 2 / scale, maxiter=200)
            if status > 0 or not np.isfinite(change).all():
                break
            values = values + scale * torch.from_numpy(change)
        return self.solve_slowly(policy, costs, transition)

    def solve_slowly(self, policy: Tensor, costs: Tensor, transition: Transition) -> Tensor:
        """Evaluate `policy` by a slower method, as a fallback for when the Krylov solver fails."""
        values, limit = costs, 100_000
        for _ in range(limit):
            clock.tick()
            values, previous = costs + self.discount * transition(values), values
            if ((values - previous).abs() <= 1e-13 * (values.abs() + self.least_cost)).all():
                return values
        raise MapiError(f"policy evaluation did not converge within {limit:,} iterations")

    def reaches(self, policy: Tensor, goals: Tensor) -> Tensor:
        """Return a mask [states] of the states from which `policy` can reach one of the `goals` [states]."""
        transition = self.under(policy)[1]
        while not torch.equal(wider := goals | (transition(goals.double()) > 0), goals):
            goals = wider
        return goals

    def require_end(self, policy: Tensor, whose: str) -> None:
        """Raise an error if the discount is 1 and `policy` does not terminate, since its cost is then undefined."""
        if self.discount == 1 and (endless := ~self.reaches(policy, self.terminal)).any():
            raise MapiError(
                f"with discount 1 {whose} never ends from {int(endless.sum()):,} of {len(self):,} states, "
                f"such as state {int(endless.nonzero()[0])}; a state ends if every control stays there at no cost"
            )

    def ending(self, policy: Tensor, values: Tensor | None = None, slack: float = 0.0) -> Tensor:
        """Return `policy`, modified to terminate from states where it does not, if the model supports that.

        With `values`, use only controls whose Q-factors are within a relative `slack` of the policy's.
        """
        return policy

    def first_policy(self, policy: Any) -> Tensor:
        """Return a solver's initial policy: `policy`, or else the base policy."""
        return self.checked_policy(policy)

    def first_values(self, values: Any) -> Tensor:
        """Return a solver's initial values: `values`, or else zeros. Reject an undiscounted model that cannot end."""
        self.require_end(self.ending(self.base), "whatever the controls, the problem")
        return self.checked_values(values, "values") * ~self.terminal

    def checked_policy(self, policy: Any) -> Tensor:
        """Validate `policy` and return it as controls [states, agents]. None gives the base policy."""
        if policy is None:
            return self.base
        controls = checked_field("policy", policy, torch.zeros(1, len(self.control_counts), dtype=torch.long))
        if len(controls) != len(self):
            raise MapiError(f"policy: expected a row for each of the {len(self)} states, got {len(controls)}")
        require("policy", (controls >= 0) & (controls < self.allowed.shape[2]), "has a control that does not exist")
        require("policy", self.allowed.gather(2, controls[..., None]), "has a control that is not allowed")
        require("policy", self.feasible(torch.arange(len(self)), controls), "has controls that are not feasible")
        return controls

    def checked_values(self, values: Any, name: str) -> Tensor:
        """Validate `values` and return them as a vector [states]. None gives zeros."""
        zeros = torch.zeros(len(self), dtype=torch.float64)
        checked = zeros if values is None else checked_field(name, values, zeros)
        if len(checked) != len(self):
            raise MapiError(f"{name}: expected a number for each of the {len(self)} states, got {len(checked)}")
        return checked
