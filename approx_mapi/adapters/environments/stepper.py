"""The stepper of an `Environment`, which respects the referee's findings."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

from approx_mapi.adapters.environments.live import Timesteps
from approx_mapi.adapters.environments.pool import Pool
from approx_mapi.contract.problem import Problem
from approx_mapi.contract.states import State
from approx_mapi.contract.stepper import Stepper


class EnvironmentStepper(Stepper):
    """Steps the instances of `pool`. `kept` returns the data of a state that must outlive its instances' next step."""

    def __init__(self, problem: Problem, pool: Pool, kept: Callable[[State], Timesteps]) -> None:
        super().__init__(problem)
        assert pool.findings is not None
        self.pool, self.kept = pool, kept
        self.at_once, self.starts_over = pool.at_once, not pool.findings.repeats
        self.start_seconds = pool.reset_seconds if math.isfinite(pool.reset_seconds) else 0.0

    def remembered(self, state: State) -> State:
        return state._replace(source=self.kept(state))

    def is_live(self, state: State) -> bool:
        return all(timestep.is_live for timestep in state.source.items)

    def scoring(self) -> AbstractContextManager[None]:
        return self.pool.afresh() if self.starts_over else nullcontext()
