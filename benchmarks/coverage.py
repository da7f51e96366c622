"""A team problem in plain JAX, with JaxMARL's interface: drones cover targets that drift in the wind."""

from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import approx_mapi

_MOVES = 0.1 * np.float32([[0, 0], [-1, 0], [1, 0], [0, -1], [0, 1]])
_WIND, _STAGES = 0.03, 25


class Field(NamedTuple):
    drones: Any  # [drones, 2]
    targets: Any  # [drones, 2]
    stage: Any


class Coverage:
    """A stage costs each target's distance to its nearest drone. A drone sees the others and the targets."""

    def __init__(self, drones: int = 6) -> None:
        self.agents = [f"drone_{number}" for number in range(drones)]

    def action_space(self, agent: str) -> SimpleNamespace:
        return SimpleNamespace(n=len(_MOVES))

    def reset(self, key: Any) -> tuple[dict[str, Any], Field]:
        drones, targets = jax.random.uniform(key, (2, len(self.agents), 2), minval=-1, maxval=1)
        field = Field(drones, targets, jnp.zeros((), jnp.int32))
        return self._observations(field), field

    def step_env(self, key: Any, field: Field, actions: dict[str, Any]) -> tuple[Any, ...]:
        moves = jnp.asarray(_MOVES)[jnp.stack([actions[name] for name in self.agents])]
        targets = field.targets + _WIND * jax.random.normal(key, field.targets.shape)
        field = Field(field.drones + moves, targets, field.stage + 1)
        cost = jnp.linalg.norm(targets[:, None] - field.drones, axis=2).min(1).sum()
        rewards = dict.fromkeys(self.agents, -cost)
        return self._observations(field), field, rewards, {"__all__": field.stage >= _STAGES}, {}

    step = step_env

    def _observations(self, field: Field) -> dict[str, Any]:
        """Return each drone's offsets to the targets and then to the other drones, both nearest first."""
        targets, drones = (_nearest_first(places - field.drones[:, None]) for places in (field.targets, field.drones))
        rows = jnp.concatenate([targets, drones[:, 1:]], 1).reshape(len(self.agents), -1)
        return dict(zip(self.agents, rows, strict=True))


def _nearest_first(offsets: Any) -> Any:
    """Sort `offsets` [drones, n, 2] by length. For such a small n, comparing all pairs is far faster than a sort."""
    lengths, places = jnp.square(offsets).sum(2), jnp.arange(offsets.shape[1])
    one, other = lengths[:, :, None], lengths[:, None]
    ranks = ((other < one) | ((other == one) & (places < places[:, None]))).sum(2)
    return ((ranks[:, None] == places[:, None])[..., None] * offsets[:, None]).sum(2)


def to_nearest_target(observation: Any) -> Any:
    return jnp.square(observation[:2] - _MOVES).sum(1).argmin()


def problem() -> approx_mapi.Problem:
    return approx_mapi.Environment(Coverage, base_policy=to_nearest_target)
