"""Plays a single-state policy one world at a time, in a loop as lean as the user's own. Imports no torch."""

import random
import time
from collections.abc import Callable, Sequence
from operator import getitem
from typing import Any

import numpy as np

from approx_mapi.adapters.simulators import mesa_models
from approx_mapi.adapters.simulators.answers import as_array, idle, state_and_cost
from approx_mapi.adapters.simulators.options import checked_lists
from approx_mapi.adapters.simulators.worlds import LiveCaller, World
from approx_mapi.errors import MapiError, blaming
from approx_mapi.runtime import clock, generators
from approx_mapi.runtime.memory import no_collection

_MAX_CACHED_CONTROLS = 4096


class Irregular(BaseException):
    """The fast loop met something that only the batched path handles, such as an error or a random policy."""


class Solo:
    """Plays `policy`, a function of one state. Each stage gets the same random numbers as it would in a batch."""

    def __init__(self, caller: LiveCaller, policy: Callable[[Any], Any]) -> None:
        self.caller, self.simulator = caller, (simulator := caller.simulator)
        names = ("options" if simulator._lists_options else "allowed", "feasible", "terminal")
        optional = (getattr(simulator, name) if simulator.defines(name) else None for name in names)
        self.functions: tuple[Any, ...] = policy, *optional
        self.exists = idle(simulator, "allowed").tolist()
        self.joint_controls: dict[tuple[Any, ...], list[int]] = {}
        """A cache of the joint controls that have been checked against `control_counts`."""
        self.countdown = 0
        """The number of stages until the next audit."""
        self.permitted: Callable[[Any, Any], list[Any]] = self._whole_controls
        if simulator.control_ranges is not None:
            self.permitted = self._real_controls
        if simulator._lists_options:
            self.permitted = self._listed_controls

    @property
    def is_trusted(self) -> bool:
        return self.caller.trusted.issuperset(filter(None, self.functions))

    def play(self, worlds: Sequence[World], seeds: np.ndarray) -> tuple[list[World], np.ndarray, np.ndarray]:
        """Play one stage for each of `seeds` [worlds, stages], stopping where an episode ends.

        Return the resulting worlds, the costs [worlds, stages], and the number of stages played [worlds].
        """
        following, costs, stages = [], np.zeros(seeds.shape), np.zeros(len(seeds))
        with generators.borrowed(self.caller.held), blaming(type(self.simulator).__name__):
            before = generators.positions()
            for row, world in enumerate(worlds):
                try:
                    with no_collection():  # garbage collection would traverse all waiting worlds repeatedly
                        later, paid = self._leg(world, seeds[row], is_first=row == 0)
                except Exception:
                    # The batched path raises it again, unless a mutated state or a list used as an array caused it.
                    raise Irregular from None
                following.append(later)
                costs[row, : len(paid)], stages[row] = paid, len(paid)
            if not generators.moved(before) <= self.caller.kinds:
                raise Irregular
            self.caller.copier.require_unchanged()
        mesa_models.release()
        return following, costs, stages

    def _leg(self, world: World, seeds: np.ndarray, is_first: bool) -> tuple[World, list[float]]:
        caller, step, permitted, owned = self.caller, self.simulator.step, self.permitted, self.caller.owned
        is_followed = is_first and caller.is_followed(self.functions[0])
        costs, countdown = list[Any](), 0 if is_followed else self.countdown
        state, runs_on, end = world.handed_on(), self.caller.runs_on, time.perf_counter() + clock.remaining()
        if runs_on:
            random.seed(int(seeds[0]))
        for rng in generators.seeding(seeds, self.caller.seeded):
            policy, allowed, feasible, terminal = self.functions if countdown else self._audited(is_followed)
            controls = permitted(policy(state), allowed and allowed(state))
            if feasible and not feasible(state, controls[:]):
                raise Irregular
            result = step(state, controls, rng)
            if type(result) is tuple and len(result) == 2 and type(result[1]) in (float, int):
                state, cost = result
            else:
                state, cost = state_and_cost(result, self.simulator)
            if id(state) in owned:
                state = caller.copier.copy(state)
            costs.append(cost)
            has_ended = terminal and terminal(state)
            if countdown:
                countdown -= 1
            elif not is_followed:
                countdown = caller.unaudited[self.functions[0]]
            if has_ended:
                break
            if time.perf_counter() > end:
                raise clock.OutOfTime
        self.countdown = countdown or self.countdown
        return World(state, world.copier), costs

    def _audited(self, is_followed: bool) -> tuple[Any, ...]:
        """Return the functions, wrapped to raise `Irregular` if they mutate or keep their state, or draw noise.

        While a world is followed stage by stage, functions that have had all their initial audits are not wrapped.
        """

        def audited(function: Callable[..., Any]) -> Callable[..., Any]:
            def call(*arguments: Any) -> Any:
                before = generators.positions()
                answer = self.caller.audited(function, *arguments)
                if not self.is_trusted or generators.moved(before):
                    raise Irregular
                return answer

            return call

        return tuple(
            audited(function) if function and (not is_followed or self.caller.is_followed(function)) else function
            for function in self.functions
        )

    def _whole_controls(self, answer: Any, mask: Any) -> list[int]:
        """Return a policy's discrete controls as a list. Raise `Irregular` if they are invalid or masked out."""
        try:
            controls = self.joint_controls[tuple(answer)]
        except (KeyError, TypeError):
            controls = self._existing(answer)
        if mask is not None:
            try:
                is_allowed = len(mask) == len(controls) and all(map(getitem, mask, controls))
            except (LookupError, TypeError, ValueError):
                is_allowed = False
            if not (is_allowed or all(map(getitem, self._checked("allowed", mask), controls))):
                raise Irregular
        return controls[:]

    def _existing(self, answer: Any) -> list[int]:
        is_plain = type(answer) is list and len(answer) == len(self.exists) and set(map(type, answer)) == {int}
        controls = answer[:] if is_plain else self._checked("base_policy", answer)
        if min(controls) < 0 or max(controls) >= len(self.exists[0]) or not all(map(getitem, self.exists, controls)):
            raise Irregular
        if len(self.joint_controls) < _MAX_CACHED_CONTROLS:
            self.joint_controls[tuple(controls)] = controls
        return controls

    def _listed_controls(self, answer: Any, lists: Any) -> list[int]:
        is_plain = type(answer) is list and len(answer) == len(self.exists) and set(map(type, answer)) == {int}
        controls = answer[:] if is_plain else self._checked("base_policy", answer)
        for control, own in zip(controls, checked_lists(lists, len(controls)), strict=True):
            if not 0 <= control < (len(own) or 1):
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
