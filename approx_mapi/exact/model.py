"""A problem on enumerated states, and its Bellman operators. Values are float64 tensors [states]."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator, bicgstab
from torch import Tensor

from approx_mapi.core.states import State, checked_field, require, slices
from approx_mapi.core.sweep import QFactors, checked_groups, sweep
from approx_mapi.errors import MapiError

Transition = Callable[[Tensor], Tensor]
"""Maps values to their expectation one stage later; zero at terminal states."""

Groups = Sequence[Sequence[int]]
_TRIALS_PER_CHUNK = 2**20
_TIE = 1e-10
"""Q-factors this close, relative to the largest value, are equal: rounding must not change a control."""


class Numbered(NamedTuple):
    number: Tensor  # [batch]


class Model(ABC):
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

    @abstractmethod
    def q_factors(self, values: Tensor) -> QFactors:
        """Exact Q-factors, with `values` as the cost-to-go of the next state."""

    @abstractmethod
    def under(self, policy: Tensor) -> tuple[Tensor, Transition]:
        """The stage costs [states] and the transition of `policy` [states, agents]."""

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
        return self.improve(values, self.base, self.everyone)[1]

    def improve(
        self, values: Tensor, policy: Tensor, groups: Groups | None = None, first_improvement: bool = False
    ) -> tuple[Tensor, Tensor]:
        """One sweep at every state: the new policy [states, agents] and its Q-factors [states]."""
        agents, size = self.allowed.shape[1:]
        groups = checked_groups([[i] for i in range(agents)] if groups is None else groups, agents, "order or groups")
        q_factors, tolerance = self.q_factors(values), _TIE * float(values.abs().max())
        improved, least = torch.empty_like(policy), torch.empty_like(values)
        for part in slices(len(self), max(1, _TRIALS_PER_CHUNK // sum(size ** len(group) for group in groups))):
            improved[part], least[part], *_ = sweep(
                lambda rows, joint, first=part.start: q_factors(rows + first, joint),  # type: ignore[misc]
                policy[part],
                self.allowed[part],
                groups,
                first_improvement=first_improvement,
                tolerance=tolerance,
            )
        return improved, least

    def cost_of(self, policy: Tensor, guess: Tensor | None = None) -> Tensor:
        """The solution of J = T_mu J."""
        self.require_end(policy)
        costs, transition = self.under(policy)
        scale = float(costs.abs().max()) or 1.0

        def residual(values: np.ndarray) -> np.ndarray:
            return values - self.discount * transition(torch.from_numpy(values)).numpy()

        system, wanted = LinearOperator((len(self),) * 2, residual, dtype=float), costs.numpy() / scale
        with np.errstate(all="ignore"):
            first = None if guess is None else guess.numpy() / scale
            values = bicgstab(system, wanted, first, rtol=1e-13, maxiter=200)[0]
            solved = np.abs(residual(values) - wanted).max() <= 1e-9
        return torch.from_numpy(values) * scale if solved else self.solve_slowly(policy, costs, transition)

    def solve_slowly(self, policy: Tensor, costs: Tensor, transition: Transition) -> Tensor:
        """Policy evaluation where the Krylov method has broken down."""
        values, limit = costs, 100_000
        for _ in range(limit):
            values, previous = costs + self.discount * transition(values), values
            if (values - previous).abs().max() <= 1e-13 * values.abs().max():
                return values
        raise MapiError(f"policy evaluation did not converge within {limit:,} iterations")

    def require_end(self, policy: Tensor) -> None:
        """Without discounting, only a policy that ends has a cost."""
        if self.discount == 1 and (endless := ~self.can_end(policy)).any():
            raise MapiError(
                f"with discount 1 the policy never ends from {int(endless.sum()):,} of {len(self):,} states, "
                f"such as state {int(endless.nonzero()[0])}"
            )

    def can_end(self, policy: Tensor) -> Tensor:
        """From which states [states] `policy` can reach a terminal one."""
        reaches, transition = self.terminal, self.under(policy)[1]
        while not torch.equal(wider := reaches | (transition(reaches.double()) > 0), reaches):
            reaches = wider
        return reaches

    def checked_policy(self, policy: Any) -> Tensor:
        """`policy` as allowed controls [states, agents]; the base policy if None."""
        if policy is None:
            return self.base
        controls = checked_field("policy", policy, torch.zeros(1, len(self.control_counts), dtype=torch.long))
        if len(controls) != len(self):
            raise MapiError(f"policy: expected a row for each of the {len(self)} states, got {len(controls)}")
        require("policy", (controls >= 0) & (controls < self.allowed.shape[2]), "has a control that does not exist")
        require("policy", self.allowed.gather(2, controls[..., None]), "has a control that is not allowed")
        return controls

    def checked_values(self, values: Any, name: str) -> Tensor:
        """`values` as a vector [states]; zeros if None."""
        zeros = torch.zeros(len(self), dtype=torch.float64)
        checked = zeros if values is None else checked_field(name, values, zeros)
        if len(checked) != len(self):
            raise MapiError(f"{name}: expected a number for each of the {len(self)} states, got {len(checked)}")
        return checked
