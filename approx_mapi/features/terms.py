"""Plain-data expressions that compute things from a state's leaves."""

from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Literal, Self

import torch
from pydantic import BaseModel
from torch import Tensor

from approx_mapi.contract.things import Leaf, Things

Leaves = Mapping[str, Tensor]
Address = tuple[str, tuple[int, ...]]
"""The location of one number in a state: the name of its leaf and its index in that leaf."""
Index = list[int | tuple[int | None, int | None, int | None] | None]
"""A subscript that follows the batch axis. A triple stands for a slice."""
ALL = (None, None, None)

Form = Literal[
    "{}", "~{}", "{} > 0", "{} >= 0", "{} == level", "{} != level", "finite", "whole", "numbers",
    "{}.movedim(1, 3)", "({} >= 0).all(2)", "{}[:, None]",
]  # fmt: skip
"""An operation on a term's values. `({} >= 0).all(2)` occurs only in checkpoints of format 2."""
_FORMS: dict[str, Callable[[Tensor, float], Tensor]] = {
    "{}": lambda values, level: values,
    "~{}": lambda values, level: ~values,
    "{} > 0": lambda values, level: values > 0,
    "{} >= 0": lambda values, level: values >= 0,
    "{} == level": lambda values, level: values == level,
    "{} != level": lambda values, level: values != level,
    "finite": lambda values, level: values.isfinite(),
    "whole": lambda values, level: values.nan_to_num(-1, -1, -1).long(),
    "numbers": lambda values, level: (torch.arange(values.shape[1], device=values.device) + int(level)).expand(
        values.shape[0], -1
    ),
    "{}.movedim(1, 3)": lambda values, level: values.movedim(1, 3),
    "({} >= 0).all(2)": lambda values, level: (values >= 0).all(2),
    "{}[:, None]": lambda values, level: values[:, None],
}


class Term(BaseModel, frozen=True):
    """A slice of a leaf, concatenated with `more` slices along the things' axis and then transformed by `form`."""

    field: str
    index: Index = []
    more: list["Term"] = []
    form: Form = "{}"
    level: float = 0

    @classmethod
    def of(cls, addresses: Sequence[Address], leaves: Leaves) -> "Term":
        """Return the term [batch, n] for `addresses`. It is a single slice if they are evenly spaced in one leaf."""
        field, first = addresses[0]
        steps = {tuple(b - a for a, b in zip(one[1], two[1], strict=False)) for one, two in pairwise(addresses)}
        step = steps.pop() if steps else (1, *[0] * (len(first) - 1))
        if not first and len(addresses) == 1:
            return cls(field=field, index=[None])
        if (
            steps
            or any(name != field for name, _ in addresses)
            or sorted(stride > 0 for stride in step if stride) != [True]
        ):
            return cls.of(addresses[:1], leaves).model_copy(
                update={"more": [cls.of([address], leaves) for address in addresses[1:]]}
            )
        index: Index = list(first)
        axis = next(axis for axis, stride in enumerate(step) if stride)
        end = addresses[-1][1][axis] + 1
        is_open = end + step[axis] > leaves[field].shape[1 + axis]
        index[axis] = (first[axis] or None, None if is_open else end, step[axis] if step[axis] > 1 else None)
        return cls(field=field, index=[] if index == [ALL] else index)

    def shaped(self, form: Form, level: float = 0) -> "Term":
        return self.model_copy(update={"form": form, "level": level})

    @property
    def parts(self) -> list["Term"]:
        return [self, *self.more]

    def view(self, leaves: Leaves) -> Tensor:
        """Return the first part as a view that shares memory with its leaf."""
        if not self.index:
            return leaves[self.field]
        return leaves[self.field][
            (slice(None), *(slice(*entry) if isinstance(entry, tuple) else entry for entry in self.index))
        ]

    def value(self, leaves: Leaves) -> Tensor:
        joined = torch.cat([part.view(leaves) for part in self.parts], 1) if self.more else self.view(leaves)
        return _FORMS[self.form](joined, self.level)

    def write(self, leaves: Leaves, values: Tensor) -> None:
        """Write `values` [batch, n, ...] in place into the parts of `leaves` that this term reads."""
        views = [part.view(leaves) for part in self.parts]
        for view, part in zip(views, values.split([view.shape[1] for view in views], 1), strict=True):
            view.copy_(part)


class Guess(BaseModel):
    """A guessed kind of thing, whose position, masks and attributes are terms."""

    at: list[Term] = []
    """The position: one term for all axes, or one term per axis."""
    on_line: bool = False
    """Whether the single term in `at` is a coordinate rather than a node number."""
    masks: list[Term] = []
    """A thing is present where all of these hold."""
    agents: bool = False
    is_grid: bool = False
    attributes: dict[str, Term] = {}

    @property
    def terms(self) -> list[Term]:
        return [*self.at, *self.masks, *self.attributes.values()]

    def things(self, leaves: Leaves) -> Things:
        attributes = {name: term.value(leaves) for name, term in self.attributes.items()}
        if self.is_grid:
            return Things.on_grid(**attributes)
        axes, present = [term.value(leaves) for term in self.at], None
        for mask in self.masks:
            present = mask.value(leaves).bool() if present is None else present & mask.value(leaves).bool()
        at = torch.stack(axes, -1) if len(axes) > 1 or self.on_line else next(iter(axes), None)
        return Things(at, present, self.agents, **attributes)

    def typed(self, things: Things, types: Mapping[str, Leaf]) -> Things:
        """Attach the leaf type of each attribute to `things`, and return `things`."""
        terms = self.attributes | ({"at": self.at[0]} if self.at else {})
        things._leaves = {name: types[term.field] for name, term in terms.items() if term.form != "numbers"}
        return things

    def copied(self) -> Self:
        return self.model_copy(update={"masks": list(self.masks), "attributes": dict(self.attributes)})
