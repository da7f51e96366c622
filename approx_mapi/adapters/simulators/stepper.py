"""The steppers that play a `Simulator`'s episodes. Their `problem` is a `Batched`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from approx_mapi.adapters.simulators.batching import seeds_of
from approx_mapi.adapters.simulators.solo import Irregular, Solo
from approx_mapi.adapters.simulators.worlds import LiveCaller
from approx_mapi.contract.adapter import reader_of
from approx_mapi.contract.problem import Policy
from approx_mapi.contract.stages import team_cost
from approx_mapi.contract.states import State, batch_size
from approx_mapi.contract.stepper import Leg, Player, Stepper, Surprise


@dataclass(frozen=True)
class PlainPolicy:
    """Wraps a user's `function` of one state as a policy on batches."""

    function: Callable[..., Any]
    ask: Callable[[Any, State, Tensor | None], Tensor]
    takes_stage: bool = False
    """Whether `function` takes a second argument: a one-element list that holds the stage."""

    def __call__(self, state: State) -> Tensor:
        return self.ask(self.function, state, state.stage[:, None] if self.takes_stage else None)


class ReplayedStepper(Stepper):
    """A stepper for states that are not copied. An earlier state is recovered by replaying its episode."""

    at_once = 64
    problem: Any

    def remembered(self, state: State) -> State:
        reader_of(self.problem).read_ahead(state)
        return state


class LiveStepper(Stepper):
    """Steps the simulator's live objects in place. Start states are copied, since the user may still hold them."""

    at_once = 1024
    problem: Any

    def __init__(self, problem: Any, caller: LiveCaller) -> None:
        super().__init__(problem)
        self.caller = caller

    @property
    def surprises(self) -> int:  # type: ignore[override]
        return self.caller.surprises

    def player(self, policy: Policy) -> Player | None:
        function = self.problem._plain_function(policy)
        if function is None:
            return None
        if function not in self.caller.tried and isinstance(policy, PlainPolicy):
            self.caller.trusted.add(function)
        self.caller.tried.add(function)
        solo = Solo(self.caller, function)
        return partial(self._leg, solo) if solo.is_trusted else None

    def remembered(self, state: State) -> State:
        """Keep the simulator's answers, and also copies if `feasible`, `base_control` or a random method needs them."""
        is_answered = reader_of(self.problem).read_ahead(state) and not self.problem.defines("feasible")
        return self.problem._without_worlds(state, keeps_copies=not is_answered)

    def copied(self, state: State) -> State:
        return self.problem._without_worlds(state, keeps_copies=True)

    def _leg(self, solo: Solo, state: State, draws: Tensor) -> Leg:
        problem = self.problem
        try:
            worlds, costs, stages = solo.play(problem._objects(state).known["worlds"], seeds_of(draws).cpu().numpy())
        except Irregular:
            self.caller.trusted.discard(solo.functions[0])
            raise Surprise from None
        paid, played = torch.from_numpy(costs).to(draws.device), torch.from_numpy(stages).long().to(draws.device)
        state = problem._of_worlds(state.stage + played, worlds)
        if problem.horizon is not None and problem.defines("terminal_cost"):
            final = team_cost(problem.terminal_cost(state))
            paid[torch.arange(batch_size(state), device=paid.device), played - 1] += problem.discount * final
        return Leg(state, -paid if problem.maximize else paid, played)
