"""A simulator's states as the arrays that a policy reads of them, for an export and for single decisions."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from approx_mapi.adapters.simulators import options
from approx_mapi.contract.problem import Problem

Key = tuple[str, str]
"""A question, and the name of a leaf if its answer has leaves."""
PARTS = {"leaves": "state", "things": "things", "options": "options"}
"""The part of the schema that reads the answer to each question."""
STAGE = "stage", ""


class Answered(NamedTuple):
    """States of which only the simulator's answers are left, so that all that follows is tensor code."""

    stage: Tensor  # [batch]
    answers: dict[str, Any]  # by question: a tensor, or one for each leaf

    @classmethod
    def of(cls, inputs: Mapping[Key, Tensor]) -> "Answered":
        answers: dict[str, Any] = {"leaves": {}}
        for (question, name), tensor in inputs.items():
            answers[question] = answers.get(question, {}) | {name: tensor} if question in PARTS else tensor
        if "options" in answers:  # an agent without an option has control 0
            present = answers["options"][options.PRESENT].transpose(1, 2)
            answers["allowed"] = present | (torch.arange(present.shape[2], device=present.device) == 0)
        return cls(answers.pop("stage"), answers)


def questions_of(problem: Problem, schema: Any) -> list[str]:
    """What a policy network asks about a state, given the `schema` of its features."""
    seen = "features" if schema is None else "things" if schema.guesses is None else "leaves"
    controls = ["options"] if problem.defines("options") else ["allowed"] * problem.defines("allowed")
    return [seen, *controls, *["base_policy"] * bool(schema and schema.sees_base)]
