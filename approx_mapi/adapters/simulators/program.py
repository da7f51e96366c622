"""A `Simulator`'s policy as pure tensor operations from the simulator's answers to controls, for export."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from approx_mapi.adapters.simulators import options
from approx_mapi.adapters.simulators.answered import PARTS, STAGE, Answered, Key, questions_of
from approx_mapi.contract.adapter import reader_of
from approx_mapi.contract.things import Leaf
from approx_mapi.errors import MapiError
from approx_mapi.runtime import noise
from approx_mapi.runtime.tape import Tape, Unrecordable

_BATCH, _ROWS = 7, 11
"""The batch size and the list length of the example inputs."""
_MEMORY = "memory", ""
_NAMES = {"base_policy": "base_controls"}
_FACTS = {
    "present": "true for an item, and false for padding",
    "order": "the item's place in its own list, from 0",
    "owner": "the row of the thing whose list holds the item",
}


class _Input(NamedTuple):
    key: Key
    name: str
    example: Tensor
    axes: dict[int, str]
    """The dynamic axes other than the batch axis, each with the name of its list."""
    meaning: str


class AnswersToControls:
    """The exported program. It has an input for each leaf and each other simulator answer that the network reads.

    If the policy has a memory, that is the last input and the last output. It is all zeros at the start of an episode.
    """

    def __init__(self, policy: Any) -> None:
        self.policy, self.remembers = policy, reader_of(policy.problem).remembers
        self.problem = policy.problem.inner if self.remembers else policy.problem
        self.outputs = ["controls", *["next_memory"] * self.remembers]
        problem, schema = self.problem, policy.features.schema
        if problem.defines("feasible"):
            raise MapiError(
                "the search for feasible controls calls the simulator's `feasible`, which is Python and cannot be "
                "exported: state the constraint with `allowed`, or deploy approx_mapi.load(...).decide"
            )
        if schema is None and not problem.defines("features"):
            raise MapiError("a policy that sees a simulator's state as one flat row cannot be exported: train it anew")
        questions = questions_of(problem, schema)
        if self.remembers:  # the memory tracks both `things` and `features`
            questions += [name for name in ("things", "features") if problem.defines(name) and name not in questions]
        self.all_inputs = list(self._inputs(questions))
        self.inputs: dict[str, _Input] = {}
        for given in self._that_matter():
            name = given.name
            while name in (*self.inputs, *self.outputs, *["memory"] * self.remembers):
                name += "_"
            self.inputs[name] = given
        if self.remembers:
            zeros = torch.zeros(_BATCH, policy.problem.memory.trace_size, dtype=torch.float32)
            self.inputs["memory"] = _Input(_MEMORY, "memory", zeros, {}, "zeros at first, and then next_memory")
        self.examples = {name: given.example for name, given in self.inputs.items()}

    def _inputs(self, questions: list[str]) -> Iterator[_Input]:
        problem, state = self.problem, self.problem.example()
        for question in questions:
            if question not in PARTS:
                with noise.seeded("export"):
                    answer = getattr(problem, question)(state)
                name, example = _NAMES.get(question, question), answer.new_zeros(_BATCH, *answer.shape[1:])
                yield _Input((question, ""), name, example, {}, f"what `{question}` returns")
                continue
            leaves = problem._batcher.leaves(PARTS[question])
            lists = [leaf.kind for leaf in leaves.values() if leaf.role == "present"]
            for name, column in problem._ask(question, state).items():
                leaf, shape, axis = leaves[name], [_BATCH, *column.shape[1:]], 1
                if question == "options":
                    shape[1], axis = problem.team_size, 2
                if leaf.kind in lists:
                    shape[axis] = _ROWS
                # A leaf that was an integer in all samples may be fractional later, so numbers are float64.
                keeps_dtype = column.dtype == torch.bool or (leaf.codes and not column.is_floating_point())
                example = torch.zeros(shape, dtype=column.dtype if keeps_dtype else torch.float64)
                axes, shown = {axis: leaf.kind} if leaf.kind in lists else {}, _input_name(question, name)
                yield _Input((question, name), shown, example, axes, _meaning(leaf, column.dtype))
        yield _Input(STAGE, "stage", torch.zeros(_BATCH, dtype=torch.long), {}, "the stages played so far")

    def _that_matter(self) -> list[_Input]:
        """Return the inputs that the network reads, so that the user need not supply the others."""
        arrays = {given.key: given.example[:1].numpy() for given in self.all_inputs}
        with suppress(Unrecordable):
            read = Tape(self._all_that_is_read, arrays).inputs
            return [given for given in self.all_inputs if given.key in read or not read]
        return self.all_inputs

    def _all_that_is_read(self, tensors: Mapping[Key, Tensor]) -> Any:
        rows = self.policy.features.for_policy(state := self._state(tensors, None))
        return (rows, state.episode_memory) if self.remembers else rows

    def _state(self, tensors: Mapping[Key, Tensor], trace: Tensor | None) -> Any:
        return self.policy.problem.recalling(_answered(tensors), trace) if self.remembers else _answered(tensors)

    def __call__(self, *inputs: Tensor) -> Any:
        tensors = {given.key: tensor for given, tensor in zip(self.inputs.values(), inputs, strict=True)}
        lengths = {
            name: tensors[given.key].shape[axis] for given in self.inputs.values() for axis, name in given.axes.items()
        }
        for given in (given for given in self.all_inputs if given.key not in tensors):
            shape = [lengths.get(given.axes.get(axis), size) for axis, size in enumerate(given.example.shape)]  # type: ignore[arg-type]
            tensors[given.key] = torch.zeros(inputs[0].shape[0], *shape[1:], dtype=given.example.dtype)
        state = self._state({given.key: tensors[given.key] for given in self.all_inputs}, tensors.get(_MEMORY))
        controls = self.policy.controls_from(state, self.policy.features.for_policy(state))
        return (controls, self.policy.problem.trace(state, controls)) if self.remembers else controls


def _answered(tensors: Mapping[Key, Tensor]) -> Answered:
    """Wrap the inputs, transposing options from the user's [batch, agents, options] to [batch, options, agents]."""
    return Answered.of(
        {key: tensor.transpose(1, 2) if key[0] == "options" else tensor for key, tensor in tensors.items()}
    )


def _input_name(question: str, name: str) -> str:
    """Return a leaf's input name. An option's leaves are named like a state's, so they get the prefix `options[*]`."""
    if question != "options":
        return name
    if name == options.PRESENT:
        return f"options[*] {name}"
    return "options[*]" + (name[5:] if name == "state" or name.startswith(("state[", "state ")) else f".{name}")


def _meaning(leaf: Leaf, dtype: torch.dtype) -> str:
    """Describe how a leaf is encoded, as far as its name does not show that."""
    notes = [_FACTS[leaf.role]] if leaf.role else []
    if leaf.labels:
        notes.append(f"the index in {list(leaf.labels)}, or {len(leaf.labels)} for any other")
    elif leaf.codes:
        notes.append(f"zlib.crc32(text.encode()) % {leaf.codes}")
    notes += ["seconds since 1970"] * leaf.is_time + [f"less {leaf.origin}"] * bool(leaf.origin)
    return "; ".join(notes + ["NaN for None"] * (leaf.has_gaps and dtype.is_floating_point and not leaf.role))
