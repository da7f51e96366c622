"""A plain policy's episodes, one world at a time in a loop as bare as the user's own. Imports no torch."""

import random
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from approx_mapi.adapters.simulators import mesa_models
from approx_mapi.adapters.simulators.answers import as_array, idle, state_and_cost
from approx_mapi.adapters.simulators.worlds import LiveCaller, World
from approx_mapi.errors import MapiError, blaming
from approx_mapi.runtime import clock, generators

_OPTIONAL = ("allowed", "feasible", "terminal")


class Irregular(BaseException):
    """Something happened that only the calls on batches deal with, such as a forbidden control or a random policy."""


class Solo:
    """Plays `policy`, a function of one state. Each stage meets the same noise as it would in a batch."""

    def __init__(self, caller: LiveCaller, policy: Callable[[Any], Any]) -> None:
        self.caller, self.simulator = caller, (simulator := caller.simulator)
        optional = (getattr(simulator, name) if simulator.defines(name) else None for name in _OPTIONAL)
        self.functions: tuple[Any, ...] = policy, *optional
        self.all_allowed = idle(simulator, "allowed").tolist()
        self.kinds = caller.kinds | {"spawn"} if caller.shape is not None and "numpy" in caller.kinds else caller.kinds
        self.countdown = 0

    @property
    def is_trusted(self) -> bool:
        return self.caller.untrusted.isdisjoint(self.functions)

    def play(self, worlds: Sequence[World], seeds: np.ndarray) -> tuple[list[World], np.ndarray, np.ndarray]:
        """Play a stage for each of `seeds` [worlds, stages], or to the end.

        Returns the worlds that follow, the costs [worlds, stages], and the number of stages played [worlds].
        """
        following, costs, stages = [], np.zeros(seeds.shape), np.zeros(len(seeds))
        with generators.borrowed(self.caller.held), blaming(type(self.simulator).__name__):
            before = generators.positions()
            for row, world in enumerate(worlds):
                try:
                    later, paid = self._leg(world, seeds[row])
                except (TypeError, AttributeError) as error:
                    # The methods of a state of numbers may take it for an array.
                    raise (error if self.caller.shape is None else Irregular) from None
                following.append(later)
                costs[row, : len(paid)], stages[row] = paid, len(paid)
            if not generators.moved(before) <= self.kinds:
                raise Irregular
            self.caller.copier.require_unchanged()
        mesa_models.release()
        return following, costs, stages

    def _leg(self, world: World, seeds: np.ndarray) -> tuple[World, list[float]]:
        step, costs, countdown = self.simulator.step, list[float](), self.countdown
        permitted = self._whole_controls if self.simulator.control_ranges is None else self._real_controls
        state, runs_on, end = world.handed_on(), self.caller.runs_on, time.perf_counter() + clock.remaining()
        if world.position:
            random.setstate(world.position)
        elif runs_on:
            random.seed(int(seeds[0]))
        for rng in generators.seeding(seeds, () if runs_on else self.kinds):
            policy, allowed, feasible, terminal = self.functions if countdown else self._audited()
            controls = permitted(policy(state), allowed(state) if allowed else self.all_allowed)
            if feasible and not feasible(state, controls[:]):
                raise Irregular
            result = step(state, controls, rng)
            if type(result) is tuple and len(result) == 2 and type(result[1]) in (float, int):
                state, cost = result
            else:
                state, cost = state_and_cost(result)
            costs.append(cost)
            has_ended = terminal and terminal(state)
            countdown = countdown - 1 if countdown else self.caller.unaudited_calls(self.functions[0])
            if has_ended:
                break
            if time.perf_counter() > end:
                raise clock.OutOfTime
        self.countdown = countdown
        return World(state, world.copier, runs_on and random.getstate()), costs

    def _audited(self) -> tuple[Any, ...]:
        """The functions, which must neither change their state nor draw."""

        def audited(function: Callable[..., Any]) -> Callable[..., Any]:
            def call(*arguments: Any) -> Any:
                before = generators.positions()
                answer = self.caller.audited(function, *arguments)
                if not self.is_trusted or generators.moved(before):
                    raise Irregular
                return answer

            return call

        return tuple(function and audited(function) for function in self.functions)

    def _whole_controls(self, controls: Any, mask: Any) -> list[int]:
        """A list of the `controls` that a policy returned, if `mask` allows them."""
        try:
            if type(controls) is list and len(controls) == len(mask) == len(self.all_allowed):
                for agent, control in enumerate(controls):
                    if type(control) is not int or control < 0 or not mask[agent][control]:
                        break
                else:
                    return controls[:]
        except (TypeError, LookupError, ValueError):
            pass
        controls, mask = self._checked("base_policy", controls), self._checked("allowed", mask)
        if not all(0 <= control < len(flags) and flags[control] for control, flags in zip(controls, mask, strict=True)):
            raise Irregular
        return controls

    def _real_controls(self, controls: Any, mask: Any) -> list[float]:
        ranges = self.simulator.control_ranges or ()
        if type(controls) is not list or len(controls) != len(ranges) or set(map(type, controls)) != {float}:
            self._checked("base_policy", controls)
            controls = np.array(controls, float).ravel().tolist()
        if not all(low <= control <= high for control, (low, high) in zip(controls, ranges, strict=True)):
            raise Irregular
        return controls[:]

    def _checked(self, name: str, answer: Any) -> list[Any]:
        try:
            return as_array(self.simulator, name, [answer], name)[0].tolist()
        except MapiError:
            raise Irregular from None
