"""Conversions between problems and array models, in both directions."""

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from approx_mapi.contract.problem import Problem
from approx_mapi.contract.stages import advance, ended
from approx_mapi.contract.states import State, batch_size, concatenate, require, slices, take
from approx_mapi.errors import MapiError
from approx_mapi.exact.arrays import ArrayModel
from approx_mapi.exact.model import Numbered, Recipe, recipe_of
from approx_mapi.runtime import clock
from approx_mapi.simulation.episodes import chunk_size

BYTES_PER_TRANSITION = 80
"""The memory budgeted for each (state, joint control, noise outcome) during enumeration."""


class TabularProblem(Problem):
    """An `ArrayModel` wrapped as a `Problem`, for online rollout and training."""

    def __init__(self, model: ArrayModel) -> None:
        self.control_counts, self.discount, self.noise_size = model.control_counts, model.discount, 1
        self.model, self.joint, self.places = model, model.joint, model.places
        self.costs, self.mask, self.base, self.ends = model.costs.float(), model.allowed, model.base, model.terminal
        self.usable, matrix = model.usable, model.transitions
        self.bounds, self.targets = (torch.from_numpy(array).long() for array in (matrix.indptr, matrix.indices))
        self.cumulative = torch.from_numpy(np.cumsum(np.r_[0, np.nan_to_num(matrix.data).clip(0, 1)]))

    def initial(self, batch: int) -> Numbered:
        return Numbered(torch.multinomial(self.model.start, batch, replacement=True))

    def step(self, state: Numbered, controls: Tensor, noise: Tensor) -> tuple[Numbered, Tensor]:
        pair = state.number * self.joint + (controls * self.places).sum(1)
        first, end = self.bounds[pair], self.bounds[pair + 1]
        entry = torch.searchsorted(self.cumulative, self.cumulative[first] + noise[:, 0], right=True) - 1
        return Numbered(self.targets[entry.clamp(first, end - 1)]), self.costs[pair]

    def terminal(self, state: Numbered) -> Tensor:
        return self.ends[state.number]

    def allowed(self, state: Numbered) -> Tensor:
        return self.mask[state.number]

    def feasible(self, state: Numbered, controls: Tensor) -> Tensor:
        return self.usable[state.number * self.joint + (controls * self.places).sum(1)]

    def base_policy(self, state: Numbered) -> Tensor:
        return self.base[state.number]

    def features(self, state: Numbered) -> Tensor:
        return (state.number[:, None] == torch.arange(len(self.ends), device=self.device)).float()

    def validate(self, state: Numbered) -> None:
        require("number", (state.number >= 0) & (state.number < len(self.ends)), "names no state")

    def defines(self, method: str) -> bool:
        if method == "feasible" and type(self).feasible is TabularProblem.feasible:
            return self.model.coupled
        return super().defines(method)


@recipe_of.register
def _recipe(problem: TabularProblem) -> Recipe:
    if problem.maximize or type(problem).feasible is not TabularProblem.feasible:
        raise MapiError("a TabularProblem is solved on its ArrayModel: give that the negated rewards, or feasible")
    return Recipe(lambda: problem.model, 1)


class EnumeratedModel(ArrayModel):
    """An `ArrayModel` of all states that a problem can reach from its start states."""

    def __init__(self, problem: Problem, most_states: int) -> None:
        starts, outcomes, probabilities = problem.enumeration()
        joint = torch.cartesian_prod(*map(torch.arange, problem.control_counts)).view(-1, problem.team_size)
        index = _Index(most_states)
        start = index.number(starts)
        branches, targets, costs, feasible = len(joint) * len(outcomes), [], [], []
        for wave in index.waves:  # the list grows as new states are found
            for part in slices(batch_size(wave), max(1, chunk_size(problem) // branches)):
                clock.tick()
                following, cost, is_feasible = _branch(problem, take(wave, part), joint, outcomes)
                feasible.append(is_feasible[:: len(outcomes)])
                targets.append(index.number(following))
                costs.append(cost.double().view(-1, len(outcomes)) @ probabilities.double())
        self._states, columns = concatenate(index.waves), np.concatenate(targets)
        rows, count = np.arange(len(columns)) // len(outcomes), batch_size(self._states)
        weights = np.tile(probabilities.double().numpy(), len(columns) // len(outcomes))
        live = (~ended(problem, self._states)).nonzero()[:, 0]
        allowed = torch.ones(count, problem.team_size, problem.max_controls, dtype=torch.bool)
        base = torch.zeros(count, problem.team_size, dtype=torch.long)
        allowed[live] = problem.allowed(take(self._states, live))
        base[live] = problem.base_policy(take(self._states, live)).long()
        if problem.defines("feasible") and len(broken := live[~problem.feasible(take(self._states, live), base[live])]):
            fields = ", ".join(f"{name}={field[broken[0]].tolist()}" for name, field in self._states._asdict().items())
            raise MapiError(f"base_policy: its controls {base[broken[0]].tolist()} are not feasible at {fields[:200]}")
        super().__init__(
            sparse.csr_array((weights, (rows, columns)), shape=(count * len(joint), count)),
            torch.cat(costs).numpy(),
            problem.control_counts,
            problem.discount,
            allowed=allowed,
            feasible=torch.cat(feasible) if problem.defines("feasible") else None,
            base=base,
            start=np.bincount(start, minlength=count),
        )

    def all_states(self) -> State:
        return self._states


def _branch(problem: Problem, state: State, joint: Tensor, outcomes: Tensor) -> tuple[State, Tensor, Tensor]:
    """Step every state under every joint control and noise outcome. Return next states, costs and feasibility.

    The state is unchanged, at zero cost, if it is terminal or the control is not allowed or not feasible.
    """
    origin, control, outcome = torch.cartesian_prod(
        *map(torch.arange, (batch_size(state), len(joint), len(outcomes)))
    ).T
    following, cost = take(state, origin), torch.zeros(len(origin), dtype=torch.float64)
    live, feasible = (~ended(problem, following)).nonzero()[:, 0], torch.ones(len(origin), dtype=torch.bool)
    if len(live):
        live = live[problem.allowed(take(following, live)).gather(2, joint[control[live], :, None]).all(1)[:, 0]]
    if len(live) and problem.defines("feasible"):
        feasible[live] = problem.feasible(take(following, live), joint[control[live]])
        live = live[feasible[live]]
    if len(live):
        moved, paid = advance(problem, take(following, live), joint[control[live]], outcomes[outcome[live]].float())
        for field, new in zip(following, moved, strict=True):
            field[live] = new
        cost[live] = paid.double()
    return following, cost, feasible


class _Index:
    """Numbers states in order of discovery. `waves` holds each batch of newly found states."""

    def __init__(self, most_states: int) -> None:
        self.most_states = most_states
        self.numbers: dict[bytes, int] = {}
        self.waves: list[State] = []

    def number(self, state: State) -> np.ndarray:
        rows = torch.cat([field.reshape(len(field), -1).double() + 0.0 for field in state], 1).contiguous().numpy()
        keys, first, inverse = np.unique(rows.view(f"V{rows[0].nbytes}")[:, 0], return_index=True, return_inverse=True)
        known = len(self.numbers)
        numbers = np.array([self.numbers.setdefault(key.tobytes(), len(self.numbers)) for key in keys])
        if len(self.numbers) > self.most_states:
            raise MapiError(f"too large to solve exactly: over {self.most_states:,} states, which is all that fits")
        if len(self.numbers) > known:
            self.waves.append(take(state, torch.from_numpy(first[numbers >= known])))
        return numbers[inverse]
