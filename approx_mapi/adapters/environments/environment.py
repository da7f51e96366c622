"""Any Gymnasium or PettingZoo environment, as a problem whose states are its observations."""

import copy
import warnings
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from torch import Tensor

from approx_mapi.adapters.batches import is_batch_environment
from approx_mapi.adapters.environments.copied import checked_maker
from approx_mapi.adapters.environments.live import Timestep, Timesteps
from approx_mapi.adapters.environments.played import PlayedEnvironment
from approx_mapi.adapters.environments.pool import Lease, Pool
from approx_mapi.adapters.environments.stepper import EnvironmentStepper
from approx_mapi.adapters.jax import is_jax_environment
from approx_mapi.adapters.simulators.batched import Batched, BatchedState
from approx_mapi.contract.adapter import Traits
from approx_mapi.contract.problem import Policy, Problem
from approx_mapi.contract.states import State, concatenate
from approx_mapi.contract.stepper import Stepper
from approx_mapi.contract.things import Things
from approx_mapi.errors import MapiError, blaming
from approx_mapi.runtime import generators
from approx_mapi.runtime.copies import altered, notes

_PLAYED_KEYWORDS = "make_base_policy", "feasible"
_FUNCTION_KEYWORDS = *_PLAYED_KEYWORDS, "things"
_LARGE_OBSERVATION = 2.0**16
"""float32 would lose small changes of a number this large, such as a Unix time, so its first value is subtracted."""


class _Copies:
    """A callable that returns the simulator of an environment's copies, and builds it on first use."""

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return _Copies, self.arguments

    def __call__(self) -> Batched:
        return self._built

    @cached_property
    def _built(self) -> Batched:
        from approx_mapi.adapters.environments.observed_copies import ObservedCopies

        return Batched(ObservedCopies(*self.arguments))


class Environment(PlayedEnvironment):
    """An environment, copyable or not. The networks see its observations, and each action component is an agent.

    make_env: a Gymnasium id, or a function that builds a Gymnasium, gym or PettingZoo environment, a
        `VectorEnv`, a VMAS environment, gymnax's `(env, params)`, or a Jumanji or JaxMARL environment.
    base_policy: takes an observation and returns an action. By default, actions are random. If the function keeps
        state, each episode gets its own copy.
    discount: by default there is none, so the objective is the plain sum of an episode's rewards.
    make_base_policy: replaces `base_policy`. It takes a freshly reset environment and returns that episode's heuristic.
    feasible: takes an observation and an action, and returns whether the action satisfies the constraints.
    things: takes an observation and returns the `Things` that it consists of. The networks then see those instead.
    """

    def __new__(cls, make_env: Any = None, *arguments: Any, **keywords: Any) -> Any:
        """Build a first instance to choose the class, since JAX and batched environments have their own."""
        environment = super().__new__(cls)
        if cls is not Environment or make_env is None or isinstance(make_env, str):
            return environment
        _require_gymnasium()
        with generators.borrowed_for_making():
            first = (pool := Pool(checked_maker(make_env))).lease().env
        if is_jax_environment(first):
            from approx_mapi.adapters.jax.environment import JaxEnvironment

            pool.disown()
            return JaxEnvironment(make_env, first, *arguments, **_without(keywords, _PLAYED_KEYWORDS, "JAX"))
        if is_batch_environment(first):
            from approx_mapi.adapters.batches.environment import BatchEnvironment

            return BatchEnvironment(pool, *arguments, **_without(keywords, _FUNCTION_KEYWORDS, "a batch of worlds"))
        environment._pool = pool
        return environment

    def __init__(
        self,
        make_env: Callable[[], Any] | str,
        base_policy: Callable[[Any], Any] | None = None,
        discount: float | None = None,
        *,
        make_base_policy: Callable[[Any], Callable[[Any], Any]] | None = None,
        feasible: Callable[[Any, Any], bool] | None = None,
        things: Callable[[Any], Mapping[str, Things]] | None = None,
    ) -> None:
        _require_gymnasium()
        from approx_mapi.adapters.environments import constraint, heuristics, observed_copies, protocols, turns

        for name, function in zip(_FUNCTION_KEYWORDS, (make_base_policy, feasible, things), strict=True):
            if function is not None and not callable(function):
                raise MapiError(f"{name} must be a function; got {function!r:.60}")
        if base_policy is not None and make_base_policy is not None:
            raise MapiError("give either base_policy or make_base_policy, not both")
        if not hasattr(self, "_pool"):
            self._pool = Pool(partial(made, make_env) if isinstance(make_env, str) else checked_maker(make_env))
        self._packed = observed_copies.packed
        with generators.borrowed(), blaming("the environment"):
            env = (lease := self._pool.lease()).env
            if getattr(env, "render_mode", None) == "human":
                raise MapiError("make_env: render_mode='human' would draw every simulated step; leave it out")
            protocol = turns.TurnProtocol(env) if hasattr(env, "agent_iter") else protocols.protocol_of(env)
            self._protocol, self._first = protocol, copy.deepcopy(protocol.reset(env, 0))
            numbers = protocol.numbers(self._first.observation)
        super().__init__(protocol, base_policy, discount, is_masked=self._first.mask is not None)
        self._heuristic = None if base_policy is None else heuristics.Heuristic(base_policy, protocol, "base_policy")
        if make_base_policy is not None:
            self._base_policy, self._heuristic = make_base_policy, heuristics.MadeHeuristic(make_base_policy, protocol)
        self._constraint = None if feasible is None else constraint.Constraint(feasible, protocol)
        self._things, self._pool.spec = things, _registration(env)
        self._id = _importable_id(make_env, env) if isinstance(make_env, str) and not (feasible or things) else None
        lease.release()
        is_large = (np.abs(numbers) >= _LARGE_OBSERVATION) & np.isfinite(numbers) & self._rows.is_amount
        self._take_origin(np.where(is_large, numbers, 0))

    def _take_origin(self, origin: np.ndarray) -> None:
        self._origin, self._copies = origin, _Copies(self._pool.make_env, self._protocol, origin)

    def _initial(self, batch: int) -> State:
        return super()._initial(batch) if self._plays_once else self._of_copies(self._copies().initial(batch), "cpu")

    def _step(self, state: State, controls: Tensor, noise: Tensor) -> tuple[State, Tensor]:
        if self._plays_once:
            return super()._step(state, controls, noise)
        following, rewards = self._copies().step(self._copied(state), controls.cpu(), noise.cpu())
        return self._of_copies(following, self.device), rewards.to(self.device)

    def _timesteps(self, state: State) -> Any:
        """Return a `Timestep` for each state. Each copy of the environment counts as a separate episode."""
        if isinstance(state.source, Timesteps):
            return state.source.items
        copies: Any = self._copies().simulator
        envs = map(copies._copies.load, state.source.pickles)
        return [
            Timestep(copies._seen(env), Lease(env, stage=stage))
            for env, stage in zip(envs, state.stage.tolist(), strict=True)
        ]

    def _episode(self, env: Any) -> Lease:
        """Start an episode of the user's own loop. `_within` advances its stage to 0 for the first decision."""
        episode = Lease(env, stage=-1)
        if env is not None and self._heuristic is not None and self._is_asked_later:
            with blaming("make_base_policy"):
                self._heuristic.begin(episode)
        return episode

    def _within(self, state: State, episode: Lease) -> State:
        episode.stage += 1
        if not isinstance(state.source, Timesteps):
            return state
        return state._replace(source=Timesteps([Timestep(timestep.seen, episode) for timestep in state.source.items]))

    def _observed(self, observation: Any, info: Any = None, env: Any = None) -> State:
        """Return a batch of one state, from the observation and info that an environment returned."""
        with blaming("reading the observation"):
            seen = self._protocol.received(observation, info, env)
        if seen.mask is None and self._masks == {True}:
            warnings.warn("the policy was trained with an action mask, and has none now: pass info", stacklevel=1)
        if seen.mask is not None and not seen.mask.any():
            raise MapiError("the environment's action mask leaves no allowed control")
        return self._outside(seen)

    def _act(self, policy: Policy, observation: Any, info: Any, env: Any = None) -> Any:
        protocol, names = self._protocol, self._protocol.names or []
        if not (protocol.admits_strangers and isinstance(observation, Mapping) and observation.keys() - set(names)):
            values = protocol.actions.values(policy(state := self._observed(observation, info, env))[0].cpu().numpy())
            return protocol.action(values, state.source.items[0].seen.observation, env)
        # Agents unseen in training fill the slots of the trained agents, one team's worth per state.
        present, infos = list(observation), info or {}
        teams = [dict(zip(names, present[first:], strict=False)) for first in range(0, len(present), len(names))]
        states = [
            self._observed(
                *({place: given.get(name) for place, name in team.items()} for given in (observation, infos))
            )
            for team in teams
        ]
        values = protocol.actions.values(policy(concatenate(states)).cpu().numpy())
        actions = (protocol.action(own, team) for own, team in zip(values, teams, strict=True))
        return {team[place]: action for team, own in zip(teams, actions, strict=True) for place, action in own.items()}

    def _batch_of_one(self, state: Any, stage: int | None = None) -> State:
        """Return a batch of one state, from an observation or, for planning, from `(env, observation, info)`."""
        if not (isinstance(state, tuple | list) and len(state) > 1 and hasattr(state[0], "step")):
            if hasattr(state, "step"):
                raise MapiError("an environment does not keep its observation: pass (env, observation, info)")
            return self._observed(state)
        env, observation, info = (*state, None)[:3]
        seen = self._protocol.received(observation, info, env)
        if self._plays_once:
            return self._outside(seen)
        return self._of_copies(self._copies().state_from(values=[(env, seen)]), self.device)

    def _of_copies(self, state: State, device: torch.device | str) -> State:
        """Convert a state of the simulator of copies to an `Observed` state."""
        return self._unpacked(state.stage.to(device), self._copies().features(state).to(device), state.values)

    def _copied(self, state: State) -> State:
        """Convert `state` for the simulator of copies. A live environment that fills many rows is copied only once."""
        source = state.source
        if isinstance(source, Timesteps):
            if not all(timestep is not None and timestep.is_live for timestep in source.items):
                raise MapiError("to plan, the environment itself is needed: pass (env, observation, info) as the state")
            _, firsts, rows = np.unique(list(map(id, source.items)), return_index=True, return_inverse=True)
            copies = self._copies().state_from(
                values=[(timestep.lease.env, timestep.seen) for timestep in source.items[firsts]]
            )
            source = copies.values[torch.from_numpy(rows)]
        return BatchedState(state.stage.cpu(), source, state.done.cpu())

    def _for_branching(self) -> Problem:
        if not (findings := self._findings()).coexists:
            raise MapiError("the environment cannot be copied: a second instance cannot run beside the first")
        self._copies()
        if self._heuristic is not None:
            with generators.borrowed(), blaming(self._heuristic.who):
                self._protocol.reset((lease := self._pool.lease()).env, 0)
                if self._heuristic.has_memory(lease, findings.observations):
                    raise MapiError(
                        f"{self._heuristic.who} remembers its episode, which copies of a state do not carry"
                    )
        return self._variant(plays_once=False)

    def _without_copies(self, is_timed: bool) -> tuple[Problem, str | None]:
        return self._variant(plays_once=True), "an environment is stepped as it is"

    def _variant(self, plays_once: bool) -> Problem:
        if plays_once == self._plays_once:
            return self
        notes(variant := altered(self, _plays_once=plays_once)).example = None
        return variant

    def _stepper(self) -> Stepper:
        self._findings()
        return EnvironmentStepper(self._variant(plays_once=True), self._pool, self._kept)

    @property
    def _traits(self) -> Traits:
        limit = self._protocol.time_limit
        return Traits(
            "python", False, can_branch=not self._plays_once, keeps_time=True, time_limit=limit, has_resources=True
        )


def _without(keywords: Mapping[str, Any], refused: tuple[str, ...], kind: str) -> dict[str, Any]:
    """Return `keywords` without the `refused` ones. Raise if one of those is set, as this `kind` does not take it."""
    for name in refused:
        if keywords.get(name) is not None:
            raise MapiError(f"{name}: is for Gymnasium, gym and PettingZoo environments, and not for {kind}")
    return {name: value for name, value in keywords.items() if name not in refused}


def _require_gymnasium() -> None:
    if find_spec("gymnasium") is None:
        raise MapiError("Environment needs the extra: pip install 'approx-mapi[gymnasium]'")


def made(name: str, /, **arguments: Any) -> Any:
    """Make the environment of a Gymnasium id, by default without Gymnasium's checker, which would warn in each copy."""
    import gymnasium

    try:
        return gymnasium.make(name, **{"disable_env_checker": True} | arguments)
    except gymnasium.error.UnregisteredEnv as error:
        raise MapiError(f"{error} If a package registers it, write 'package:{name.rpartition(':')[2]}'") from None


def _registration(env: Any) -> Any:
    """Return the registry entry of the Gymnasium id that made `env`, or None."""
    import gymnasium

    is_registered = isinstance(env, gymnasium.Env) and env.unwrapped.spec is not None
    return gymnasium.registry.get(getattr(env.unwrapped.spec, "id", "")) if is_registered else None


def _importable_id(name: str, env: Any) -> str:
    """Return the id `name`, prefixed with the package that registers it, so that another process can make it too."""
    package = name.rpartition(":")[0] or type(env.unwrapped).__module__.partition(".")[0]
    return env.spec.id if package in ("gymnasium", "__main__") else f"{package}:{env.spec.id}"
