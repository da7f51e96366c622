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
"""Maps values to their expectation one stage later; zero at terminal states."""

Groups = Sequence[Sequence[int]]
_TRIALS_PER_CHUNK = 2**20
_TIE = 1e-10
"""Q-factors this close, relative to their own terms, are equal: rounding must not change a control."""
_RESIDUAL = _TIE / 10
"""How closely a policy's costs satisfy its equation at each state, on the same scale."""


class Numbered(NamedTuple):
    number: Tensor  # [batch]


class Recipe(NamedTuple):
    """How a problem makes a model of its own."""

    build: Callable[[], "Model"]
    bytes_per_state: int


@singledispatch
def recipe_of(problem: object) -> Recipe | None:
    """A kind of problem that has a better model than enumeration gives registers it here."""
    return None


class Model(ABC):
    """Every tolerance here is relative to the values at hand, so a huge cost at one state blurs no other."""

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
    """The smallest size of a stage cost that is not zero. Values near zero are measured against it."""

    @abstractmethod
    def q_factors(self, values: Tensor) -> QFactors:
        """Exact Q-factors, with `values` as the cost-to-go of the next state. They are infinite where infeasible."""

    @abstractmethod
    def greedy(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The joint controls [states, agents] with the least Q-factors, and those [states]."""

    @abstractmethod
    def under(self, policy: Tensor) -> tuple[Tensor, Transition]:
        """The stage costs [states] and the transition of `policy` [states, agents]."""

    def feasible(self, states: Tensor, controls: Tensor) -> Tensor:
        """Which `controls` [n, agents] keep to the constraint between the agents at `states` [n]."""
        return torch.ones(len(states), dtype=torch.bool)

    def all_states(self) -> State:
        """The problem's states in the model's order, so that `policy(model.all_states())` tabulates a policy."""
        return Numbered(torch.arange(len(self)))

    def __len__(self) -> int:
        return len(self.terminal)

    @property
    def everyone(self) -> Groups:
        """All agents as one group: minimisation over joint controls."""
        return [range(len(self.control_counts))]

    def mean(self, values: Tensor) -> float:
        """The average of `values` over the start distribution."""
        return float(self.start @ values)

    def bellman(self, values: Tensor) -> Tensor:
        """The paper's TJ."""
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
        """One sweep from `policy` [n, agents] at `states` [n], by default all: new controls and their Q-factors.

        Where a constraint blocks an agent's control, it may `trade` with the others for it.
        """
        agents, size = self.allowed.shape[1:]
        turns = checked_groups([[i] for i in range(agents)] if groups is None else groups, agents, "order or groups")
        rows = torch.arange(len(self)) if states is None else states
        q_factors = self.q_factors(values)
        sizes = self.sizes(values, q_factors)
        if len(turns) == 1 and not first_improvement:
            (best, least), standing = (it[rows] for it in self.greedy(values)), q_factors(rows, policy)
            better = least < standing - _TIE * sizes(rows, policy)
            return best.where(better[:, None], policy), least.where(better, standing)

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
            # Where one agent has shed a huge cost, the others must not be judged on its scale.
            if len(again := part.start + (least[part].abs() + self.least_cost < 1e-3 * scale).nonzero()[:, 0]):
                improved[again], least[again] = swept(rows[again], policy[again], sizes(rows[again], improved[again]))
        return improved, least

    def sizes(self, values: Tensor, q_factors: QFactors) -> QFactors:
        """About how large the terms of each of the `q_factors` of `values` are, and so its rounding error."""
        # A cost can cancel the values in one of the two sums, but not in both.
        doubled = self.q_factors(2 * values.abs())
        return lambda rows, joint: (q_factors(rows, joint).abs() + doubled(rows, joint).abs()) / 3 + self.least_cost

    def cost_of(self, policy: Tensor, guess: Tensor | None = None, whose: str = "the policy") -> Tensor:
        """The solution of J = T_mu J."""
        self.require_end(policy, whose)
        costs, transition = self.under(policy)

        def left_side(values: np.ndarray) -> np.ndarray:
            clock.tick()
            return values - self.discount * transition(torch.from_numpy(values)).numpy()

        system = LinearOperator((len(self),) * 2, left_side, dtype=float)
        values = torch.zeros_like(costs) if guess is None else guess
        # A Krylov method attends to the largest residuals, so states with small costs may need another round.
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
        """Policy evaluation where the Krylov method has broken down."""
        values, limit = costs, 100_000
        for _ in range(limit):
            clock.tick()
            values, previous = costs + self.discount * transition(values), values
            if ((values - previous).abs() <= 1e-13 * (values.abs() + self.least_cost)).all():
                return values
        raise MapiError(f"policy evaluation did not converge within {limit:,} iterations")

    def reaches(self, policy: Tensor, goals: Tensor) -> Tensor:
        """From which states [states] `policy` can reach one of the `goals` [states]."""
        transition = self.under(policy)[1]
        while not torch.equal(wider := goals | (transition(goals.double()) > 0), goals):
            goals = wider
        return goals

    def require_end(self, policy: Tensor, whose: str) -> None:
        """Without discounting, only a policy that ends has a cost."""
        if self.discount == 1 and (endless := ~self.reaches(policy, self.terminal)).any():
            raise MapiError(
                f"with discount 1 {whose} never ends from {int(endless.sum()):,} of {len(self):,} states, "
                f"such as state {int(endless.nonzero()[0])}; a state ends if every control stays there at no cost"
            )

    def ending(self, policy: Tensor, values: Tensor | None = None, slack: float = 0.0) -> Tensor:
        """`policy`, changed toward an end where it has none, if this model knows how.

        With `values`, only to controls whose Q-factors are within a relative `slack` of the policy's.
        """
        return policy

    def first_policy(self, policy: Any) -> Tensor:
        """Where a solver starts: at `policy`, or else at the base policy."""
        return self.checked_policy(policy)

    def first_values(self, values: Any) -> Tensor:
        """Where a solver starts: at `values`, or else at zero. Refuses a model in which they would never settle."""
        self.require_end(self.ending(self.base), "whatever the controls, the problem")
        return self.checked_values(values, "values") * ~self.terminal

    def checked_policy(self, policy: Any) -> Tensor:
        """`policy` as allowed controls [states, agents]; the base policy if None."""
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
        """`values` as a vector [states]; zeros if None."""
        zeros = torch.zeros(len(self), dtype=torch.float64)
        checked = zeros if values is None else checked_field(name, values, zeros)
        if len(checked) != len(self):
            raise MapiError(f"{name}: expected a number for each of the {len(self)} states, got {len(checked)}")
        return checked
