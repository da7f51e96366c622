"""How a problem says what its state consists of."""

from typing import Any


class Things:
    """One kind of thing, of which each state has n.

    at: coordinates [batch, n, axes] in any units, or whole numbers [batch, n] that name nodes of a graph.
    present: which of the n exist [batch, n]. What the others hold is ignored.
    agents: whether these are the agents, in the order of their controls.
    attributes: each [batch, n, ...]. A kind whose attributes are all [batch] holds values of the whole team.
    """

    def __init__(self, at: Any = None, present: Any = None, agents: bool = False, **attributes: Any) -> None:
        self.at, self.present, self.agents, self.attributes = at, present, agents, attributes
