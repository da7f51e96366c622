"""Fast Q-factors for a team whose agents are coupled only through the cost.

An agent's row of the next state then depends only on its own control. One step in which all agents take the same
control shows its effect on each of them, and the value of any joint control follows from a sum of cached encodings.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from approx_mapi.contract.problem import Problem, batch_scale, working_bytes
from approx_mapi.contract.stages import advance, ended
from approx_mapi.contract.states import State, batch_size, leaves, slices, take, take_rows
from approx_mapi.features.probing import Probe, agree, disturbed, some_stages
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.rollout.q_factors import Estimator
from approx_mapi.rollout.sweep import QFactors
from approx_mapi.runtime import clock, noise

_MAX_CONTROLS = 8
_ROWS_AT_ONCE = 2**14


def may_be_independent(policy: NetworkPolicy) -> bool:
    """Return whether all agents may take the same control at once, and the value network has a row for each agent."""
    problem = policy.problem
    is_free = problem.control_ranges is None and not (problem.defines("feasible") or problem.defines("terminal"))
    is_free &= not problem.defines("options")
    return is_free and problem.max_controls <= _MAX_CONTROLS and not policy.features.own_value


@torch.no_grad()
def are_independent(policy: NetworkPolicy, sample: Probe) -> bool:
    """Test at sampled states that changing some agents' controls changes only those agents' value inputs."""
    if not may_be_independent(policy):
        return False
    problem, (state, controls) = policy.problem, some_stages(sample)
    draws = torch.rand(len(controls), problem.noise_size, device=problem.device)
    others = disturbed(problem, state, controls, torch.rand(len(controls), 1, device=problem.device))
    before, after = (policy.value_inputs(advance(problem, state, joint, draws)[0]) for joint in (controls, others))
    for one, other in zip(leaves(before), leaves(after), strict=True):
        if one.shape != other.shape:
            return False
        is_same = agree(one, other)
        if not (is_same[controls == others] if one.shape[1] == problem.team_size else is_same).all():
            return False
    return True


def _all_taking(problem: Problem, state: State) -> Tensor:
    """Return joint controls [controls, batch, agents] in which all agents take each control, or their first allowed."""
    allowed = problem.allowed(state)
    control = torch.arange(allowed.shape[2], device=allowed.device)[:, None, None]
    return control.where(allowed.permute(2, 0, 1), allowed.int().argmax(2))


def _sum_of_rows(table: Tensor, entries: Tensor, counted: Tensor) -> Tensor:
    """Sum the rows `entries` [n, k] of `table` where `counted` [n, k], giving [n, width]. Row 0 must be all zeros."""
    if table.device.type != "cpu":  # boolean indexing would make a GPU synchronise with the host
        return embedding_bag(entries * counted, table, mode="sum", padding_idx=0)
    counts = counted.sum(1)
    return embedding_bag(entries[counted], table, counts.cumsum(0) - counts, mode="sum")


@dataclass(frozen=True, kw_only=True)
class IndependentEstimator(Estimator):
    """One-step Q-factors on the value network of `networks`. A trial needs a stage cost but no new encoding."""

    networks: NetworkPolicy

    @property
    def redraws(self) -> bool:
        """False, because new noise would require recomputing all encodings."""
        return False

    @property
    def _rows_at_once(self) -> int:
        return _ROWS_AT_ONCE * batch_scale(self.problem)

    def states_at_once(self, trials: int) -> int:
        problem, width = self.problem, self.networks.value_network.combine.in_features
        table = 4 * width * self.draws * problem.team_size * problem.max_controls
        return max(1, min(super().states_at_once(trials), working_bytes(problem) // table))

    @torch.no_grad()
    def at(self, state: State) -> QFactors:
        problem, draws, count, team = self.problem, self.draws, batch_size(state), self.problem.team_size
        first_noise, all_taking = (
            noise.stratified(count, draws, problem.noise_size, problem.device),
            _all_taking(problem, state),
        )
        pooled, changes, continues, is_cost_random = self._encodings(state, all_taking, first_noise)
        sample = torch.arange(draws if is_cost_random else 1, device=problem.device)

        def estimate(rows: Tensor, controls: Tensor) -> Tensor:
            clock.tick()
            repeated, streams = rows.repeat_interleave(len(sample)), (rows[:, None] * draws + sample).flatten()
            tried = controls.repeat_interleave(len(sample), 0)
            cost = advance(problem, take(state, repeated), tried, take_rows(first_noise, streams))[1]
            entries = (controls * count + rows[:, None]) * team + torch.arange(team, device=rows.device)
            change = _sum_of_rows(changes, entries, controls != all_taking[0, rows])
            value = self.networks.value_network.read_off((pooled[rows] + change).view(len(rows) * draws, -1))
            return cost.view(len(rows), -1).mean(1) + problem.discount * value.view(-1, draws).mean(1) * continues[rows]

        @torch.no_grad()
        def q_factors(rows: Tensor, controls: Tensor) -> Tensor:
            parts = slices(len(rows), max(1, 4 * self._rows_at_once // team // len(sample)))
            return torch.cat([estimate(rows[part], controls[part]) for part in parts] if len(rows) else [pooled[:0, 0]])

        return q_factors

    def _encodings(self, state: State, all_taking: Tensor, first_noise: Tensor) -> tuple[Tensor, Tensor, Tensor, bool]:
        """Encode the successor states under each joint control in `all_taking`.

        Return the pooled encodings [states, draws * width] under `all_taking[0]`; the change in them from each agent's
        other controls [controls * states * agents, draws * width]; a mask [states] of the states that are not at the
        last stage; and whether the stage cost depends on the noise.
        """
        problem, draws, network = self.problem, self.draws, self.networks.value_network
        (controls, count, team), width = all_taking.shape, network.combine.in_features
        pooled, continues = first_noise.new_empty(count, draws, width), first_noise.new_empty(count)
        changes, cost_varies = first_noise.new_empty(controls, count, team, draws, width), []
        for part in slices(count, max(1, self._rows_at_once // team // draws)):
            streams = torch.arange(part.start * draws, part.stop * draws, device=problem.device)
            repeated, part_noise = take(state, streams // draws), take_rows(first_noise, streams)
            for control, joint in enumerate(all_taking):
                clock.tick()
                following, cost = advance(problem, repeated, joint[streams // draws], part_noise)
                cost_varies.append(cost.view(-1, draws).diff().any())
                with self.networks.autocast():
                    own, rest = network.contributions(self.networks.features.for_value(following), team)
                changes[control, part] = own.unflatten(0, (-1, draws)).transpose(1, 2)
                if control == 0:
                    pooled[part] = (own.sum(1, dtype=torch.float32) + rest).view(-1, draws, width)
                    continues[part] = ~ended(problem, following)[::draws]
            changes[1:, part] -= changes[0, part]
        changes[0] = 0
        return pooled.flatten(1), changes.view(-1, draws * width), continues, bool(torch.stack(cost_varies).any())
