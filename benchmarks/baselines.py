"""Stable-Baselines3's PPO, DQN and SAC under a budget in seconds.

The hyperparameters are from RL Baselines3 Zoo (DLR-RM/rl-baselines3-zoo, hyperparams/), or else the library's defaults.
"""

import copy
import time
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
import stable_baselines3 as sb3
from gymnasium import spaces
from stable_baselines3.common.env_util import make_vec_env

from approx_mapi.adapters.environments.protocols import protocol_of

Actor = Callable[[Any, Any], Any]
"""Maps an observation and its info to an action."""
_WIDE = {"net_arch": [256, 256]}
_UNTUNED = {"PPO": (1_000_000, 8, {"n_steps": 256})}
"""For environments not in ZOO: the default of 2,048 steps for each update, split over eight environments."""

# By environment and method: the total steps, the number of parallel environments, and the other hyperparameters.
# fmt: off
ZOO: dict[str, dict[str, tuple[int, int, dict[str, Any]]]] = {
    "CartPole-v1": {
        "PPO": (100_000, 8, {"n_steps": 32, "batch_size": 256, "gae_lambda": 0.8, "gamma": 0.98, "n_epochs": 20,
                             "learning_rate": lambda left: 1e-3 * left, "clip_range": lambda left: 0.2 * left}),
        "DQN": (50_000, 1, {"learning_rate": 2.3e-3, "batch_size": 64, "buffer_size": 100_000, "learning_starts": 1000,
                            "target_update_interval": 10, "train_freq": 256, "gradient_steps": 128,
                            "exploration_fraction": 0.16, "exploration_final_eps": 0.04, "policy_kwargs": _WIDE}),
    },
    "Pendulum-v1": {
        "PPO": (100_000, 4, {"n_steps": 1024, "gamma": 0.9, "learning_rate": 1e-3, "use_sde": True,
                             "sde_sample_freq": 4}),
        "SAC": (20_000, 1, {"learning_rate": 1e-3}),
    },
    "LunarLander-v3": {
        "PPO": (1_000_000, 16, {"n_steps": 1024, "gae_lambda": 0.98, "gamma": 0.999, "n_epochs": 4, "ent_coef": 0.01}),
        "DQN": (100_000, 1, {"learning_rate": 6.3e-4, "batch_size": 128, "buffer_size": 50_000, "learning_starts": 0,
                             "target_update_interval": 250, "gradient_steps": -1, "exploration_fraction": 0.12,
                             "exploration_final_eps": 0.1, "policy_kwargs": _WIDE}),
    },
}
# fmt: on


class OneAgent(gymnasium.Env):
    """Wraps a team with discrete actions as one agent, which sees all observations and takes all actions."""

    def __init__(self, env: Any) -> None:
        self.env, self.protocol = env, protocol_of(env)
        self.observation_space = spaces.Box(-np.inf, np.inf, (self.protocol.size,))
        self.action_space = spaces.MultiDiscrete(self.protocol.actions.counts)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        return self.flat(self.protocol.reset(self.env, int(self.np_random.integers(2**31))).observation), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        seen, reward = self.protocol.step(self.env, self.protocol.actions.values(action))
        return self.flat(seen.observation), reward, seen.done, seen.truncated, {}

    def flat(self, observation: Any) -> np.ndarray:
        return self.protocol.numbers(observation).astype(np.float32)


def methods(name: str) -> list[str]:
    return list(ZOO.get(name, _UNTUNED))


def train(
    name: str, method: str, make_env: Callable[[], Any], seconds: float, seed: int, note: Callable[..., None]
) -> Actor:
    """Train until the Zoo's steps or the `seconds` run out. `note` receives the step count and a snapshot function."""
    end, (steps, parallel_envs, settings) = time.perf_counter() + seconds, ZOO.get(name, _UNTUNED)[method]
    team = None if name in ZOO else OneAgent(make_env())
    envs = make_vec_env(lambda: OneAgent(make_env()) if team else make_env(), parallel_envs, seed)
    model = getattr(sb3, method)("MlpPolicy", envs, seed=seed, device="cpu", **copy.deepcopy(settings))

    def frozen() -> Actor:
        policy = type(model.policy)(**model.policy._get_constructor_parameters())
        policy.load_state_dict(model.policy.state_dict())

        def act(observation: Any, info: Any) -> Any:
            action = policy.predict(team.flat(observation) if team else observation, deterministic=True)[0]
            return team.protocol.action(team.protocol.actions.values(action), observation) if team else action

        return act

    def should_continue(*_: Any) -> bool:
        note(model.num_timesteps, frozen)
        return time.perf_counter() < end

    model.learn(steps, callback=should_continue)
    return frozen()
