"""A cooperative PettingZoo environment as a `Simulator`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike
from pettingzoo import ParallelEnv

from approx_mapi.adapters.simulator import Simulator
from approx_mapi.errors import MapiError

_TRIAL_STAGES = 200
_ADVICE = (
    "save must return, and restore must set, all that the future depends on, step counters too. "
    "copy.deepcopy does not do that: it rebuilds an EzPickle environment from its arguments"
)


def _reseed(env: ParallelEnv, rng: np.random.Generator) -> None:
    env.unwrapped.np_random = rng


class EnvSimulator(Simulator):
    """The cost of a stage is minus the agents' mean reward.

    make_env: builds a `ParallelEnv` with discrete actions.
    save, restore: an environment's state as a fixed number of numbers, and back.
    base_policy, features: functions of the observations [agents, size]. The default features are those.
    reseed: makes the environment draw from the given generator; by default, through `np_random`.
    horizon: the environment's time limit, so that the networks can see the time that is left.
    """

    def __init__(
        self,
        make_env: Callable[[], ParallelEnv],
        save: Callable[[ParallelEnv], ArrayLike],
        restore: Callable[[ParallelEnv, np.ndarray], None],
        *,
        base_policy: Callable[[np.ndarray], ArrayLike] | None = None,
        features: Callable[[np.ndarray], ArrayLike] | None = None,
        reseed: Callable[[ParallelEnv, np.random.Generator], None] = _reseed,
        horizon: int | None = None,
        discount: float = 1.0,
        deterministic: bool = False,
        workers: int | None = None,
    ) -> None:
        self.env, self._save, self._restore, self._reseed = make_env(), save, restore, reseed
        self._base_policy, self._features = base_policy, features
        self.horizon, self.discount, self.deterministic, self.workers = horizon, discount, deterministic, workers
        self.names = list(self.env.possible_agents)
        actions: list[Any] = [self.env.action_space(name) for name in self.names]
        if not all(isinstance(space, spaces.Discrete) and space.start == 0 for space in actions):
            raise MapiError("the environment's actions must be Discrete, starting at 0")
        self.control_counts = [int(space.n) for space in actions]
        self._exists = np.asarray(super().allowed(np.zeros(0)))
        self._width = max(spaces.flatdim(self.env.observation_space(name)) for name in self.names)
        self._seen = len(self.names) * self._width
        self.env.reset(seed=0)
        self._require_faithful_clone(make_env())

    def state_of(
        self, env: ParallelEnv, observations: Mapping[str, Any], infos: Mapping[str, Any] | None = None
    ) -> np.ndarray:
        """The state of a live environment, for `problem.state_from(values=[...], stage=[...])`."""
        rows, masks = np.zeros((len(self.names), self._width)), self._exists.copy()
        for index, name in enumerate(self.names):
            if name in observations:
                row = np.asarray(spaces.flatten(env.observation_space(name), observations[name]))
                rows[index, : len(row)] = row
                for source in (observations[name], (infos or {}).get(name)):
                    if isinstance(source, Mapping) and np.any(source.get("action_mask", False)):
                        masks[index, : len(source["action_mask"])] = source["action_mask"]
        snapshot = np.asarray(self._save(env))
        if snapshot.dtype.kind not in "biuf":
            raise MapiError(f"save must return numbers: {_ADVICE}")
        return np.concatenate([[not env.agents], rows.ravel(), masks.ravel(), snapshot.ravel()])

    def initial(self, rng: np.random.Generator) -> np.ndarray:
        return self.state_of(self.env, *self.env.reset(seed=int(rng.integers(2**31))))

    def step(self, state: np.ndarray, controls: Sequence[int], rng: np.random.Generator) -> tuple[np.ndarray, float]:
        if len(self.env.agents) < len(self.names):
            self.env.reset()  # brings back the agents that the last episode removed
        self._restore(self.env, state[1 + self._seen + self._exists.size :])
        return self._continue(self.env, controls, rng)

    def terminal(self, state: np.ndarray) -> bool:
        return bool(state[0])

    def allowed(self, state: np.ndarray) -> np.ndarray:
        return state[1 + self._seen :][: self._exists.size].reshape(self._exists.shape) > 0

    def base_policy(self, state: np.ndarray) -> ArrayLike:
        return self._base_policy(self._observations(state)) if self._base_policy else super().base_policy(state)

    def features(self, state: np.ndarray) -> ArrayLike:
        return self._features(self._observations(state)) if self._features else self._observations(state).ravel()

    def defines(self, method: str) -> bool:
        return self._base_policy is not None if method == "base_policy" else super().defines(method)

    def _observations(self, state: np.ndarray) -> np.ndarray:
        return state[1 : 1 + self._seen].reshape(len(self.names), self._width)

    def _continue(
        self, env: ParallelEnv, controls: Sequence[int], rng: np.random.Generator
    ) -> tuple[np.ndarray, float]:
        self._reseed(env, rng)
        actions = {name: control for name, control in zip(self.names, controls, strict=True) if name in env.agents}
        observations, rewards, _, _, infos = env.step(actions)
        return self.state_of(env, observations, infos), -sum(rewards.values()) / len(self.names)

    def _require_faithful_clone(self, original: ParallelEnv) -> None:
        """Play an episode, and repeat each stage of it in a second environment that has lived another life."""
        rng = np.random.default_rng(0)
        state = self.state_of(original, *original.reset(seed=1))
        for stage in range(_TRIAL_STAGES):
            controls = [int(rng.choice(mask.nonzero()[0])) for mask in self.allowed(state)]
            expected = np.append(*self._continue(original, controls, np.random.default_rng(stage)))
            for _ in range(2):  # a second visit shows up what `restore` leaves running on
                cloned = np.append(*self.step(state.copy(), controls, np.random.default_rng(stage)))
                if cloned.shape != expected.shape or not np.allclose(cloned, expected, atol=1e-6):
                    raise MapiError(
                        f"at stage {stage}, a restored environment does not continue like its original: {_ADVICE}"
                    )
            state = expected[:-1]
            if self.terminal(state):
                return
