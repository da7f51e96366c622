"""Converting a JAX environment's observations, masks and actions to and from rows of numbers.

The methods take NumPy or JAX arrays with any leading axes. `xp` is the matching module, `numpy` or `jax.numpy`.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from gymnasium import spaces

from approx_mapi.adapters.environments.protocols import Layout, Observer
from approx_mapi.adapters.environments.spaces import Actions, Part, columns_of
from approx_mapi.adapters.jax.libraries import Library
from approx_mapi.errors import MapiError


class JaxLayout(Layout):
    """The layout of `example`, an observation or its shapes. In a dict by agent, other keys are ignored."""

    def __init__(self, library: Library, example: Any) -> None:
        self.library, self.names = library, library.names
        self.actions = Actions(spaces.Tuple(library.action_spaces) if self.names else library.action_spaces[0])
        self._structure = jax.tree.structure(self._views(example))
        self.parts, self.observers, self.size = [], [], 0
        kinds = []
        for place, (view, action) in enumerate(zip(self._views(example), self.actions.parts, strict=True)):
            parts = list(_parts_of(view, (self.names[place],) if self.names else ()))
            kinds.append(([part.space.shape for part in parts], action.space))
            self.observers.append(Observer(columns_of(parts, self.size), action.size, kinds.index(kinds[-1])))
            self.parts += parts
            self.size += sum(part.size for part in parts)

    def batch_shape(self, observation: Any) -> tuple[int, ...]:
        """Return the leading axes of a user's `observation`, checking that its parts have the environment's shapes."""
        try:
            shapes = [np.shape(leaf) for leaf in jax.tree.leaves(self._views(observation))]
        except (LookupError, TypeError):
            raise MapiError(f"expected a dict of observations by agent, with all of {self.names}") from None
        if len(shapes) != len(self.parts):
            raise MapiError(f"an observation of this environment has {len(self.parts)} arrays; got {len(shapes)}")
        batch = shapes[0][: max(len(shapes[0]) - len(self.parts[0].space.shape), 0)]
        for shape, part in zip(shapes, self.parts, strict=True):
            if shape != (wanted := (*batch, *part.space.shape)):
                raise MapiError(f"{part.name('observation')} has the shape {list(shape)}, not {list(wanted)}")
        return batch

    def numbers(self, observation: Any, xp: Any, batch: tuple[int, ...] = ()) -> Any:
        """Flatten `observation` to [*batch, size]."""
        leaves = zip(jax.tree.leaves(self._views(observation)), self.parts, strict=True)
        return xp.concatenate([xp.asarray(leaf, xp.float32).reshape(*batch, part.size) for leaf, part in leaves], -1)

    def observation(self, numbers: Any) -> Any:
        """Rebuild an observation from its flattened `numbers`."""
        views = jax.tree.unflatten(self._structure, _split(numbers, self.parts))
        return dict(zip(self.names, views, strict=True)) if self.names else views[0]

    def allowed(self, masks: Sequence[Any] | None, xp: Any, batch: tuple[int, ...] = ()) -> Any:
        """Return the action mask [*batch, agents, controls]. An agent with an empty mask has left, and is unmasked."""
        exists, is_discrete = self.actions.exists, self.actions.exists & ~self.actions.is_real[:, None]
        if masks is None or not is_discrete.any():
            return xp.broadcast_to(exists, (*batch, *exists.shape))
        flags = xp.concatenate([xp.asarray(mask, bool).reshape(*batch, -1) for mask in masks], -1)
        if flags.shape[-1] not in (is_discrete.sum(), is_discrete.size):
            raise MapiError(
                f"the action mask has {flags.shape[-1]} flags; {self.actions.space} needs {is_discrete.sum()}"
            )
        has_flag = is_discrete | (flags.shape[-1] == is_discrete.size)
        allowed = xp.where(is_discrete, flags[..., has_flag.cumsum().reshape(exists.shape) - 1], exists)
        return allowed | (exists & ~allowed.any(-1, keepdims=True))

    def action(self, controls: Any) -> Any:
        """Convert `controls` [..., agents] to the action that the environment's `step` takes."""
        return self.library.action(_split(self.actions.values(controls), self.actions.parts))

    def controls(self, action: Any, xp: Any) -> Any:
        """Convert one action to controls [agents]."""
        numbers = xp.concatenate([xp.asarray(part, xp.float32).ravel() for part in self.library.parts_of(action)])
        if len(numbers) != len(self.actions.counts):
            raise MapiError(f"an action has {len(self.actions.counts)} numbers here; got {len(numbers)}")
        return self.actions.controls(numbers, xp).astype(xp.float32)

    def _views(self, observation: Any) -> list[Any]:
        return [observation[name] for name in self.names] if self.names else [observation]


def _parts_of(view: Any, root: tuple[str, ...]) -> Iterator[Part]:
    for path, leaf in jax.tree_util.tree_leaves_with_path(view):
        keys = (jax.tree_util.keystr((key,), simple=True) for key in path)
        low, high = {"f": (-np.inf, np.inf), "b": (0, 1)}.get(leaf.dtype.kind) or _integer_range(leaf.dtype)
        yield Part((*root, *keys), spaces.Box(low, high, leaf.shape, leaf.dtype))


def _integer_range(dtype: np.dtype) -> tuple[int, int]:
    return np.iinfo(dtype).min, np.iinfo(dtype).max


def _split(numbers: Any, parts: Sequence[Part]) -> list[Any]:
    """Split `numbers` [..., total size] into one array for each part, with the part's shape and canonical JAX dtype."""
    edges = itertools.pairwise(itertools.accumulate((part.size for part in parts), initial=0))
    return [
        numbers[..., first:end]
        .reshape((*numbers.shape[:-1], *part.space.shape))
        .astype(jax.dtypes.canonicalize_dtype(part.space.dtype))
        for (first, end), part in zip(edges, parts, strict=True)
    ]
