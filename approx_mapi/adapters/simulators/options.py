"""Supports simulators whose agents each choose from a variable-length list of `options`. Imports no torch."""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np

from approx_mapi.adapters.simulators.copying import generators_of
from approx_mapi.contract.simulator import Simulator
from approx_mapi.contract.things import Leaf
from approx_mapi.errors import MapiError, blaming
from approx_mapi.leaves.walk import Columns, Walk
from approx_mapi.runtime import generators
from approx_mapi.runtime.copies import altered

KIND, PRESENT = "options", "(present)"
_LISTS = list, tuple, range, np.ndarray
_USUAL_LENGTH = 16
"""A nominal control count, used to size batches. It does not limit the number of options."""


def with_options(simulator: Any) -> Simulator:
    """Return `simulator`, or, if its controls are options, a copy whose `control_counts` give the team size."""
    has_controls = getattr(simulator, "control_counts", None) is not None or simulator.control_ranges is not None
    if has_controls or not callable(getattr(simulator, "options", None)):
        return simulator
    if simulator.defines("features"):
        raise MapiError("options cannot go with features: drop features, or describe the state with things")
    with generators.borrowed(generators_of(simulator)), blaming(type(simulator).__name__):
        lists = checked_lists(simulator.options(simulator.initial(next(generators.seeding(np.zeros(1, int))))))
    return altered(simulator, control_counts=(_USUAL_LENGTH,) * len(lists), _lists_options=True)


def checked_lists(answer: Any, agents: int | None = None) -> list[list[Any]]:
    """Validate the result of `options`, and return it as one list for each agent."""
    is_team = isinstance(answer, _LISTS) and len(answer) == (agents or len(answer) or 1)
    if is_team and all(isinstance(own, _LISTS) for own in answer):
        return [list(own) for own in answer]
    team = "each agent" if agents is None else f"each of the {agents} agents"
    raise MapiError(f"options must return a list of options for {team}, such as [[a, b], []]; got {answer!r:.80}")


def counts_of(lists: Sequence[Sequence[Sequence[Any]]]) -> np.ndarray:
    """Return the number of options [states, agents]."""
    return np.array([list(map(len, of_state)) for of_state in lists], np.int64)


def as_mask(counts: np.ndarray) -> np.ndarray:
    """Return the action mask [states, agents, controls]. An agent with no options may take control 0."""
    return np.arange(counts.max(initial=1)) < counts.clip(min=1)[..., None]


def columns_of(walk: Walk, lists: Sequence[Sequence[Sequence[Any]]]) -> Columns:
    """Return the leaves [states, controls, agents, ...] of all options. A list in an option gives its summary."""
    counts = counts_of(lists)
    present = np.arange(counts.max(initial=1)) < counts[..., None]
    columns = {(KIND, PRESENT): present.swapaxes(1, 2)}
    for (group, name), column in walk.columns(list(chain.from_iterable(chain.from_iterable(lists)))).items():
        if not group:
            padded = np.zeros((*present.shape, *column.shape[1:]), column.dtype)
            padded[present] = column
            columns[KIND, name] = padded.swapaxes(1, 2)
    return columns


def leaves_of(walk: Walk) -> dict[str, Leaf]:
    """Return the description of each column that `columns_of` gives."""
    own = {name: leaf._replace(kind=KIND) for name, leaf in walk.leaves().items() if not leaf.kind}
    return own | {PRESENT: Leaf("", kind=KIND, role="present")}
