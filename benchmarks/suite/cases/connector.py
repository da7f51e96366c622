"""Jumanji's Connector: 10 agents on 10x10 each draw a path to their target. An episode is won when all arrive."""

from typing import Any

import jax
import jax.numpy as jnp
import jumanji

from approx_mapi import Things

MOVES = ((0, 0), (-1, 0), (0, 1), (1, 0), (0, -1))
HEAD, TARGET = 2, 3
"""Agent k's head and target are marked on the grid by these numbers plus 3 k."""


def connector() -> jumanji.Environment:
    return jumanji.make("Connector-v3")


def heads_and_targets(observation: Any) -> tuple[jax.Array, jax.Array]:
    """The cells [agents, 2] of both in one world. An agent that has arrived covers its target."""
    grid, agents = observation.grid, len(observation.action_mask)

    def found(mark: int) -> tuple[jax.Array, jax.Array]:
        is_there = grid.ravel() == mark + 3 * jnp.arange(agents)[:, None]
        return jnp.stack(jnp.divmod(is_there.argmax(1), len(grid)), 1), is_there.any(1, keepdims=True)

    (heads, _), (targets, is_open) = found(HEAD), found(TARGET)
    return heads, jnp.where(is_open, targets, heads)


@jax.jit
def greedy(observation: Any) -> jax.Array:
    """In one world, each agent takes the allowed move that ends nearest to its target, and stays only if it must."""
    heads, targets = heads_and_targets(observation)
    distances = jnp.abs(heads[:, None] + jnp.array(MOVES) - targets[:, None]).sum(2)
    farther_than_any = 2 * len(observation.grid)
    distances = distances.at[:, 0].set(farther_than_any)
    return jnp.where(observation.action_mask, distances, farther_than_any + 1).argmin(1)


def things(observation: Any) -> dict[str, Things]:
    """What one world's grid consists of, since its numbers are only labels."""
    heads, targets = heads_and_targets(observation)
    is_open = (heads != targets).any(1)
    return {
        "agents": Things(at=heads, agents=True, target=targets, is_open=is_open, moves=observation.action_mask),
        "grid": Things.on_grid(taken=observation.grid > 0),
    }


def is_won(timestep: Any) -> jax.Array:
    return timestep.extras["num_connections"] == timestep.reward.shape[-1]
