"""The worlds in which a problem's episodes are played. Unlike a model's states, theirs are stepped only once."""

from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from approx_mapi.contract.problem import Policy, Problem
from approx_mapi.contract.states import State, batch_size

LEG = 60
"""A `Player` gets this many stages at a time, from a multiple of it on."""
_MODEL_WORLDS, _LIVE_WORLDS = 1024, 64
"""The most that training plays side by side. Each live world is an object, so more would save no time."""


class Leg(NamedTuple):
    """Some stages of each of several episodes."""

    state: State
    """Where they stand afterwards."""
    costs: Tensor  # [episodes, stages]; 0 after an episode's end
    stages: Tensor  # [episodes]: how many were played


class Player(Protocol):
    def __call__(self, state: State, draws: Tensor) -> Leg:
        """Play one policy from `state`, on the noise `draws` [episodes, stages, noise_size]."""


class Surprise(BaseException):
    """A shortcut of a stepper did not hold. The stepper has noted that, so its episodes can be played again."""


class Stepper:
    """`problem` starts and steps the worlds. This class is the stepper that any model gives: its own states."""

    at_once = 2**24
    """The most worlds in a batch. It may be 1, and new episodes may then take the world of a running one."""
    is_one_batch = False
    """Whether its `at_once` worlds are stepped by one call, which costs the same however few of them are used."""
    start_seconds = 0.0
    """What it takes to start an episode, if that has been measured."""
    starts_over = False
    """Whether each `scoring` meets the same episodes from the first on, whatever the seed."""
    surprises = 0
    """How often a shortcut has failed. Episodes during which this grows are not to be trusted."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @property
    def is_model(self) -> bool:
        """Whether its worlds are only rows of tensors, so that a call for many costs little more than one for few."""
        return type(self) is Stepper

    @property
    def side_by_side(self) -> int:
        """The most worlds that training plays together."""
        if self.is_one_batch:
            return self.at_once
        return min(self.at_once, _MODEL_WORLDS if self.is_model else _LIVE_WORLDS)

    def player(self, policy: Policy) -> Player | None:
        """A faster way to play `policy` than to call it on batches, if there is one."""
        return None

    def restarted(self, state: State, is_over: Tensor) -> State | None:
        """`state` with new episodes where `is_over` [batch], if those must begin in the same worlds.

        None where any start state will do. This is for training alone: some episodes may go on, or wait a stage.
        """
        return None

    def is_waiting(self, state: State) -> Tensor:
        """Which `restarted` states [batch] only stand in for a start. Their next step is no stage of an episode."""
        return torch.zeros(batch_size(state), dtype=torch.bool, device=self.problem.device)

    def remembered(self, state: State) -> State:
        """`state` with what the networks and the sweep will ask of it once its worlds have moved on."""
        return state

    def is_live(self, state: State) -> bool:
        """Whether these running episodes still have their worlds."""
        return True

    def scoring(self) -> AbstractContextManager[None]:
        """For episodes whose costs are reported, which must not depend on what was played before."""
        return nullcontext()

    def copied(self, state: State) -> State:
        """`state` as one of the model, which outlasts its worlds."""
        return state
