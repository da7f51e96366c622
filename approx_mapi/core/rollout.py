"""Online rollout: a policy that improves on a base policy at each state it meets, with no training."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from approx_mapi.config.settings import RolloutSettings
from approx_mapi.core.problem import Policy, Problem, SequentialPolicy, Value
from approx_mapi.core.q_factors import Estimator
from approx_mapi.core.simulation import advance, ended, episode_cap
from approx_mapi.core.states import State, batch_size, slices, take
from approx_mapi.core.sweep import Context, Improvement, QFactors, checked_groups, sweep
from approx_mapi.core.turns import sweep_in_best_order, sweep_in_order, unheard
from approx_mapi.errors import MapiError


class Rollout:
    """Multiagent rollout of `base`, by default the problem's base policy.

    `options` are the fields of `RolloutSettings`. `terminal_value` ends truncated rollouts, and
    `guess` stands in for the controls that an agent has not heard. `q_factors` and `decisions`
    count the work done so far.
    """

    def __init__(
        self,
        problem: Problem,
        base: Policy | None = None,
        *,
        terminal_value: Value | None = None,
        guess: Policy | None = None,
        **options: Any,
    ) -> None:
        self.problem, self.guess = problem, guess
        self.settings = settings = RolloutSettings.parse(options, "rollout.")
        if base is None and problem.defines("base_control"):
            base = SequentialPolicy(problem.base_control, problem.team_size)
        self.base = base or problem.base_policy
        if settings.terminal == "steady":
            if problem.discount == 1:
                raise MapiError("rollout.terminal: 'steady' needs a discount below 1")
            terminal_value = self._steady_cost
        elif settings.terminal == "network" and terminal_value is None:
            raise MapiError("rollout.terminal: 'network' needs a value network")
        stages = episode_cap(problem, self.base) if settings.truncate is None else settings.truncate
        self.estimator = Estimator(
            problem, self.base, stages, terminal_value, settings.samples, settings.certainty_equivalent
        )
        agents = problem.team_size
        groups = [range(agents)] if settings.groups == "all" else settings.groups
        if isinstance(settings.order, list):
            groups = [[agent] for agent in settings.order]
        name = "rollout.groups" if settings.groups is not None else "rollout.order"
        self.groups = checked_groups([[agent] for agent in range(agents)] if groups is None else groups, agents, name)
        if any(not 0 <= agent < agents for link in settings.links or () for agent in link):
            raise MapiError(f"rollout.links: the agents are 0 to {agents - 1}")
        self.q_factors = self.decisions = 0

    @torch.no_grad()
    def __call__(self, state: State) -> Tensor:
        """Controls [batch, agents]."""
        self.decisions += batch_size(state)
        return torch.cat([part.controls for part in self._minimise(state, self.settings.steps)])

    act = __call__

    def _minimise(self, state: State, steps: int) -> Iterator[Improvement]:
        """Look `steps` stages ahead from `state`, chunk by chunk."""
        estimator = self.estimator
        if steps > 1:
            estimator = replace(estimator, stages=0, terminal_value=partial(self._least_q_factor, steps=steps - 1))
        trials = sum(self.problem.max_controls ** len(group) for group in self.groups)
        for part in slices(batch_size(state), estimator.states_at_once(trials)):
            chunk = take(state, part)
            improvement = self._take_turns(chunk, estimator.at(chunk))
            self.q_factors += improvement.computed
            yield improvement

    def _least_q_factor(self, state: State, steps: int) -> Tensor:
        live = (~ended(self.problem, state)).nonzero()[:, 0]
        value = torch.zeros(batch_size(state), device=live.device)
        if len(live):
            value[live] = torch.cat([part.value for part in self._minimise(take(state, live), steps)])
        return value

    def _take_turns(self, state: State, q_factors: QFactors) -> Improvement:
        settings, controls, allowed = self.settings, self.base(state).long(), self.problem.allowed(state)
        first = settings.first_improvement
        if settings.order == "optimised":
            return sweep_in_best_order(q_factors, controls, allowed, first)
        if settings.order == "state":
            order = self.problem.agent_order(state)
        elif settings.order == "random":
            order = torch.rand(controls.shape, device=controls.device).argsort(1)
        else:
            context = self._silence(state, controls, None)
            respond = None if context else self._response(state)
            return sweep(
                q_factors, controls, allowed, self.groups, first_improvement=first, context=context, respond=respond
            )
        context = self._silence(state, controls, order)
        return sweep_in_order(q_factors, controls, allowed, order, first_improvement=first, context=context)

    def _silence(self, state: State, controls: Tensor, order: Tensor | None) -> Context | None:
        """What agents see if some of their predecessors' controls do not reach them."""
        if self.settings.delay == 0 and self.settings.links is None:
            return None
        guess = controls if self.guess is None else self.guess(state).long()
        return unheard(guess, order, self.groups, self.settings.delay, self.settings.links)

    def _response(self, state: State) -> Context | None:
        """A base policy that sees its predecessors' controls answers each trial, if turns go in its order."""
        base, turns = self.base, [agent for group in self.groups for agent in group]
        if not isinstance(base, SequentialPolicy) or turns != sorted(turns):
            return None

        def context(rows: Tensor, joint: Tensor, group: Sequence[int]) -> Tensor:
            return base.complete(take(state, rows), joint[:, : group[-1] + 1])

        return context

    def _steady_cost(self, state: State) -> Tensor:
        """The cost of going on for ever at this stage's cost."""
        problem = self.problem
        nominal = torch.full((batch_size(state), problem.noise_size), problem.nominal_noise, device=problem.device)
        return advance(problem, state, self.base(state), nominal)[1] / (1 - problem.discount)
