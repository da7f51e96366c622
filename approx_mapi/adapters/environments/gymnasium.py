"""A Gymnasium environment as a `Simulator`."""

import operator
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from approx_mapi.adapters.environments.copied import Seen
from approx_mapi.adapters.environments.copies import layers
from approx_mapi.adapters.environments.inspected import InspectedEnvironment, as_data
from approx_mapi.errors import MapiError

_MAX_DECODED_OBSERVATIONS = 100_000


class GymSimulator(InspectedEnvironment):
    """A Gymnasium environment whose states are copies of it. Rewards are maximised; each action component is an agent.

    make_env: a function that builds the environment, or its id.
    discount: below 1, the cost-to-go continues past a `TimeLimit`. At 1, that limit is the horizon.
    base_policy, features: functions of the observation. `base_policy` returns an action.
    horizon: by default, the stage at which the environment itself truncates all its episodes, if there is one.
    """

    maximize = True
    _cure = "approx_mapi.Environment needs no copies"

    def __init__(
        self,
        make_env: Callable[[], gymnasium.Env[Any, Any]] | str,
        discount: float = 0.99,
        *,
        base_policy: Callable[[Any], ArrayLike] | None = None,
        features: Callable[[Any], ArrayLike] | None = None,
        horizon: int | None = None,
        deterministic: bool = False,
        workers: int | None = None,
    ) -> None:
        super().__init__(partial(gymnasium.make, make_env) if isinstance(make_env, str) else make_env)
        if not isinstance(self.env, gymnasium.Env):
            other = "; PettingZoo's go to approx_mapi.pettingzoo.EnvSimulator" * hasattr(self.env, "possible_agents")
            raise MapiError(f"make_env must build one gymnasium.Env; got {type(self.env).__name__}{other}")
        if self.env.render_mode == "human":
            raise MapiError("make_env: render_mode='human' would draw every simulated step; leave it out")
        self._base_policy, self._features = base_policy, features
        self._takes_observations = bool(base_policy or features)
        self.discount, self.deterministic, self.workers = discount, deterministic, workers
        self._read_actions(self.env.action_space)
        self._observations, self._decoder = self.env.observation_space, None
        self._has_masks = self.env.has_wrapper_attr("action_masks")
        self._learn_to_copy()
        self._limit = min((wrapper._max_episode_steps for wrapper in _time_limits(self.env)), default=None)
        own, self._given_horizon = None if horizon else self._own_truncation(self._limit), horizon
        if discount == 1 and self._limit and not horizon and self._limit <= (own or self._limit):
            own, self._guesses_horizon = self._limit, False
        self.horizon = horizon or own
        self._shows_observations, self._prunes = self._observer is not None, self._observer is None
        if self._shows_observations:
            self._left_out = {"the environment's own variables": "are not in its observation"}
            self._decoder = self._find_decoder()

    def base_policy(self, state: Any) -> ArrayLike:
        if self._base_policy is None:
            return super().base_policy(state)
        return np.ravel(self._base_policy(self._seen(state).observation)) - self._lowest

    def features(self, state: Any) -> ArrayLike:
        observation = self._seen(state).observation
        flat: Any = spaces.flatten
        return self._features(observation) if self._features else np.ravel(flat(self._observations, observation))

    def defines(self, method: str) -> bool:
        if method in ("base_policy", "features") and getattr(type(self), method) is getattr(GymSimulator, method):
            return getattr(self, f"_{method}") is not None
        return super().defines(method)

    def _read_actions(self, space: spaces.Space[Any]) -> None:
        self._actions, self._lowest = space, np.ravel(getattr(space, "start", 0))
        if isinstance(space, spaces.Discrete):
            self.control_counts = [int(space.n)]
        elif isinstance(space, spaces.MultiDiscrete):
            self.control_counts = space.nvec.ravel().tolist()
        elif isinstance(space, spaces.MultiBinary):
            self.control_counts = [2] * spaces.flatdim(space)
        elif isinstance(space, spaces.Box) and space.is_bounded() and np.issubdtype(space.dtype, np.floating):
            self.control_ranges = list(zip(space.low.ravel().tolist(), space.high.ravel().tolist(), strict=True))
        else:
            raise MapiError(f"the actions must be Discrete, MultiDiscrete, MultiBinary or a bounded Box; got {space}")

    def _reset(self, env: Any, seed: int) -> Seen:
        result = env.reset(seed=seed)
        if not isinstance(result, tuple) or len(result) != 2:
            raise MapiError("the environment's reset must return (observation, info)")
        return Seen(result[0], self._mask(env, *result))

    def _advance(self, env: Any, controls: Sequence[Any]) -> tuple[Seen, float]:
        space: Any = self._actions
        if isinstance(space, spaces.Discrete):
            action: Any = controls[0] + int(space.start)
        else:
            action = (controls + self._lowest).astype(space.dtype).reshape(space.shape)
        observation, reward, terminated, truncated, info = env.step(action)
        return Seen(observation, self._mask(env, observation, info), bool(terminated), bool(truncated)), reward

    def _mask(self, env: Any, *sources: Any, bare: bool = False) -> np.ndarray | None:
        masks = [
            source.get("action_mask") if isinstance(source, Mapping) else source if bare else None for source in sources
        ]
        if self._has_masks:  # preferred to a bare source, whose member may have matched the mask by chance
            masks.insert(0 if bare else len(masks), env.get_wrapper_attr("action_masks")())
        given = next((candidate for candidate in masks if candidate is not None), None)
        if given is None or self.control_ranges is not None:
            return None
        counts = np.array(self.control_counts)
        exists = np.arange(counts.max()) < counts[:, None]
        mask = np.zeros_like(exists)
        flags = (
            np.concatenate([np.ravel(part) for part in given]) if isinstance(given, tuple | list) else np.ravel(given)
        )
        if flags.size not in (counts.sum(), exists.size):
            raise MapiError(
                f"the environment's action mask has {flags.size} flags; {self._actions} needs {counts.sum()}, "
                "one for each value of each part of the action"
            )
        mask[exists] = flags if flags.size == counts.sum() else flags.reshape(exists.shape)[exists]
        return mask

    def _call(self, method: Callable[..., Any], env: Any, observation: Any) -> Any:
        return method(observation)

    def _unlimited(self, env: Any) -> Any:
        for wrapper in _time_limits(env):
            wrapper._max_episode_steps = sys.maxsize
        return env

    def _find_decoder(self) -> Any:
        """Return the name of a method of the environment that decodes a `Discrete` observation losslessly, or None."""
        space, own = self._observations, self._copies.load(self._start).unwrapped
        if not isinstance(space, spaces.Discrete) or int(space.n) > _MAX_DECODED_OBSERVATIONS:
            return None
        observations = range(int(space.start), int(space.start) + int(space.n))
        for name in self._helpers:
            with suppress(Exception):
                parts = {tuple(map(operator.index, getattr(own, name)(number))) for number in observations}
                if len(parts) == space.n and len(set(map(len, parts))) == 1:
                    return name
        return None

    def _take_former_view(self, fields: Mapping[str, Any], by: str | None) -> None:
        self._shows_observations, self._decoder = by == "key", "decode" if "part0" in fields else None
        own = None if self._first_truncation == self._limit else self._first_truncation
        self.horizon = self._given_horizon or own or (self._limit if self.discount == 1 else None)

    def _views(self, states: list[Any]) -> list[Any]:
        """Return the observations if a live environment can be asked for them, and otherwise its variables."""
        self._warn_of_other_data(states)
        if not self._shows_observations:
            return [self._variables(env) for env in states]
        seen = [(env, self._seen(env).observation) for env in states]
        if self._decoder:
            decoded = (getattr(env.unwrapped, self._decoder)(observation) for env, observation in seen)
            return [{f"part{place}": part for place, part in enumerate(parts)} for parts in decoded]
        return [{"observation": as_data(self._observations, observation)} for _, observation in seen]


def _time_limits(env: Any) -> list[Any]:
    return [layer for layer in layers(env) if isinstance(layer, gymnasium.wrappers.TimeLimit)]
