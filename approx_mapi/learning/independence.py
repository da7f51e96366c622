"""Q-factors of a team whose agents are coupled by the cost alone.

There an agent's row of the next state depends on its own control only. One step in which all agents take a control
then shows what it does to each of them, and the value of any joint control is a sum of encodings that are at hand.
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

_MOST_CONTROLS = 8
_ROWS_AT_ONCE = 2**14


def may_be_independent(policy: NetworkPolicy) -> bool:
    """Whether all agents may take one control at once, and the value network has a row for each."""
    problem = policy.problem
    is_free = problem.control_ranges is None and not (problem.defines("feasible") or problem.defines("terminal"))
    is_free &= not problem.defines("options")
    return is_free and problem.max_controls <= _MOST_CONTROLS and not policy.features.own_value


@torch.no_grad()
def are_independent(policy: NetworkPolicy, sample: Probe) -> bool:
    """Whether, at the sampled states, some agents' controls leave all other rows of the value network alone."""
    if not may_be_independent(policy):
        return False
    problem, (state, controls) = policy.problem, some_stages(sample)
    draws = torch.rand(len(controls), problem.noise_size, device=problem.device)
    others = disturbed(problem, state, controls, torch.rand(len(controls), 1, device=problem.device))
    before, after = (policy.value_inputs(advance(problem, state, it, draws)[0]) for it in (controls, others))
    for one, other in zip(leaves(before), leaves(after), strict=True):
        if one.shape != other.shape:
            return False
        is_same = agree(one, other)
        if not (is_same[controls == others] if one.shape[1] == problem.team_size else is_same).all():
            return False
    return True


def _all_taking(problem: Problem, state: State) -> Tensor:
    """Joint controls [controls, batch, agents]. An agent that is not allowed one takes the first that it is."""
    allowed = problem.allowed(state)
    control = torch.arange(allowed.shape[2], device=allowed.device)[:, None, None]
    return control.where(allowed.permute(2, 0, 1), allowed.int().argmax(2))


def _sum_of_rows(table: Tensor, entries: Tensor, counted: Tensor) -> Tensor:
    """The sum [n, width] of the rows `entries` [n, k] of `table` that are `counted` [n, k]. Its row 0 is all zeros."""
    if table.device.type != "cpu":  # to pick the entries out, a GPU would have to wait for their number
        return embedding_bag(entries * counted, table, mode="sum", padding_idx=0)
    counts = counted.sum(1)
    return embedding_bag(entries[counted], table, counts.cumsum(0) - counts, mode="sum")


@dataclass(frozen=True, kw_only=True)
class IndependentEstimator(Estimator):
    """One step on the value network of `networks`, at the price of a stage cost for each trial."""

    networks: NetworkPolicy

    @property
    def redraws(self) -> bool:
        """New noise would need all encodings again."""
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
        first_noise, alike = (
            noise.stratified(count, draws, problem.noise_size, problem.device),
            _all_taking(problem, state),
        )
        pooled, changes, goes_on, is_cost_random = self._encodings(state, alike, first_noise)
        sample = torch.arange(draws if is_cost_random else 1, device=problem.device)

        def estimate(rows: Tensor, controls: Tensor) -> Tensor:
            clock.tick()
            repeated, streams = rows.repeat_interleave(len(sample)), (rows[:, None] * draws + sample).flatten()
            tried = controls.repeat_interleave(len(sample), 0)
            cost = advance(problem, take(state, repeated), tried, take_rows(first_noise, streams))[1]
            entries = (controls * count + rows[:, None]) * team + torch.arange(team, device=rows.device)
            change = _sum_of_rows(changes, entries, controls != alike[0, rows])
            value = self.networks.value_network.read_off((pooled[rows] + change).view(len(rows) * draws, -1))
            return cost.view(len(rows), -1).mean(1) + problem.discount * value.view(-1, draws).mean(1) * goes_on[rows]

        @torch.no_grad()
        def q_factors(rows: Tensor, controls: Tensor) -> Tensor:
            parts = slices(len(rows), max(1, 4 * self._rows_at_once // team // len(sample)))
            return torch.cat([estimate(rows[it], controls[it]) for it in parts] if len(rows) else [pooled[:0, 0]])

        return q_factors

    def _encodings(self, state: State, alike: Tensor, first_noise: Tensor) -> tuple[Tensor, Tensor, Tensor, bool]:
        """The pooled successors [states, draws * width] under `alike[0]`, and what each agent's other controls add to
        them [controls * states * agents, draws * width]. Also which states [states] are not at the last stage, and
        whether a stage's cost depends on its noise.
        """
        problem, draws, network = self.problem, self.draws, self.networks.value_network
        (controls, count, team), width = alike.shape, network.combine.in_features
        pooled, goes_on = first_noise.new_empty(count, draws, width), first_noise.new_empty(count)
        changes, cost_varies = first_noise.new_empty(controls, count, team, draws, width), []
        for part in slices(count, max(1, self._rows_at_once // team // draws)):
            streams = torch.arange(part.start * draws, part.stop * draws, device=problem.device)
            repeated, luck = take(state, streams // draws), take_rows(first_noise, streams)
            for control, joint in enumerate(alike):
                clock.tick()
                following, cost = advance(problem, repeated, joint[streams // draws], luck)
                cost_varies.append(cost.view(-1, draws).diff().any())
                with self.networks.autocast():
                    own, rest = network.contributions(self.networks.features.for_value(following), team)
                changes[control, part] = own.unflatten(0, (-1, draws)).transpose(1, 2)
                if control == 0:
                    pooled[part] = (own.sum(1, dtype=torch.float32) + rest).view(-1, draws, width)
                    goes_on[part] = ~ended(problem, following)[::draws]
            changes[1:, part] -= changes[0, part]
        changes[0] = 0
        return pooled.flatten(1), changes.view(-1, draws * width), goes_on, bool(torch.stack(cost_varies).any())
