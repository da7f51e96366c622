"""Any problem as a PettingZoo `ParallelEnv`."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from pettingzoo import ParallelEnv
from torch import Tensor

from approx_mapi.adapters.conversion import as_problem
from approx_mapi.contract.stages import advance, ended
from approx_mapi.contract.states import Opaque, State, map_fields
from approx_mapi.errors import MapiError, blaming, unknown
from approx_mapi.runtime import noise
from approx_mapi.simulation.episodes import start_states
from approx_mapi.simulation.lengths import episode_cap


class ProblemEnv(ParallelEnv):
    """A problem as an environment. Each agent sees the flattened state, its one-hot index and its action mask.

    The reward is minus the cost. A masked control becomes the agent's first allowed one, and a continuous one is
    clipped to its range. The base policy's controls replace an infeasible joint control. `current` holds the problem's
    state, as a batch of one, for `policy.act`.
    """

    def __init__(self, problem: Any, render_mode: str | None = None) -> None:
        self.problem, self.render_mode = as_problem(problem).to("cpu"), render_mode
        if self.problem.defines("options"):
            raise MapiError("an environment's action space has a fixed size, which options do not have")
        modes = ["rgb_array"] if self.problem.defines("draw") else []
        if render_mode not in (None, *modes):
            raise unknown("render_mode", render_mode, modes) if modes else MapiError("render_mode needs a draw method")
        self.metadata = {"name": type(problem).__name__, "render_modes": modes, "render_fps": 4}
        self.possible_agents = [f"agent_{index}" for index in range(self.problem.team_size)]
        self.agents: list[str] = []
        self._cap, self._rng = episode_cap(self.problem), np.random.default_rng()
        size, ranges = len(self._flat(self.problem.example())), self.problem.control_ranges
        self.state_space = spaces.Box(-np.inf, np.inf, (size,))
        counts = self.problem.control_counts if ranges is None else [1] * len(ranges)
        self._counts = dict(zip(self.possible_agents, counts, strict=True))
        self.action_spaces = {
            agent: spaces.Discrete(count) if ranges is None else spaces.Box(*ranges[index], (1,))
            for index, (agent, count) in enumerate(self._counts.items())
        }
        self.observation_spaces = {
            agent: spaces.Dict(
                observation=spaces.Box(-np.inf, np.inf, (size + len(counts),)), action_mask=spaces.MultiBinary(count)
            )
            for agent, count in self._counts.items()
        }

    def observation_space(self, agent: str) -> spaces.Space[Any]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space[Any]:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[dict, dict]:
        if seed is not None:
            self._rng = np.random.default_rng(seed)
        self._seed = int(self._rng.integers(2**62))
        with noise.seeded(self._seed):
            self.current = start_states(self.problem, 1)
        self.agents, self._stage = list(self.possible_agents), 0
        return self._observe(), {agent: {} for agent in self.agents}

    def step(self, actions: dict[str, Any]) -> tuple[dict, dict, dict, dict, dict]:
        if not self.agents:
            raise MapiError("the episode is over: call reset")
        controls = self._whole(actions) if self.problem.control_ranges is None else self._real(actions)
        if self.problem.defines("feasible") and not self.problem.feasible(self.current, controls):
            with noise.seeded(self._seed, self._stage):
                controls = self.problem.base_policy(self.current)
        draws = torch.from_numpy(self._rng.random((1, self.problem.noise_size), dtype=np.float32))
        self.current, cost = advance(self.problem, self.current, controls, draws)
        self._stage += 1
        terminated = bool(ended(self.problem, self.current))
        truncated = not terminated and self._stage >= self._cap
        rewards, terminations, truncations = (
            dict.fromkeys(self.agents, value) for value in (-float(cost), terminated, truncated)
        )
        if terminated or truncated:
            self.agents = []
        return self._observe(), rewards, terminations, truncations, {agent: {} for agent in rewards}

    def state(self) -> np.ndarray:
        return self._flat(self._started())

    def render(self) -> np.ndarray | None:
        """Return the problem's own drawing as pixels [height, width, 3], or None without a `render_mode`."""
        if self.render_mode is None:
            return None
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure

        canvas = FigureCanvasAgg(figure := Figure((4, 4), 100))
        axes = figure.add_axes((0.02, 0.02, 0.96, 0.96))
        axes.set_axis_off()
        with blaming("draw"):
            self.problem.draw(map_fields(lambda field: field[0], self._started()), axes)
        canvas.draw()
        return np.array(canvas.buffer_rgba())[..., :3]

    def _started(self) -> State:
        if not hasattr(self, "current"):
            raise MapiError("there is no state yet: call reset")
        return self.current

    def _whole(self, actions: dict[str, Any]) -> Tensor:
        for agent, count in self._counts.items():
            if not 0 <= actions.get(agent, -1) < count:
                raise MapiError(f"{agent} needs an action from 0 to {count - 1}, got {actions.get(agent)}")
        controls = torch.tensor([[int(actions[agent]) for agent in self.agents]])
        allowed = self.problem.allowed(self.current)
        return controls.where(allowed.gather(2, controls[..., None])[..., 0], allowed.int().argmax(2))

    def _real(self, actions: dict[str, Any]) -> Tensor:
        controls = []
        for agent, (low, high) in zip(self.agents, self.problem.control_ranges or (), strict=True):
            action = np.asarray(actions.get(agent), float)
            if action.size != 1 or np.isnan(action).any():
                raise MapiError(f"{agent} needs one number from {low} to {high}, got {actions.get(agent)}")
            controls.append(action.clip(low, high).item())
        return torch.tensor([controls])

    def _flat(self, state: State) -> np.ndarray:
        """Flatten all tensor fields of `state`, or its stage and features if it consists of a simulator's objects."""
        # The test skips the last field, since a `NumbersState` keeps its objects there.
        if not any(isinstance(field, Opaque) for field in state[:-1]):
            return torch.cat([field.flatten().float() for field in state if isinstance(field, Tensor)]).numpy()
        return torch.cat([state.stage.float(), self.problem.features(state).flatten()]).numpy()  # type: ignore[union-attr]

    def _observe(self) -> dict[str, dict[str, np.ndarray]]:
        state, masks = self.state(), self.problem.allowed(self.current)[0].numpy().astype(np.int8)
        identities = np.eye(len(masks), dtype=np.float32)
        return {
            agent: {"observation": np.concatenate([state, identity]), "action_mask": mask[:count]}
            for (agent, count), identity, mask in zip(self._counts.items(), identities, masks, strict=True)
        }
