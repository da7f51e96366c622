"""Jumanji's Connector: 10 agents on a 10x10 grid each draw a path to their target, and no two paths may cross.

An episode is won when all agents arrive. This script needs `pip install '.[jax]' jumanji`. It trains for 5 minutes,
scores the greedy rule, the network and lookahead in Jumanji's own loop, and draws an episode of the first two:

    python examples/connector.py
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jumanji
import numpy as np
from matplotlib import colormaps
from PIL import Image

import approx_mapi
from approx_mapi import Things

MOVES = np.array([(0, 0), (-1, 0), (0, 1), (1, 0), (0, -1)])
HEAD, TARGET = 2, 3
"""Agent k's head and target are marked on the grid by these numbers plus 3 k, and its path by 1 plus 3 k."""
REACH, FAR = 12, 30
"""Shortest paths are searched for up to REACH steps. Longer ones count as FAR steps."""


def connector() -> jumanji.Environment:
    return jumanji.make("Connector-v3")


def heads_and_targets(observation: Any) -> tuple[jax.Array, jax.Array]:
    """Return the agents' head and target cells, each [agents, 2]. After an agent arrives, the two are the same."""
    marks = jnp.array([[HEAD], [TARGET]]) + 3 * jnp.arange(len(observation.action_mask))
    is_there = observation.grid.ravel() == marks[..., None]
    heads, targets = jnp.stack(jnp.divmod(is_there.argmax(2), len(observation.grid)), 2)
    return heads, jnp.where(is_there[1].any(1, keepdims=True), targets, heads)


@jax.jit
def greedy(observation: Any) -> jax.Array:
    """Move each agent to the allowed cell nearest to its target. An agent stays only if it cannot move."""
    heads, targets = heads_and_targets(observation)
    distances = jnp.abs(heads[:, None] + MOVES - targets[:, None]).sum(2).at[:, 0].set(FAR)
    return jnp.where(observation.action_mask, distances, FAR + 1).argmin(1)


def things(observation: Any) -> dict[str, Things]:
    """Describe each agent and its moves: each move's detour from a shortest path, and the others' need for its cell."""
    (heads, targets), is_free = heads_and_targets(observation), observation.grid == 0
    is_open, agent = (heads != targets).any(1), jnp.arange(len(heads))

    def relax(_: int, steps: jax.Array) -> jax.Array:
        padded = jnp.pad(steps, ((0, 0), (1, 1), (1, 1)), constant_values=FAR)
        beside = jnp.stack([padded[:, 2:, 1:-1], padded[:, :-2, 1:-1], padded[:, 1:-1, 2:], padded[:, 1:-1, :-2]])
        return jnp.where(is_free, jnp.minimum(steps, beside.min(0) + 1), steps)

    def steps_from(cells: jax.Array) -> jax.Array:
        unknown = jnp.full((len(agent), *is_free.shape), FAR, jnp.int8)
        return jax.lax.fori_loop(0, REACH, relax, unknown.at[agent, *cells.T].set(0))

    to_target, from_head = steps_from(targets), steps_from(heads)
    after = agent[:, None], *jnp.moveaxis((heads[:, None] + MOVES[1:]).clip(0, len(is_free) - 1), 2, 0)
    left = jnp.where(observation.action_mask[:, 1:], to_target[after], FAR).astype(float)
    least = left.min(1)[:, None, None]
    is_on_way = (to_target + from_head == least + 1) & is_free & is_open[:, None, None]
    need = is_on_way * least.clip(max=REACH) / is_on_way.sum((1, 2), keepdims=True).clip(min=1)
    taken = jnp.pad(~is_free, 2, constant_values=True)
    around = jax.vmap(lambda head: jax.lax.dynamic_slice(taken, head, (5, 5)).ravel())(heads)
    by_move = {"detour": (left - least[:, 0]).clip(max=4), "crowding": (need.sum(0) - need)[after]}
    own = {"left": least[:, 0, 0].clip(max=REACH + 2), "way": targets - heads, "is_open": is_open, "around": around}
    return {"agents": Things(agents=True, **own, **by_move)}


def problem() -> approx_mapi.Environment:
    return approx_mapi.Environment(connector, base_policy=greedy, things=things)


def is_won(timestep: Any) -> jax.Array:
    return timestep.extras["num_connections"] == timestep.reward.shape[-1]


def episodes(act: Callable[[Any, Any], Any], seeds: range) -> list[list[Any]]:
    """Return the timesteps of each seed's episode. `act` takes a state and its observation."""
    env, played = connector(), []
    reset, step = jax.jit(env.reset), jax.jit(env.step)
    for seed in seeds:
        state, timestep = reset(jax.random.PRNGKey(seed))
        played.append([timestep])
        while not timestep.last():
            state, timestep = step(state, jnp.asarray(act(state, timestep.observation)))
            played[-1].append(timestep)
    return played


def picture(grid: np.ndarray) -> np.ndarray:
    """Return an image [height, width, 3] of the grid. Paths are pale, heads are solid, and targets are outlined."""
    colours = colormaps["tab10"]((grid - 1) // 3 % 10)[..., None, None, :3]
    ink = np.zeros((4, 24, 24, 1))
    ink[1, 2:-2, 2:-2], ink[HEAD:, 2:-2, 2:-2], ink[TARGET, 7:-7, 7:-7] = 0.35, 1, 0
    tiles = 1 - ink[np.where(grid > 0, (grid - 1) % 3 + 1, 0)] * (1 - colours)
    pixels = (255 * np.vstack([np.hstack(row) for row in tiles])).astype(np.uint8)
    return np.pad(np.pad(pixels, [(1, 1), (1, 1), (0, 0)]), [(8, 8), (8, 8), (0, 0)], constant_values=255)


def draw(side_by_side: list[list[Any]], path: str) -> None:
    frames = []
    for stage in range(max(map(len, side_by_side))):
        grids = (np.asarray(episode[min(stage, len(episode) - 1)].observation.grid) for episode in side_by_side)
        frames.append(Image.fromarray(np.hstack([picture(grid) for grid in grids])))
    frames[0].save(path, save_all=True, append_images=frames[1:], duration=[500] * (len(frames) - 1) + [2500], loop=0)


def main(minutes: float = 5, count: int = 100) -> None:
    approx_mapi.train(task := problem(), "runs/connector", minutes=minutes)
    policy = approx_mapi.load("runs/connector/best.ckpt", problem=task)
    lookahead = approx_mapi.Rollout(task, policy, terminal_value=policy.value, truncate=8, samples=1)
    players = {
        "greedy": lambda state, observation: greedy(observation),
        "network": lambda state, observation: policy.action(observation),
        "lookahead": lambda state, observation: lookahead.decide((state, observation)),
    }
    played, wins = {}, {}
    for name, act in players.items():
        started, played[name] = time.perf_counter(), episodes(act, range(count))
        seconds = (time.perf_counter() - started) / sum(len(episode) - 1 for episode in played[name])
        wins[name] = np.array([is_won(episode[-1]) for episode in played[name]])
        interval = 1.96 * wins[name].std() / count**0.5
        print(f"{name} wins {wins[name].mean():.1%} ± {interval:.1%}, in {1000 * seconds:.1f} ms a stage")
    shown_seed = (wins["network"] & ~wins["greedy"]).argmax()
    draw([played["greedy"][shown_seed], played["network"][shown_seed]], "connector.gif")


if __name__ == "__main__":
    main()
