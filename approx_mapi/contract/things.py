"""`Things`, with which a problem describes its state as sets of entities."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self


class Leaf(NamedTuple):
    """Metadata for one column of numbers that is read from a state."""

    source: str
    """A Python expression for the value, in terms of `state`, or of the loop variable `it` if `rows` is set."""
    rows: str = ""
    """A Python expression for the items that `it` ranges over."""
    is_exact: bool = True
    """False if `source` evaluates to an object that contains the value, and not to the value itself."""
    kind: str = ""
    """The name of the list, if the column has one row for each item of a list."""
    role: str = ""
    """`present`, `order` or `owner`, if the column holds the items' padding mask, list index or parent row."""
    labels: tuple[str, ...] = ()
    codes: int = 0
    """The number of category codes, or 0 for a numeric column."""
    has_gaps: bool = False
    """Whether the value may be None, NaN or infinite."""
    is_time: bool = False
    """Whether the value is a Unix time, in seconds."""
    origin: int = 0
    """The offset that is subtracted from integers too large for double precision."""


class Things:
    """The n entities of one kind in a state, such as its vehicles or its jobs. The engine derives features from them.

    A problem's `things` method returns one `Things` for each kind:

        {"drones": Things(at=state.drones, agents=True), "calls": Things(at=state.calls, urgency=state.urgency)}

    The shapes below are for a `Problem`. A `Simulator` omits the batch axis, and its n may vary from state to state.

    at: the positions, as coordinates [batch, n, axes] in any units, or as integer nodes [batch, n] of a graph.
    present: a mask [batch, n] of the entities that exist. The values of the others are ignored.
    agents: whether these entities are the agents, in the order of their controls.
    attributes: any other keywords, each [batch, n, ...]. One of shape [batch] is a value for the whole team.
    """

    is_grid = False
    _leaves: Mapping[str, Leaf] = {}
    """The metadata of `at` and of each attribute, if they were read from a simulator's objects."""

    def __init__(self, /, at: Any = None, present: Any = None, agents: bool = False, **attributes: Any) -> None:
        self.at, self.present, self.agents, self.attributes = at, present, agents, attributes

    @classmethod
    def on_grid(cls, **fields: Any) -> Self:
        """Describe per-cell values, each [batch, rows, columns, ...], of the grid on which the other things lie."""
        things = cls()
        things.attributes, things.is_grid = fields, True
        return things
