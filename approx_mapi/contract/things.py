"""How a problem says what its state consists of."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self


class Leaf(NamedTuple):
    """What one column of a state stands for."""

    source: str
    """Python code for its value: in terms of `state`, or of `it` for each of `rows`."""
    rows: str = ""
    is_exact: bool = True
    """False if `source` only gives something that holds the value."""
    kind: str = ""
    """The list for whose items it has a row each."""
    role: str = ""
    """`present`, `order` or `owner`, if it is such a fact about those items."""
    labels: tuple[str, ...] = ()
    codes: int = 0
    """How many codes its labels may have; 0 for a number."""
    has_gaps: bool = False
    """Whether it may be None, NaN or infinite."""
    is_time: bool = False
    """Whether it counts seconds since 1970."""
    origin: int = 0
    """What is taken off a whole number that is too large for double precision."""


class Things:
    """One kind of thing, of which each state has n.

    at: coordinates [batch, n, axes] in any units, or whole numbers [batch, n] that name nodes of a graph.
    present: which of the n exist [batch, n]. What the others hold is ignored.
    agents: whether these are the agents, in the order of their controls.
    attributes: each [batch, n, ...]. An attribute [batch] is a value of the whole team.
    """

    is_grid = False
    _leaves: Mapping[str, Leaf] = {}
    """What `at` and the attributes stand for, where they come from a simulator's objects."""

    def __init__(self, /, at: Any = None, present: Any = None, agents: bool = False, **attributes: Any) -> None:
        self.at, self.present, self.agents, self.attributes = at, present, agents, attributes

    @classmethod
    def on_grid(cls, **fields: Any) -> Self:
        """Fields over the grid that the other things stand on, each [batch, rows, columns, ...]."""
        things = cls()
        things.attributes, things.is_grid = fields, True
        return things
