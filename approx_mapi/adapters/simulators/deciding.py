"""A fast path that evaluates a trained policy at a single state, without the overhead of batching."""

import threading
from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from approx_mapi.adapters.simulators import trials
from approx_mapi.adapters.simulators.answered import PARTS, STAGE, Answered, Key, questions_of
from approx_mapi.adapters.simulators.objects import BatchedState, NumbersState
from approx_mapi.errors import blaming
from approx_mapi.runtime import generators
from approx_mapi.runtime.memory import no_collection
from approx_mapi.runtime.tape import Tape, Unrecordable

Arrays = dict[Key, np.ndarray]
_MAX_TAPES = 64
_MIN_PADDED_ROWS = 16
_DRAW_CHECK_PERIOD = 64
"""Checking for random draws is expensive, so it is done for this many first decisions, and then once per period."""


class Decider:
    """Queries the simulator in one pass, and replays a tape (recorded tensor operations) of the features and network.

    Lists are padded to a power of two, so that a few tapes cover all states. A call returns None if the batched path is
    needed: for `feasible`, for a method that draws random numbers, and for bad input, which that path reports better.
    """

    def __init__(self, policy: Any) -> None:
        self.policy, self.problem, self.batcher = policy, policy.problem, policy.problem._batcher
        self.questions = questions_of(self.problem, policy.features.schema)
        self.is_usable = self.problem.device.type == "cpu" and not self.problem.defines("feasible")
        self.example, self.lock, self.count = self.problem._example_object(), threading.Lock(), 0
        self.tapes: dict[tuple[Any, ...], Tape | None] = {}
        naming = policy.features.schema and policy.features.schema.naming
        self.pads = not naming or naming.is_list  # padding would move the controls that lie past the last row
        self.leaves = {name: self.batcher.leaves(PARTS[name]) for name in self.questions if name in PARTS}
        self.listed = {
            (question, name)
            for question, leaves in self.leaves.items()
            for name, leaf in leaves.items()
            if any(other.role == "present" and other.kind == leaf.kind for other in leaves.values())
        }
        """The keys of the arrays whose second axis is a list of varying length."""
        self.sizing = [key for key in self.listed if self.leaves[key[0]][key[1]].role == "present"]
        self.sizing += [("features", "")] * ("features" in self.questions)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as None, so that a copied policy records new tapes. A copied tape's buffers would not share memory."""
        return type(None), ()

    def __call__(self, state: Any, stage: int | None) -> np.ndarray | None:
        """Return the controls [agents], or None if the batched path is needed."""
        problem, is_base = self.problem, self.policy.is_base
        questions = ["allowed"] * ("allowed" in self.questions) + ["base_policy"] if is_base else self.questions
        is_answered = all(name == "leaves" or problem.defines(name) for name in questions)
        if not (self.is_usable and is_answered) or any(self.batcher.draws[name] for name in questions):
            return None
        with no_collection():  # the copies are short-lived, so garbage collection would only waste time
            arrays = None if isinstance(state, BatchedState | NumbersState) else self._asked(state, stage, questions)
        if arrays is None or ("allowed" in questions and not arrays["allowed", ""].any(2).all()):
            return None
        if is_base:
            return arrays["base_policy", ""][0]
        with self.lock:
            inputs, controls = self._replayed(arrays)
            if controls is None:
                with torch.no_grad():
                    controls = self.policy.controls_from(None, inputs)
            return controls.numpy()[0].copy()

    def _asked(self, state: Any, stage: int | None, questions: list[str]) -> Arrays | None:
        """Return the stage and the answers to `questions` as batches of one, or None if the batched path is needed."""
        problem, caller = self.problem, self.batcher.caller
        if type(state) is not type(self.example) and caller.shape is None and caller.simulator._copier() is None:
            trials.require_like(state, self.example)
        pickles = problem._pickles([state])
        stages = np.array(problem._stages(pickles) if stage is None else [stage])
        if stages.shape != (1,) or stages.dtype.kind not in "if" or stages[0] % 1 != 0:
            return None
        arrays: Arrays = {STAGE: stages.astype(np.int64)}
        self.count += 1
        is_watched = self.count <= _DRAW_CHECK_PERIOD or self.count % _DRAW_CHECK_PERIOD == 0
        with (
            generators.borrowed(caller.held) if is_watched else nullcontext(),
            blaming(type(caller.simulator).__name__),
        ):
            before, copy = is_watched and generators.positions(), caller.opened(pickles[0])
            has_ended = problem.defines("terminal") and bool(caller.call(caller.simulator.terminal, copy))
            rows = {"done": (stages >= (problem.horizon or np.inf)) | has_ended, "outside": True}
            for question in questions:
                answer = caller._ask(question, [caller.opened(pickles[0]) if copy is None else copy], rows)
                copy = copy if question == "leaves" else None  # a user's method may have mutated the copy
                if question in PARTS:
                    arrays |= {
                        (question, name): answer[leaf.kind, name] for name, leaf in self.leaves[question].items()
                    }
                else:
                    arrays[question, ""] = answer
            if before and generators.moved(before):
                self.is_usable = False
        return arrays if self.is_usable else None

    def _replayed(self, arrays: Arrays) -> tuple[Any, Tensor | None]:
        """Return the result of `_network`, from a tape if possible."""
        if (form := self._form(arrays)) not in self.tapes and len(self.tapes) < _MAX_TAPES:
            tape = self._recorded(arrays)  # recording may turn padding off, which changes the form
            self.tapes[form := self._form(arrays)] = tape
        if (tape := self.tapes.get(form)) is None:
            return self._network({key: torch.from_numpy(array) for key, array in arrays.items()})
        for key, buffer in tape.inputs.items():
            _fill(buffer, arrays[key])
        return tape.replay()

    def _form(self, arrays: Arrays) -> tuple[Any, ...]:
        """Return the key of a tape: the arrays' dtypes and the padded list lengths. All other shapes are fixed."""
        lengths = (self._shape(key, arrays[key].shape) for key in self.sizing)
        return *[array.dtype for array in arrays.values()], *lengths

    def _shape(self, key: Key, shape: tuple[int, ...]) -> tuple[int, ...]:
        """Return the padded shape. It always has a spare row, so each recording tests whether padding matters."""
        if not (self.pads and key in self.listed):
            return shape
        return 1, max(_MIN_PADDED_ROWS, 1 << shape[1].bit_length()), *shape[2:]

    def _recorded(self, arrays: Arrays) -> Tape | None:
        padded = {key: np.empty(self._shape(key, array.shape), array.dtype) for key, array in arrays.items()}
        for key, buffer in padded.items():
            _fill(buffer, arrays[key])
        try:
            tape = Tape(self._network, padded)
        except Unrecordable:
            return None
        if self.pads:
            plain = self._network({key: torch.from_numpy(array) for key, array in arrays.items()})[0]
            if not _are_alike(plain, tape.result[0].with_width(plain.allowed.shape[2])):
                self.pads, self.tapes = False, {}
                return self._recorded(arrays)
        return tape

    @torch.no_grad()
    def _network(self, tensors: Mapping[Key, Tensor]) -> tuple[Any, Tensor | None]:
        """Return the network's inputs and controls.

        The controls are None if the network pools sets: it then selects rows by value, which a tape cannot record.
        """
        inputs = self.policy.features.for_policy(state := Answered.of(tensors))
        return inputs, None if inputs.context else self.policy.controls_from(state, inputs)


def _fill(buffer: np.ndarray, array: np.ndarray) -> None:
    if buffer.size == array.size:
        buffer[...] = array
    else:
        buffer.fill(0)
        buffer[:, : array.shape[1]] = array


def _are_alike(one: Any, other: Any) -> bool:
    """Return whether two network inputs agree. Padding changes a few features, such as ranks in a long list."""
    pairs = [(one.rows, other.rows)]
    if one.options is not None:
        pairs.append((one.options[one.allowed], other.options[one.allowed]))
    return all(torch.allclose(*pair, atol=1e-5, equal_nan=True) for pair in pairs)
