"""How a problem says what its state consists of."""

from typing import Any, Self


class Things:
    """One kind of thing, of which each state has n.

    at: coordinates [batch, n, axes] in any units, or whole numbers [batch, n] that name nodes of a graph.
    present: which of the n exist [batch, n]. What the others hold is ignored.
    agents: whether these are the agents, in the order of their controls.
    attributes: each [batch, n, ...]. An attribute [batch] is a value of the whole team.
    """

    is_grid = False

    def __init__(self, at: Any = None, present: Any = None, agents: bool = False, **attributes: Any) -> None:
        self.at, self.present, self.agents, self.attributes = at, present, agents, attributes

    @classmethod
    def on_grid(cls, **fields: Any) -> Self:
        """Fields over the grid that the other things stand on, each [batch, rows, columns, ...]."""
        things = cls()
        things.attributes, things.is_grid = fields, True
        return things
