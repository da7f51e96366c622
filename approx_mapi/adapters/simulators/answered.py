"""A simulator's states reduced to the arrays that a policy reads, for export and for single decisions."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from approx_mapi.adapters.simulators import options
from approx_mapi.contract.problem import Problem

Key = tuple[str, str]
"""A question (see `calls.QUESTIONS`) and a leaf name, which is empty if the answer is a single array."""
PARTS = {"leaves": "state", "things": "things", "options": "options"}
"""For each question whose answer has leaves, the part of the state schema that describes them."""
STAGE = "stage", ""


class Answered(NamedTuple):
    """A batch of states that holds only the simulator's answers, so that all further work is tensor operations."""

    stage: Tensor  # [batch]
    answers: dict[str, Any]  # by question: a tensor, or a dict with a tensor for each leaf

    @classmethod
    def of(cls, inputs: Mapping[Key, Tensor]) -> "Answered":
        answers: dict[str, Any] = {"leaves": {}}
        for (question, name), tensor in inputs.items():
            answers[question] = answers.get(question, {}) | {name: tensor} if question in PARTS else tensor
        if "options" in answers:  # an agent with no options takes control 0
            present = answers["options"][options.PRESENT].transpose(1, 2)
            answers["allowed"] = present | (torch.arange(present.shape[2], device=present.device) == 0)
        return cls(answers.pop("stage"), answers)


def questions_of(problem: Problem, schema: Any) -> list[str]:
    """Return the questions that a policy network needs answered about a state, given its feature `schema`."""
    seen = "features" if schema is None else "things" if schema.guesses is None else "leaves"
    controls = ["options"] if problem.defines("options") else ["allowed"] * problem.defines("allowed")
    return [seen, *controls, *["base_policy"] * bool(schema and schema.sees_base)]
