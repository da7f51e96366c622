"""Online rollout: a policy that improves on a base policy at each state it visits, with no training."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Never

import torch
from torch import Tensor

from approx_mapi.adapters.conversion import as_policy, as_problem
from approx_mapi.config.settings import RolloutSettings
from approx_mapi.contract.adapter import for_branching, reader_of, traits_of
from approx_mapi.contract.checks import check_briefly
from approx_mapi.contract.constraints import feasibility
from approx_mapi.contract.controls import as_list, bounds, checked_controls, require_choice
from approx_mapi.contract.devices import from_any_device, state_on
from approx_mapi.contract.problem import Policy, Problem, SequentialPolicy, Value
from approx_mapi.contract.stages import advance, ended
from approx_mapi.contract.states import State, batch_size, slices, take
from approx_mapi.errors import MapiError
from approx_mapi.rollout.q_factors import Estimator
from approx_mapi.rollout.real_controls import POINTS, sweep_real
from approx_mapi.rollout.sweep import Context, Improvement, QFactors, checked_groups, sweep
from approx_mapi.rollout.turns import (
    Sweeper,
    sweep_at_once,
    sweep_in_best_order,
    sweep_in_order,
    turns_by_proximity,
    unheard,
)
from approx_mapi.runtime.copies import altered
from approx_mapi.simulation.lengths import episode_cap, settling_stages

_DEFAULT = RolloutSettings()


class Rollout:
    """Multiagent rollout of `base`, by default the base policy of `problem`, which may also be a Simulator.

    `terminal_value` bootstraps truncated rollouts, and `guess` replaces the controls that an agent has
    not received. The other keywords are the fields of `RolloutSettings`. `q_factors`, `turns` and
    `decisions` count the work done so far.
    """

    def __init__(
        self,
        problem: Problem | Any,
        base: Policy | None = None,
        *,
        terminal_value: Value | None = None,
        guess: Policy | None = None,
        samples: int = _DEFAULT.samples,
        truncate: int | None = _DEFAULT.truncate,
        terminal: Literal["zero", "steady", "network"] = _DEFAULT.terminal,
        steps: int = _DEFAULT.steps,
        certainty_equivalent: bool = _DEFAULT.certainty_equivalent,
        order: Literal["fixed", "random", "state", "optimised"] | Sequence[int] = _DEFAULT.order,
        groups: Literal["all"] | Sequence[Sequence[int]] | None = _DEFAULT.groups,
        radius: float | None = _DEFAULT.radius,
        refinements: int = _DEFAULT.refinements,
        first_improvement: bool = _DEFAULT.first_improvement,
        delay: Literal["forever"] | int = _DEFAULT.delay,
        links: Sequence[Sequence[int]] | None = _DEFAULT.links,
        **misspelt: Never,
    ) -> None:
        given = locals()
        options = {name: given[name] for name in RolloutSettings.model_fields if name not in ("base", "guess")}
        self.settings = settings = RolloutSettings.parse(options | misspelt, "rollout.")
        self.problem: Problem = for_branching(as_problem(problem))
        base, self.guess = (
            None if policy is None else as_policy(policy, problem, self.problem) for policy in (base, guess)
        )
        check_briefly(self.problem, base)
        self.base = self._guarded(base)
        self.groups = self._checked_groups()
        self.estimator = self._estimator(terminal_value)
        self.sweeper: Sweeper = sweep
        if self.problem.control_ranges is not None:
            self.sweeper = partial(sweep_real, refinements=settings.refinements)
        if settings.radius is not None:
            self._positions(state_on(self.problem.example(), self.problem.device))
        if traits_of(self.problem).keeps_time:
            warnings.warn("rollout plans on copies of the environment, and so on its hidden variables", stacklevel=2)
        self.q_factors = self.turns = self.decisions = 0

    @from_any_device
    @torch.no_grad()
    def __call__(self, state: State) -> Tensor:
        """Return the controls [batch, agents]."""
        require_choice(self.problem, state)
        self.decisions += batch_size(state)
        return torch.cat([part.controls for part in self._minimise(state, self.settings.steps)])

    act = __call__

    def decide(self, state: Any, stage: int | None = None) -> list[Any]:
        """Return each agent's control at one state in your own format. Pass `stage` if there is a horizon."""
        return as_list(self.problem, self(reader_of(self.problem).batch_of_one(state, stage))[0])

    def reset(self, env: Any = None) -> None:
        """Start an episode. Online rollout keeps nothing from one decision to the next."""

    def _guarded(self, base: Policy | None) -> Policy:
        """Return the base policy. Under `feasible` its controls are always checked, and it never responds to trials."""
        problem = self.problem
        if base is None and problem.defines("base_control"):
            base = SequentialPolicy(problem.base_control, problem.team_size)
        policy = base or problem.base_policy
        if not problem.defines("feasible"):
            return policy
        if self.settings.delay != 0 or self.settings.links is not None or self.settings.radius is not None:
            raise MapiError(
                "rollout: agents that do not hear each other could break the constraint `feasible` together, "
                "so drop delay, links and radius"
            )
        return lambda state: checked_controls(problem, state, policy(state), "the base policy")

    def _checked_groups(self) -> list[list[int]]:
        settings, agents = self.settings, self.problem.team_size
        if any(not 0 <= agent < agents for link in settings.links or () for agent in link):
            raise MapiError(f"rollout.links: the agents are 0 to {agents - 1}")
        if settings.groups is not None:
            groups = [range(agents)] if settings.groups == "all" else settings.groups
            return checked_groups(groups, agents, "rollout.groups")
        order = settings.order if isinstance(settings.order, list) else range(agents)
        return checked_groups([[agent] for agent in order], agents, "rollout.order")

    def _estimator(self, terminal_value: Value | None) -> Estimator:
        problem, settings, stages = self.problem, self.settings, self.settings.truncate
        if problem.average and problem.discount != 1:
            problem = altered(problem, discount=1.0)
        if settings.terminal == "steady":
            if problem.discount == 1:
                raise MapiError("rollout.terminal: 'steady' needs a discount below 1")
            terminal_value = self._steady_cost
        elif settings.terminal == "network" and terminal_value is None:
            raise MapiError("rollout.terminal: 'network' needs a value network")
        if stages is None:
            # Once the problem has forgotten the first control, further stages add the same to every Q-factor.
            stages = (settling_stages if problem.average else episode_cap)(problem, self.base)
        return Estimator(problem, self.base, stages, terminal_value, settings.samples, settings.certainty_equivalent)

    def _minimise(self, state: State, steps: int) -> Iterator[Improvement]:
        """Yield the improvement at each chunk of `state`, with a lookahead of `steps` stages."""
        estimator = self.estimator
        if steps > 1:
            estimator = replace(estimator, stages=0, terminal_value=partial(self._least_q_factor, steps=steps - 1))
        size = self.problem.max_controls if self.problem.control_ranges is None else POINTS
        trials = sum(size ** len(group) for group in self.groups)
        for part in slices(batch_size(state), estimator.states_at_once(trials)):
            chunk = take(state, part)
            improvement = self._take_turns(chunk, estimator.at(chunk))
            self.q_factors += improvement.computed
            yield improvement

    def _least_q_factor(self, state: State, steps: int) -> Tensor:
        live = (~ended(self.problem, state)).nonzero()[:, 0]
        value = torch.zeros(batch_size(state), device=live.device)
        if len(live):
            least = torch.cat([part.value for part in self._minimise(take(state, live), steps)])
            value = value.to(least).index_put((live,), least)
        return value

    def _take_turns(self, state: State, q_factors: QFactors) -> Improvement:
        problem, settings, controls = self.problem, self.settings, self._typed(self.base(state))
        if problem.control_ranges is None:
            allowed = problem.allowed(state)
        else:
            allowed = torch.stack(bounds(problem), 1).expand(len(controls), -1, -1)
        arguments = q_factors, controls, allowed
        options: dict[str, Any] = {
            "first_improvement": settings.first_improvement,
            "feasible": feasibility(problem, state),
        }
        if settings.radius is not None:
            turns = turns_by_proximity(self._positions(state), settings.radius)
            self.turns += int((turns.amax(1) + 1).sum())
            return sweep_at_once(*arguments, turns, sweeper=self.sweeper, **options)
        self.turns += len(controls) * len(self.groups)
        if settings.order == "optimised":
            return sweep_in_best_order(*arguments, sweeper=self.sweeper, **options)
        if settings.order == "state":
            order = problem.agent_order(state)
        elif settings.order == "random":
            order = torch.rand(controls.shape, device=controls.device).argsort(1)
        else:
            context = self._silence(state, controls, None)
            respond = None if context else self._response(state)
            return self.sweeper(*arguments, self.groups, context=context, respond=respond, **options)
        context = self._silence(state, controls, order)
        return sweep_in_order(*arguments, order, sweeper=self.sweeper, context=context, **options)

    def _typed(self, controls: Tensor) -> Tensor:
        return controls.long() if self.problem.control_ranges is None else controls.to(torch.get_default_dtype())

    def _positions(self, state: State) -> Tensor:
        """Return the agents' coordinates [batch, agents, axes]."""
        kinds = self.problem.things(state).values() if self.problem.defines("things") else ()
        positions = next((kind.at for kind in kinds if kind.agents), None)
        if positions is None or positions.dim() != 3:
            raise MapiError(
                "rollout.radius needs the agents' coordinates [batch, agents, axes]: "
                "give the problem a things method with Things(at=..., agents=True)"
            )
        return positions

    def _silence(self, state: State, controls: Tensor, order: Tensor | None) -> Context | None:
        """Return the context for agents that miss some predecessors' controls, or None if all controls arrive."""
        if self.settings.delay == 0 and self.settings.links is None:
            return None
        guess = controls if self.guess is None else self._typed(self.guess(state))
        return unheard(guess, order, self.groups, self.settings.delay, self.settings.links)

    def _response(self, state: State) -> Context | None:
        """Return the context in which a sequential base policy responds to each trial, if turns go in agent order."""
        base, turns = self.base, [agent for group in self.groups for agent in group]
        if not isinstance(base, SequentialPolicy) or turns != sorted(turns):
            return None

        def context(rows: Tensor, joint: Tensor, group: Sequence[int]) -> Tensor:
            return base.complete(take(state, rows), joint[:, : group[-1] + 1])

        return context

    def _steady_cost(self, state: State) -> Tensor:
        """Return the discounted cost of repeating this stage's nominal cost for ever."""
        problem = self.problem
        nominal = torch.full((batch_size(state), problem.noise_size), problem.nominal_noise, device=problem.device)
        return advance(problem, state, self.base(state), nominal)[1] / (1 - problem.discount)
