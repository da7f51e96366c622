"""A cooperative PettingZoo environment as a `Simulator`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import Env, spaces
from numpy.typing import ArrayLike
from pettingzoo import AECEnv, ParallelEnv

from approx_mapi.adapters.environments.copied import Seen, same
from approx_mapi.adapters.environments.inspected import InspectedEnvironment
from approx_mapi.errors import MapiError, blaming
from approx_mapi.leaves.values import attributes_of, sort_of
from approx_mapi.runtime import generators

_TRIAL_STAGES = 200
_ADVICE = (
    "save must return, and restore must set, all that the future depends on, step counters too. "
    "copy.deepcopy does not do that: it rebuilds an EzPickle environment from its arguments. "
    "Or leave both out, and the adapter copies the environment itself"
)


def _reseed(env: ParallelEnv, rng: np.random.Generator) -> None:
    env.unwrapped.np_random = rng


class EnvSimulator(InspectedEnvironment):
    """A PettingZoo environment whose states are copies of it. The cost of a stage is minus the agents' mean reward.

    make_env: builds a `ParallelEnv` with discrete actions.
    save, restore: replace copying. `save` returns the environment's state as a fixed-size array, and `restore` sets it.
    base_policy, features: functions of the observations [agents, size].
    reseed: makes a restored environment draw from the given generator. By default, it sets `np_random`.
    horizon: the environment's time limit, so that the networks can see the time left. Without `save`, it is detected.
    """

    _cure = "Give save and restore, or use approx_mapi.Environment, which needs no copies"
    _is_cut_off = True

    def __init__(
        self,
        make_env: Callable[[], ParallelEnv],
        save: Callable[[ParallelEnv], ArrayLike] | None = None,
        restore: Callable[[ParallelEnv, np.ndarray], None] | None = None,
        *,
        base_policy: Callable[[np.ndarray], ArrayLike] | None = None,
        features: Callable[[np.ndarray], ArrayLike] | None = None,
        reseed: Callable[[ParallelEnv, np.random.Generator], None] = _reseed,
        horizon: int | None = None,
        discount: float = 1.0,
        deterministic: bool = False,
        workers: int | None = None,
    ) -> None:
        super().__init__(make_env)
        _require_parallel(self.env)
        library = AECEnv if isinstance(getattr(self.env, "unwrapped", None), AECEnv) else ParallelEnv
        self._protocol = frozenset({"render_mode", *library.__annotations__})
        if (save is None) != (restore is None):
            raise MapiError("give both save and restore, or neither")
        self._save: Any = save
        self._restore: Any = restore
        self._base_policy, self._features, self._reseed = base_policy, features, reseed
        self._takes_observations = bool(base_policy or features or save)
        self.horizon, self.discount, self.deterministic, self.workers = horizon, discount, deterministic, workers
        self._prunes = save is None
        self.names = list(self.env.possible_agents)
        actions: list[Any] = [self.env.action_space(name) for name in self.names]
        if not all(isinstance(space, spaces.Discrete) and space.start == 0 for space in actions):
            raise MapiError("the environment's actions must be Discrete, starting at 0")
        self.control_counts = [int(space.n) for space in actions]
        self._exists = np.arange(max(self.control_counts)) < np.array(self.control_counts)[:, None]
        self._spaces = {name: self.env.observation_space(name) for name in self.names}
        self._width = max(spaces.flatdim(space) for space in self._spaces.values())
        self._snapshot = 1 + len(self.names) * self._width + self._exists.size  # its offset in a state
        if save is None:
            self._learn_to_copy()
            self.horizon, self._given_horizon = horizon or self._own_truncation(None), horizon
            self._shows_observations = self._observer is not None and not _holds_things(self._variables(self.env))
        else:
            with generators.borrowed(), blaming("the environment"):
                self._require_faithful_clone(make_env())

    def state_of(
        self, env: ParallelEnv, observations: Mapping[str, Any], infos: Mapping[str, Any] | None = None
    ) -> Any:
        """Return the state of a live environment, for `problem.state_from(values=[...], stage=[...])`."""
        if self._save is None:
            return self._adopted((env, observations, infos))
        return self._numbers(env, Seen(observations, self._mask(env, observations, infos)))

    def initial(self, rng: np.random.Generator) -> Any:
        if self._save is None:
            return super().initial(rng)
        return self._numbers(self.env, self._reset(self.env, int(rng.integers(2**31))))

    def step(self, state: Any, controls: Sequence[int], rng: np.random.Generator) -> tuple[Any, float]:
        if self._save is None:
            if self._reseed is not _reseed:
                self._reseed(state, rng)
            return super().step(state, controls, rng)
        if "env" not in vars(self) or len(getattr(self.env, "agents", ())) < len(self.names):
            self.env.reset(seed=0)  # brings back the agents that the last episode removed
        self._restore(self.env, state[self._snapshot :])
        return self._continue(self.env, controls, rng)

    def base_policy(self, state: Any) -> ArrayLike:
        return self._base_policy(self._rows(state)) if self._base_policy else super().base_policy(state)

    def features(self, state: Any) -> ArrayLike:
        return self._features(self._rows(state)) if self._features else self._rows(state).ravel()

    def defines(self, method: str) -> bool:
        if method in ("base_policy", "features") and getattr(type(self), method) is getattr(EnvSimulator, method):
            return getattr(self, f"_{method}") is not None
        return (method == "allowed" and self._save is not None) or super().defines(method)

    def _reset(self, env: Any, seed: int) -> Seen:
        observations, infos = env.reset(seed=seed)
        return Seen(observations, self._mask(env, observations, infos), not env.agents)

    def _advance(self, env: Any, controls: Sequence[int]) -> tuple[Seen, float]:
        actions = {name: control for name, control in zip(self.names, controls, strict=True) if name in env.agents}
        observations, rewards, terminations, truncations, infos = env.step(actions)
        over = not env.agents or all(terminations.get(name) or truncations.get(name) for name in env.agents)
        seen = Seen(observations, self._mask(env, observations, infos), over, over and any(truncations.values()))
        return seen, -sum(rewards.values()) / len(self.names)

    def _mask(self, env: Any, *sources: Any, bare: bool = False) -> np.ndarray | None:
        masks = None
        for source in filter(None, sources):
            for index, name in enumerate(self.names):
                entry = source.get(name)
                mask = entry.get("action_mask") if isinstance(entry, Mapping) else entry if bare else None
                if mask is not None:
                    masks = self._exists.copy() if masks is None else masks
                    if np.size(mask) != (count := self.control_counts[index]):
                        raise MapiError(f"the action mask of {name} has {np.size(mask)} flags, for {count} actions")
                    masks[index, :count] = np.ravel(mask)
        return masks

    def _call(self, method: Callable[..., Any], env: Any, observation: Any) -> Any:
        return {name: method(name) for name in env.agents}

    def _live(self, given: Any) -> tuple[Any, Seen]:
        env, seen = super()._live(given)
        return env, seen._replace(done=not env.agents)

    def _is_stuck(self, env: Any, mask: np.ndarray) -> bool:
        return bool(env.agents) and not mask[[name in env.agents for name in self.names]].any()

    def _take_former_view(self, fields: Mapping[str, Any], by: str | None) -> None:
        self._shows_observations = "team" in fields
        self.horizon = self._given_horizon or self._first_truncation or getattr(self.env.unwrapped, "max_cycles", None)

    def _views(self, states: list[Any]) -> list[Any]:
        """Return the environment's variables, or its snapshot, with the observations if the networks see those too."""
        if self._save is not None:
            return [{"agents": self._team(state), "snapshot": state[self._snapshot :]} for state in states]
        self._warn_of_other_data(states)
        return [
            self._variables(
                env,
                active=[name in env.agents for name in self.names],
                **({"team": self._team(env)} if self._shows_observations else {}),
            )
            for env in states
        ]

    def _team(self, state: Any) -> list[dict[str, np.ndarray]]:
        return [{"observation": row} for row in self._rows(state)]

    def _rows(self, state: Any) -> np.ndarray:
        """Return the observations [agents, size]."""
        if self._save is None:
            return self._flattened(self._seen(state).observation)
        return state[1 : self._snapshot - self._exists.size].reshape(len(self.names), self._width)

    def _flattened(self, observations: Mapping[str, Any]) -> np.ndarray:
        rows = np.zeros((len(self.names), self._width))
        for index, name in enumerate(self.names):
            if name in observations:
                row = np.asarray(spaces.flatten(self._spaces[name], observations[name]))
                rows[index, : len(row)] = row
        return rows

    # With `save` and `restore`, a state is one array: an ended flag, the observations, the mask and the snapshot.

    def _numbers(self, env: ParallelEnv, seen: Seen) -> np.ndarray:
        snapshot, masks = np.asarray(self._save(env)), self._exists if seen.mask is None else seen.mask
        if snapshot.dtype.kind not in "biuf":
            raise MapiError(f"save must return numbers: {_ADVICE}")
        parts = [self._flattened(seen.observation), masks, snapshot]
        return np.concatenate([[seen.done or not env.agents], *(part.ravel() for part in parts)])

    def _seen(self, env: Any) -> Seen:
        if self._save is None:
            return super()._seen(env)
        masks = env[self._snapshot - self._exists.size : self._snapshot]
        return Seen(None, masks.reshape(self._exists.shape) > 0, bool(env[0]))

    def _adopted(self, given: Any) -> Any:
        if self._save is None:
            return super()._adopted(given)
        is_live = isinstance(given[0] if isinstance(given, tuple) and given else given, ParallelEnv)
        return self._numbers(*self._live(given)) if is_live else given

    def _flat(self, values: np.ndarray) -> np.ndarray:
        return values[:, 1 : self._snapshot - self._exists.size]

    def _continue(self, env: ParallelEnv, controls: Sequence[int], rng: np.random.Generator) -> tuple[Any, float]:
        self._reseed(env, rng)
        seen, cost = self._advance(env, controls)
        return self._numbers(env, seen), cost

    def _require_faithful_clone(self, original: ParallelEnv) -> None:
        """Play an episode, and check that each stage repeats when restored into an instance with another history."""
        self._reset(self.env, 0)
        rng, seen = np.random.default_rng(0), self._reset(original, 1)
        state = self._numbers(original, seen)
        if hasattr(original.unwrapped, "observe"):
            self._observer = ("observe", 1) if same(self._consult(original, ("observe", 1), None), seen[0]) else None
        self._masked, self._masker = seen.mask is not None, None
        for stage in range(_TRIAL_STAGES):
            controls = [int(rng.choice(mask.nonzero()[0])) for mask in self.allowed(state)]
            rngs = generators.seeding(np.full(3, stage))
            expected = np.append(*self._continue(original, controls, next(rngs)))
            for again in rngs:  # a second restore reveals state that `restore` does not reset
                cloned = np.append(*self.step(state.copy(), controls, again))
                if cloned.shape != expected.shape or not np.allclose(cloned, expected, atol=1e-6):
                    advice = _reseed_advice(original, self._reseed) or _ADVICE
                    raise MapiError(
                        f"at stage {stage}, a restored environment does not continue like its original: {advice}"
                    )
            state = expected[:-1]
            if self.terminal(state):
                return


def _require_parallel(env: Any) -> None:
    if isinstance(env, AECEnv):
        raise MapiError("make_env built an AECEnv, whose agents take turns: use its parallel_env, or aec_to_parallel")
    if not hasattr(env, "possible_agents"):
        other = "; Gymnasium's go to approx_mapi.gymnasium.GymSimulator" * isinstance(env, Env)
        raise MapiError(f"make_env must build a ParallelEnv with possible_agents; got {type(env).__name__}{other}")


def _reseed_advice(env: ParallelEnv, reseed: Callable[..., None]) -> str | None:
    """Return advice about a generator that `reseed` does not replace, or None if there is none."""
    reseed(env, rng := np.random.default_rng(0))
    for name, value in vars(env.unwrapped).items():
        if generators.is_generator_type(type(value)) and value is not rng:
            return f"its generator '{name}' runs on; pass reseed=lambda env, rng: ... to make it draw from rng"
    return None


def _holds_things(value: Any, depth: int = 2) -> bool:
    """Return whether the value contains a list or dict of objects, which is more informative than the observations."""
    if isinstance(value, list | dict):
        return any(sort_of(entry) == "object" for entry in (value.values() if isinstance(value, dict) else value))
    return (
        depth > 0
        and sort_of(value) == "object"
        and any(_holds_things(attribute, depth - 1) for attribute in attributes_of(value).values())
    )
