"""Things in terms of a state's leaves, as plain data."""

from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Literal, Self

import torch
from pydantic import BaseModel
from torch import Tensor

from approx_mapi.contract.things import Leaf, Things

Leaves = Mapping[str, Tensor]
Address = tuple[str, tuple[int, ...]]
"""One number of a state: its leaf, and its index there."""
Index = list[int | tuple[int | None, int | None, int | None] | None]
"""A subscript after the batch axis, whose triples are slices."""
ALL = (None, None, None)

Form = Literal[
    "{}", "~{}", "{} > 0", "{} >= 0", "{} == level", "{} != level", "finite", "whole", "numbers",
    "{}.movedim(1, 3)", "({} >= 0).all(2)", "{}[:, None]",
]  # fmt: skip
"""The last but one occurs only in checkpoints of format 2."""
_FORMS: dict[str, Callable[[Tensor, float], Tensor]] = {
    "{}": lambda it, level: it,
    "~{}": lambda it, level: ~it,
    "{} > 0": lambda it, level: it > 0,
    "{} >= 0": lambda it, level: it >= 0,
    "{} == level": lambda it, level: it == level,
    "{} != level": lambda it, level: it != level,
    "finite": lambda it, level: it.isfinite(),
    "whole": lambda it, level: it.nan_to_num(-1, -1, -1).long(),
    "numbers": lambda it, level: (torch.arange(it.shape[1], device=it.device) + int(level)).expand(it.shape[0], -1),
    "{}.movedim(1, 3)": lambda it, level: it.movedim(1, 3),
    "({} >= 0).all(2)": lambda it, level: (it >= 0).all(2),
    "{}[:, None]": lambda it, level: it[:, None],
}


class Term(BaseModel, frozen=True):
    """A part of a leaf, followed along the things' axis by `more` parts, in a simple `form`."""

    field: str
    index: Index = []
    more: list["Term"] = []
    form: Form = "{}"
    level: float = 0

    @classmethod
    def of(cls, addresses: Sequence[Address], leaves: Leaves) -> "Term":
        """The term [batch, n] of these numbers: one slice if they lie evenly in one leaf."""
        field, first = addresses[0]
        steps = {tuple(b - a for a, b in zip(one[1], two[1], strict=False)) for one, two in pairwise(addresses)}
        step = steps.pop() if steps else (1, *[0] * (len(first) - 1))
        if not first and len(addresses) == 1:
            return cls(field=field, index=[None])
        if steps or any(it != field for it, _ in addresses) or sorted(it > 0 for it in step if it) != [True]:
            return cls.of(addresses[:1], leaves).model_copy(
                update={"more": [cls.of([it], leaves) for it in addresses[1:]]}
            )
        index: Index = list(first)
        axis = next(axis for axis, it in enumerate(step) if it)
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
        """The first part, in the leaf's own memory."""
        if not self.index:
            return leaves[self.field]
        return leaves[self.field][(slice(None), *(slice(*it) if isinstance(it, tuple) else it for it in self.index))]

    def value(self, leaves: Leaves) -> Tensor:
        joined = torch.cat([it.view(leaves) for it in self.parts], 1) if self.more else self.view(leaves)
        return _FORMS[self.form](joined, self.level)

    def write(self, leaves: Leaves, values: Tensor) -> None:
        """Put `values` [batch, n, ...] in this term's place."""
        views = [it.view(leaves) for it in self.parts]
        for view, part in zip(views, values.split([it.shape[1] for it in views], 1), strict=True):
            view.copy_(part)


class Guess(BaseModel):
    """One kind of thing."""

    at: list[Term] = []
    """One term for all axes, or one for each."""
    on_line: bool = False
    """Whether the one term of `at` is a coordinate, and not a node."""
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
        """`things`, knowing what their attributes stand for."""
        terms = self.attributes | ({"at": self.at[0]} if self.at else {})
        things._leaves = {name: types[it.field] for name, it in terms.items() if it.form != "numbers"}
        return things

    def copied(self) -> Self:
        return self.model_copy(update={"masks": list(self.masks), "attributes": dict(self.attributes)})
