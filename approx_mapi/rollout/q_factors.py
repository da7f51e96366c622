"""Monte Carlo Q-factors: full rollout, truncated rollout, and one step on a value function."""

from dataclasses import dataclass

import torch
from torch import Tensor

from approx_mapi.contract.problem import Policy, Problem, Value, has_own_base_policy, working_bytes
from approx_mapi.contract.stages import advance, ended
from approx_mapi.contract.states import State, batch_size, slices, take, take_rows
from approx_mapi.rollout.sweep import QFactors
from approx_mapi.runtime import clock, noise
from approx_mapi.simulation.episodes import chunk_size, simulate


@dataclass(frozen=True)
class Estimator:
    """Estimates Q-factors by one stage under the tried controls, `stages` of `policy`, then `terminal_value`."""

    problem: Problem
    policy: Policy
    stages: int
    terminal_value: Value | None
    samples: int
    certainty_equivalent: bool = False
    sharing: int = 1
    """The number of consecutive states that share common random numbers in their first stage."""

    @property
    def draws(self) -> int:
        """The number of simulations per Q-factor. One is enough if nothing is random."""
        random_base = self.stages > 0 and not has_own_base_policy(self.problem)
        return self.samples if self.problem.noise_size > 0 or random_base else 1

    @property
    def redraws(self) -> bool:
        """Whether each agent's turn should use fresh noise, which must then be cheap to draw."""
        return self.draws > 1

    def states_at_once(self, trials: int) -> int:
        """Return how many states fit the memory budget in one sweep, with their noise and `trials` trials each."""
        each = 32 * trials + 16 * self.draws * (self.problem.noise_size + 1)
        return max(1, min(chunk_size(self.problem), working_bytes(self.problem) // each))

    def at(self, state: State) -> QFactors:
        """Return the Q-factor function of `state`. Controls at one state are compared with common random numbers.

        Q-factors are float64 if the costs are, so that a large constant does not round away their differences.
        """
        problem, draws, count = self.problem, self.draws, batch_size(state)
        first_noise = noise.stratified(-(-count // self.sharing), draws, problem.noise_size, problem.device)
        keys = noise.new_keys(count * draws if self.stages > 0 else 0, problem.device)
        sample = torch.arange(draws, device=problem.device)

        def estimate(rows: Tensor, controls: Tensor) -> Tensor:
            clock.tick()
            streams = (rows[:, None] * draws + sample).flatten()
            repeated = take(state, rows.repeat_interleave(draws))
            drawn = take_rows(first_noise, (rows[:, None] // self.sharing * draws + sample).flatten())
            following, cost = advance(problem, repeated, controls.repeat_interleave(draws, 0), drawn)
            if self.stages > 0:
                rest = (self.stages, self.terminal_value, self.certainty_equivalent)
                cost = cost + problem.discount * simulate(problem, self.policy, following, keys[streams], *rest).costs
            elif self.terminal_value is not None:
                value = torch.where(ended(problem, following), 0, self.terminal_value(following))
                cost = cost + problem.discount * value
            return cost.view(-1, draws).mean(1)

        @torch.no_grad()
        def q_factors(rows: Tensor, controls: Tensor) -> Tensor:
            if len(rows) == 0:
                return torch.zeros(0, device=problem.device)
            parts = slices(len(rows), max(1, chunk_size(problem) // draws))
            return torch.cat([estimate(rows[part], controls[part]) for part in parts])

        return q_factors

    def among(self, states: State, chosen: Tensor | slice) -> QFactors:
        """Return the Q-factor function of the `chosen` rows of `states`."""
        return self.at(take(states, chosen))

    def of(self, state: State, controls: Tensor) -> Tensor:
        """Return the Q-factor [batch] of one joint control [batch, agents] at each state."""
        estimates, groups = [], max(1, chunk_size(self.problem) // self.draws // self.sharing)
        for part in slices(len(controls), groups * self.sharing):
            rows = torch.arange(part.stop - part.start, device=controls.device)
            estimates.append(self.at(take(state, part))(rows, controls[part]))
        return torch.cat(estimates).float()
