"""Measure or estimate how fast a problem and its networks run."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from approx_mapi.contract.adapter import reader_of, stepper_of, traits_of
from approx_mapi.contract.stages import advance, ended
from approx_mapi.contract.states import leaves, take
from approx_mapi.contract.stepper import Stepper
from approx_mapi.features.probing import Probe, live_starts, typed
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.simulation.episodes import chunk_size

_LONG_ENOUGH, _TOO_LONG = 0.03, 0.2
"""A timed call is long enough to measure after the first of these seconds, and too long to repeat after the second."""
_CLEAR_GAIN = 1.3
"""A timing is trusted without a repeat if its cost per state beats the best so far by this factor."""
_LARGEST_BATCH = 4096
"""The largest batch that is timed on a CPU."""
_LIVE_EPISODES, _LIVE_STAGES = 16, 8
_SLOW_STEP = 2
"""A simulator is slow if a step costs more than this multiple of a value-network evaluation."""
_NOMINAL_PYTHON_STEP, _NOMINAL_STAGE, _NOMINAL_EVALUATED_STAGE = 5e-5, 0.003, 0.001
_NOMINAL_READ, _NOMINAL_COPY = 1e-7, 3e-7
_NOMINAL_STEP, _NOMINAL_VALUE, _NOMINAL_POLICY = (0, 5e-9), (2e-6, 1.2e-8), (4e-6, 1.5e-8)
"""Seconds on a typical CPU: per state, and per element of the state or of its features."""


class Timings(NamedTuple):
    """Seconds per state in a large batch, except for the fixed costs `stage` and `evaluated_stage`."""

    step: float
    value: float
    """The value network with its features."""
    policy: float
    stage: float
    """The fixed cost of one stage of a policy's episodes, however few they are."""
    evaluated_stage: float
    """That fixed cost in the final evaluation, for the base policy and the network together."""
    played: float
    """A step without branching, including everything that is computed from the new state."""

    @property
    def is_slow(self) -> bool:
        """Whether the simulator costs far more than the networks."""
        return self.step > _SLOW_STEP * self.value


def measured_timings(policy: NetworkPolicy, sample: Probe) -> Timings:
    problem = policy.problem

    def step(rows: Tensor) -> Tensor:
        draws = torch.rand(len(rows), problem.noise_size, device=problem.device)
        return advance(problem, take(sample.states, rows), sample.controls[rows], draws)[1]

    largest = _LARGEST_BATCH if problem.device.type == "cpu" else chunk_size(problem)
    stepper = stepper_of(problem)
    played = None if stepper.is_model else _timed_live(stepper)
    is_played = policy.settings.improvement.q_factors == "learned"
    step_call, step_each = played if played and is_played else _timed(step, sample, largest)
    value_each = _timed(lambda rows: policy.values_of_each(take(sample.states, rows)), sample, largest)[1]
    policy_call, policy_each = _timed(lambda rows: policy.proposal(take(sample.states, rows)), sample, largest)
    stage = 1.3 * (step_call + policy_call)
    # Each step pays its part of an episode's reset and, if only a few environments may exist, of a batch's fixed cost.
    shared = stepper.start_seconds * float(ended(problem, sample.following).float().mean())
    shared += stage / stepper.at_once if stepper.at_once < _LIVE_EPISODES else 0.0
    return Timings(
        step_each + shared * is_played,
        value_each,
        policy_each,
        stage,
        5 * step_call + policy_call / 2,
        (played[1] if played else step_each) + shared,
    )


def _timed(work: Callable[[Tensor], Tensor], sample: Probe, largest: int = _LARGEST_BATCH) -> tuple[float, float]:
    """Return the fixed seconds per call and the seconds per state. The batch grows until its time is measurable."""
    count, call, each, device = 2, math.inf, math.inf, sample.controls.device
    while True:
        seconds = math.inf  # the faster of two tries, since a pause mistaken for work would stop the growth too soon
        for _ in range(2):
            started = time.perf_counter()
            work(torch.randint(len(sample.controls), (count,), device=device))[-1:].cpu()  # waits for a GPU
            seconds = min(seconds, time.perf_counter() - started)
            is_plausible = seconds > _TOO_LONG or (count > 2 and seconds / count < each / _CLEAR_GAIN)
            if is_plausible and device.type == "cpu":  # a GPU's first call of a size loads its kernels
                break
        call, each = min(call, seconds), min(each, seconds / count)
        if seconds > min(max(_LONG_ENOUGH, 8 * call), _TOO_LONG) or count >= largest:
            return max(call - 2 * each, 0), each
        count = min(count * (8 if seconds < max(_LONG_ENOUGH / 3, 1.5 * call) else 3), largest)


def _timed_live(stepper: Stepper) -> tuple[float, float]:
    """Return what `_timed` does, for steps of live environments. They include all that is computed from a new state."""
    problem, seconds = stepper.problem, []
    for count in (1, most := stepper.at_once if stepper.is_one_batch else min(_LIVE_EPISODES, stepper.at_once)):
        state, least, end = live_starts(problem, count), math.inf, time.perf_counter() + _TOO_LONG
        for _ in range(_LIVE_STAGES):
            controls, started = typed(problem, problem.base_policy(state)), time.perf_counter()
            state = advance(problem, state, controls, torch.rand(count, problem.noise_size, device=problem.device))[0]
            stepper.remembered(state)
            least = min(least, time.perf_counter() - started)
            if ended(problem, state).any() or time.perf_counter() > end:
                break
        if (least > _LONG_ENOUGH and not stepper.is_one_batch) or most == 1:
            return 0.0, least / count
        seconds.append(least)
    each = max((seconds[1] - seconds[0]) / (most - 1), seconds[1] / most / 4)
    return max(seconds[0] - each, 0), each


def nominal_timings(policy: NetworkPolicy, sample: Probe) -> Timings:
    """Estimate the timings of a typical CPU from tensor sizes alone, so that they are the same in every run."""
    problem, state = policy.problem, take(sample.states, slice(0, 1))
    inputs = state, policy.value_inputs(state), policy.policy_inputs(state)
    step, value, decision = (
        fixed + each * sum(tensor.numel() for tensor in leaves(tree))
        for (fixed, each), tree in zip((_NOMINAL_STEP, _NOMINAL_VALUE, _NOMINAL_POLICY), inputs, strict=True)
    )
    played = step
    if traits_of(problem).library == "python":  # a state is read number by number, and branching copies it as well
        numbers = sum(leaf.numel() for leaf in reader_of(problem).leaves(state).values())
        played = _NOMINAL_PYTHON_STEP + _NOMINAL_READ * numbers
        step = played + (_NOMINAL_COPY * numbers if traits_of(problem).can_branch else 0)
    return Timings(step, value, decision, _NOMINAL_STAGE, _NOMINAL_EVALUATED_STAGE, played)
