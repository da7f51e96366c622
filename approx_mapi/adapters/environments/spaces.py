"""Flattens arbitrarily nested Gymnasium spaces into network inputs and agents' controls."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from approx_mapi.errors import MapiError

GRID = 11
"""The number of values of a continuous action in a space that also has discrete ones. Odd, to include the midpoint."""
_MAX_ONE_HOT = 4096
"""A discrete observation with more values than this is encoded as a number and its binary digits."""
_MAX_CONTROLS = 100_000


class Part(NamedTuple):
    """A leaf of a nested space, with the keys that lead to it."""

    path: tuple[Any, ...]
    space: Any

    @property
    def size(self) -> int:
        return math.prod(self.space.shape)

    @property
    def is_real(self) -> bool:
        return isinstance(self.space, spaces.Box) and np.dtype(self.space.dtype).kind == "f"

    @property
    def is_numeric(self) -> bool:
        return isinstance(self.space, spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary | spaces.Box)

    def require_numeric(self, root: str) -> None:
        if not self.is_numeric:
            raise MapiError(
                f"{self.name(root)} is a {type(self.space).__name__}: spaces must be Discrete, MultiDiscrete, "
                "MultiBinary or Box, or a Tuple or a Dict of those"
            )

    def name(self, root: str) -> str:
        return ".".join([root, *map(str, self.path)])

    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper limits [size] of the part's numbers."""
        space = self.space
        if isinstance(space, spaces.Box):
            return space.low.ravel().astype(float), space.high.ravel().astype(float)
        counts = space.nvec if isinstance(space, spaces.MultiDiscrete) else getattr(space, "n", 2)
        low = np.zeros(self.size) + np.ravel(getattr(space, "start", 0))
        return low, low + (2 if isinstance(space, spaces.MultiBinary) else np.ravel(counts)) - 1

    def numbers(self, nest: Any, root: str) -> np.ndarray:
        """Extract this part's numbers [size] from a nested observation or action."""
        try:
            for key in self.path:
                nest = nest[key]
            numbers = np.asarray(nest, np.float64).ravel()
        except (LookupError, TypeError, ValueError):
            raise MapiError(f"{self.name(root)} is missing, or is not numbers; its space is {self.space}") from None
        if len(numbers) != self.size:
            raise MapiError(f"{self.name(root)} has {len(numbers)} numbers, and its space has {self.size}")
        return numbers


def parts_of(space: spaces.Space[Any], path: tuple[Any, ...] = ()) -> Iterator[Part]:
    if isinstance(space, spaces.Dict | spaces.Tuple):
        for key, inner in space.items() if isinstance(space, spaces.Dict) else enumerate(space):
            yield from parts_of(inner, (*path, key))
    else:
        yield Part(path, space)


def observed_parts(space: spaces.Space[Any], path: tuple[Any, ...] = ()) -> tuple[list[Part], list[Part]]:
    """Return the numeric parts of an observation space, and the other parts, which the networks do not see."""
    parts = list(parts_of(space, path))
    if parts and not any(part.is_numeric for part in parts):
        parts[0].require_numeric("observation")
    return [part for part in parts if part.is_numeric], [part for part in parts if not part.is_numeric]


class Column(NamedTuple):
    """A network input: the observation's number at index `source`, or a flag derived from that number.

    The flag is the bit worth `digit` if that is nonzero, and otherwise shows whether the number equals `level`.
    """

    source: int
    level: float = math.nan
    digit: int = 0


def columns_of(parts: Sequence[Part], first: int) -> list[Column]:
    """Return the network inputs for `parts`, whose numbers start at index `first`."""
    columns = []
    for part in parts:
        for source, (low, high) in enumerate(zip(*part.limits(), strict=True), first):
            if isinstance(part.space, spaces.Box) or (high - low == 1):
                columns.append(Column(source))
            elif high - low < _MAX_ONE_HOT:
                columns += [Column(source, level) for level in np.arange(low, high + 1)]
            else:
                columns += [Column(source), *(Column(source, 1, 2**bit) for bit in range(int(high - low).bit_length()))]
        first += part.size
    return columns


class Actions:
    """A flattened action space, in which each component is an agent. Discrete controls count from 0."""

    def __init__(self, space: spaces.Space[Any]) -> None:
        self.space, self.parts = space, list(parts_of(space))
        for part in self.parts:
            part.require_numeric("action")
        if not sum(part.size for part in self.parts):
            raise MapiError(f"the action space {space} leaves nothing to decide")
        self.low, self.high = (
            np.concatenate(limits) for limits in zip(*(part.limits() for part in self.parts), strict=True)
        )
        self.is_real = np.concatenate([[part.is_real] * part.size for part in self.parts]).astype(bool)
        for part in self.parts:
            if not (np.subtract(*part.limits()[::-1]) < (1e30 if part.is_real else _MAX_CONTROLS)).all():
                raise MapiError(f"{part.name('action')} needs narrower bounds than those of {part.space}")
        self.ranges = list(zip(self.low.tolist(), self.high.tolist(), strict=True)) if self.is_real.all() else None
        self.counts = np.where(self.is_real, 1 if self.ranges else GRID, self.high - self.low + 1).astype(int)
        self.exists = np.arange(self.counts.max()) < self.counts[:, None]
        self.offset = np.zeros_like(self.low) if self.ranges else self.low
        self.unit = np.where(self.is_real & (not self.ranges), (self.high - self.low) / (GRID - 1), 1)

    def values(self, controls: Any) -> np.ndarray:
        """Return the action values [..., agents] for `controls`."""
        return (self.offset + self.unit * controls).clip(self.low, self.high)

    def random(self, mask: np.ndarray | None, rng: np.random.Generator) -> np.ndarray:
        """Return the values [agents] of a uniformly random action that `mask` allows."""
        if self.ranges:
            return rng.uniform(self.low, self.high)
        return self.values((rng.random(self.exists.shape) + self.exists + (0 if mask is None else mask)).argmax(1))

    def action(self, values: np.ndarray) -> Any:
        """Return the element of the action space that has these `values` [agents]."""
        taken = 0

        def next_part(space: Any) -> Any:
            nonlocal taken
            own = values[taken : (taken := taken + math.prod(space.shape))]
            return int(own[0]) if isinstance(space, spaces.Discrete) else own.astype(space.dtype).reshape(space.shape)

        return nested(self.space, next_part)

    def controls(self, numbers: Any, xp: Any = np) -> Any:
        """Return the controls [agents] for a flattened action. Continuous values are clipped to their bounds.

        `xp` is the array module: `numpy` or `jax.numpy`.
        """
        numbers = xp.where(self.is_real, numbers.clip(self.low, self.high), numbers)
        controls = (numbers - self.offset) / np.where(self.unit > 0, self.unit, 1)
        return controls if self.ranges else xp.where(self.is_real, controls.round(), controls)

    def mask(self, given: Any) -> np.ndarray:
        """Return the mask [agents, controls] from one flag per discrete action value, flat or nested like the space."""
        flags, discrete = _flags(given, self.space), self.exists & ~self.is_real[:, None]
        mask = self.exists.copy()
        if len(flags) == discrete.sum():
            mask[discrete] = flags
        elif len(flags) == discrete.size:
            mask[discrete] = flags.reshape(discrete.shape)[discrete]
        elif discrete.any():
            raise MapiError(
                f"the environment's action mask has {len(flags)} flags; {self.space} needs {discrete.sum()}, "
                "one for each value of each part of the action"
            )
        return mask


def nested(space: Any, part: Callable[[Any], Any]) -> Any:
    """Apply `part` to each leaf of `space` in order, and return the results nested like the space."""
    if isinstance(space, spaces.Dict):
        return {key: nested(inner, part) for key, inner in space.items()}
    return tuple(nested(inner, part) for inner in space) if isinstance(space, spaces.Tuple) else part(space)


def _flags(given: Any, space: Any) -> np.ndarray:
    if isinstance(given, Mapping):
        inner = [_flags(given[key], space[key]) for key in getattr(space, "spaces", ()) if key in given]
    elif isinstance(given, tuple | list):
        is_nested = isinstance(space, spaces.Tuple) and len(space) == len(given)
        inner = [_flags(entry, space[place] if is_nested else None) for place, entry in enumerate(given)]
    else:
        return np.zeros(0, bool) if given is None else np.ravel(given).astype(bool)
    return np.concatenate([np.zeros(0, bool), *inner])
