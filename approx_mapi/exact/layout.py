"""Validate the axes of the user's arrays, and convert them to the axis order that `ArrayModel` uses."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from approx_mapi.errors import MapiError

OWN_LAYOUT = "state control next"
_AXES = OWN_LAYOUT.split()
_HINT = "name another order of the axes with layout, such as 'control state next' for pymdptoolbox's"


def transition_matrix(transitions: Any, counts: Sequence[int], layout: str | None) -> sparse.csr_array:
    """Convert dense or sparse transitions, with axes ordered by `layout`, to [states * joint controls, states]."""
    order = str(layout or OWN_LAYOUT).replace(",", " ").split()
    if sorted(order) != sorted(_AXES):
        raise MapiError(f"layout: must put the words state, control and next in an order, got {layout!r}")
    entries, shape = _entries(transitions, named=layout is not None)
    joint = math.prod(counts)
    states = max(1, math.isqrt(math.prod(shape) // joint))
    sizes = [joint if axis == "control" else states for axis in order]
    per_agent_sizes = [size for axis in order for size in (counts if axis == "control" else [states])]
    if not _matches_any_shape(shape, per_agent_sizes, sizes, [sizes[0] * sizes[1], sizes[2]]):
        wanted = ", ".join(", ".join(map(str, counts)) if axis == "control" else "states" for axis in order)
        raise MapiError(f"transitions: expected shape [{wanted}], got {_format_shape(shape)}; {_HINT}")
    rows, columns = entries.row, entries.col
    if order != _AXES or entries.shape[1] != states:
        indices = np.unravel_index(rows.astype(np.int64) * entries.shape[1] + columns, sizes)
        state, control, columns = (indices[order.index(axis)] for axis in _AXES)
        rows = state * joint + control
    matrix = sparse.csr_array((entries.data, (rows, columns)), shape=(states * joint, states))
    matrix.eliminate_zeros()
    return matrix


def for_each_pair(name: str, values: Any, states: int, counts: Sequence[int]) -> np.ndarray:
    """Check that `values` is [states, *counts] or flat in that order, and flatten it to [states * joint controls]."""
    array, joint = _float_array(name, values), math.prod(counts)
    if not _matches_any_shape(array.shape, [states, *counts], [states, joint], [states * joint]):
        raise MapiError(
            f"{name}: expected shape {[states, *counts]}, the states first and then each agent's controls, "
            f"got {_format_shape(array.shape)}"
        )
    return array.ravel()


def _entries(transitions: Any, named: bool) -> tuple[sparse.coo_array, tuple[int, ...]]:
    """Return `transitions` as a sparse matrix with its elements in the same order, and its original shape."""
    if sparse.issparse(transitions):
        return sparse.coo_array(transitions.reshape(-1, transitions.shape[-1]), dtype=float), transitions.shape
    if isinstance(transitions, list | tuple | np.ndarray) and np.iterable(transitions):
        shapes = {part.shape if sparse.issparse(part) else None for part in transitions}
        if len(shapes) == 1 and (shape := shapes.pop()):
            if not named:
                raise MapiError(f"transitions: is there a sparse matrix for each state or each control? Please {_HINT}")
            return sparse.coo_array(sparse.vstack(list(transitions)), dtype=float), (len(transitions), *shape)
    dense = np.atleast_1d(_float_array("transitions", transitions))
    return sparse.coo_array(dense.reshape(-1, dense.shape[-1])), dense.shape


def _float_array(name: str, values: Any) -> np.ndarray:
    try:
        array = np.asarray(values).astype(float, copy=False)
    except (TypeError, ValueError, RuntimeError):
        raise MapiError(f"{name}: expected a rectangular array of numbers") from None
    if array.size == 0:
        raise MapiError(f"{name}: is empty")
    return array


def _matches_any_shape(shape: Sequence[int], *shapes: Sequence[int]) -> bool:
    """Return whether `shape` equals one of `shapes`, ignoring axes of length 1, whose position does not matter."""
    return any([size for size in shape if size != 1] == [size for size in other if size != 1] for other in shapes)


def _format_shape(shape: Sequence[int]) -> str:
    return " x ".join(map(str, shape)) or "one number"
