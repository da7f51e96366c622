"""`Stepper`, which plays a problem's episodes in worlds.

A world is one running instance of the problem. Unlike a model's state, a world's state can be stepped only once.
"""

from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from approx_mapi.contract.problem import Policy, Problem
from approx_mapi.contract.states import State, batch_size

LEG = 60
"""A `Player` plays segments of up to this many stages, each starting at a multiple of this number."""
_MODEL_WORLDS = 1024
"""The most episodes of a model that training plays in parallel."""
_LIVE_WORLDS = 64
"""The most live worlds that training plays in parallel. Each is a separate object, so more would save no time."""


class Leg(NamedTuple):
    """One segment of each of several episodes."""

    state: State
    """The states at the end of the segment."""
    costs: Tensor  # [episodes, stages]; 0 after an episode's end
    stages: Tensor  # [episodes]: how many were played


class Player(Protocol):
    def __call__(self, state: State, draws: Tensor) -> Leg:
        """Play one policy from `state`, with the noise `draws` [episodes, stages, noise_size]."""


class Surprise(BaseException):
    """Raised when a stepper's fast path proves invalid. The stepper has disabled it, so the episodes can be rerun."""


class Stepper:
    """Starts and steps worlds through `problem`. In this base class, the worlds are simply the model's states."""

    at_once = 2**24
    """The most worlds in a batch. If it is 1, a new episode may take over the world of a running one."""
    is_one_batch = False
    """Whether one call steps all `at_once` worlds, at the same cost however few of them are in use."""
    start_seconds = 0.0
    """The time to start an episode, if it has been measured."""
    starts_over = False
    """Whether each `scoring` context plays the same sequence of episodes from its start, whatever the seed."""
    surprises = 0
    """A counter that grows when a fast path fails. Episodes during which it grows are unreliable."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @property
    def is_model(self) -> bool:
        """Whether the worlds are just rows of tensors, so that a large batch costs little more than a small one."""
        return type(self) is Stepper

    @property
    def side_by_side(self) -> int:
        """The most worlds that training plays in parallel."""
        if self.is_one_batch:
            return self.at_once
        return min(self.at_once, _MODEL_WORLDS if self.is_model else _LIVE_WORLDS)

    def player(self, policy: Policy) -> Player | None:
        """Return a `Player` that is faster than calling `policy` on batches, or None if there is none."""
        return None

    def restarted(self, state: State, is_over: Tensor) -> State | None:
        """Return `state` with new episodes in the same worlds where `is_over` [batch], or None if any start will do.

        Only training uses this, because some of those episodes may continue instead, or wait a stage to restart.
        """
        return None

    def is_waiting(self, state: State) -> Tensor:
        """Return which `restarted` states [batch] are placeholders, whose next step belongs to no episode."""
        return torch.zeros(batch_size(state), dtype=torch.bool, device=self.problem.device)

    def remembered(self, state: State) -> State:
        """Return `state` with what the networks and the sweep will need from it after its worlds have moved on."""
        return state

    def is_live(self, state: State) -> bool:
        """Return whether these running episodes still have their worlds."""
        return True

    def scoring(self) -> AbstractContextManager[None]:
        """Return a context for episodes whose costs are reported, which must not depend on what was played before."""
        return nullcontext()

    def copied(self, state: State) -> State:
        """Return `state` as a state of the model, which stays valid after its worlds have moved on."""
        return state
