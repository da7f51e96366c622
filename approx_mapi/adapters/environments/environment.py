"""Any Gymnasium environment or PettingZoo `ParallelEnv`, as a problem whose states are its observations."""

import warnings
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from torch import Tensor

from approx_mapi.adapters.environments.copied import Seen, checked_maker
from approx_mapi.adapters.environments.live import Pool, Timestep, Timesteps
from approx_mapi.adapters.environments.observed import Observed, ObservedProblem
from approx_mapi.adapters.jax import is_jax_environment
from approx_mapi.adapters.simulators import mesa_models
from approx_mapi.adapters.simulators.batched import Batched, BatchedState
from approx_mapi.adapters.simulators.objects import Objects
from approx_mapi.contract.adapter import Traits
from approx_mapi.contract.controls import checked_controls
from approx_mapi.contract.problem import Policy, Problem
from approx_mapi.contract.states import State, concatenate, take
from approx_mapi.contract.stepper import Stepper
from approx_mapi.errors import MapiError, blaming
from approx_mapi.runtime import clock, generators
from approx_mapi.runtime.copies import altered, notes

_LARGE = 2.0**16
"""From here on, as with a Unix time, single precision would lose a number's changes, so they are what it keeps."""


class _Copies:
    """Gives the simulator of an environment's copies, which is built when it is first needed."""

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


class EnvironmentStepper(Stepper):
    at_once = 64

    def remembered(self, state: State) -> State:
        return state._replace(source=Timesteps([None] * len(state.done)))


class Environment(ObservedProblem):
    """An environment, copyable or not. The networks see its observations, and each number of an action is an agent.

    make_env: a Gymnasium id, or a function that builds a `gymnasium.Env`, a PettingZoo `ParallelEnv`, gymnax's
        `(env, params)`, or a Jumanji or JaxMARL environment.
    base_policy: takes an observation and returns an action. By default, actions are random.
    discount: by default none, so that the objective is the plain sum of an episode's rewards.
    """

    _plays_once = _tells_truncation = True
    _pool: Pool

    def __new__(cls, make_env: Any = None, *arguments: Any, **keywords: Any) -> Any:
        """A JAX environment is a problem of another class, and only the first one that is made can show that."""
        environment = super().__new__(cls)
        if cls is not Environment or make_env is None or isinstance(make_env, str):
            return environment
        _require_gymnasium()
        with generators.borrowed():
            first = (pool := Pool(checked_maker(make_env))).lease().env
        if is_jax_environment(first):
            from approx_mapi.adapters.jax.environment import JaxEnvironment

            return JaxEnvironment(make_env, first, *arguments, **keywords)
        environment._pool = pool
        return environment

    def __init__(
        self,
        make_env: Callable[[], Any] | str,
        base_policy: Callable[[Any], Any] | None = None,
        discount: float | None = None,
    ) -> None:
        _require_gymnasium()
        from approx_mapi.adapters.environments import observed_copies, protocols

        if not hasattr(self, "_pool"):
            self._pool = Pool(partial(made, make_env) if isinstance(make_env, str) else checked_maker(make_env))
        self._packed = observed_copies.packed
        with generators.borrowed(), blaming("the environment"):
            lease = self._pool.lease()
            self._protocol = protocol = protocols.protocol_of(lease.env)
            first = protocol.reset(lease.env, 0)
            numbers = protocol.numbers(first.observation)
        super().__init__(protocol, base_policy, discount, is_masked=first.mask is not None)
        self._id = _importing(make_env, lease.env) if isinstance(make_env, str) else None
        is_large = (np.abs(numbers) >= _LARGE) & np.isfinite(numbers) & self._rows.is_amount
        self._take_origin(np.where(is_large, numbers, 0))

    def _take_origin(self, origin: np.ndarray) -> None:
        self._origin, self._copies = origin, _Copies(self._pool.make_env, self._protocol, origin)

    def _initial(self, batch: int) -> State:
        if not self._plays_once:
            return self._of_copies(self._copies().initial(batch), "cpu")
        mesa_models.release()
        timesteps, seeds = [], torch.randint(2**31, (batch,), device="cpu").numpy()
        with generators.borrowed(), blaming("the environment"):
            for seed, _ in zip(seeds.tolist(), generators.seeding(seeds, ("random", "numpy")), strict=True):
                clock.tick()
                lease = self._pool.lease()
                timesteps.append(Timestep(self._protocol.reset(lease.env, seed), lease))
        return self._of_timesteps(torch.zeros(batch, dtype=torch.long, device="cpu"), timesteps)

    def _step(self, state: State, controls: Tensor, noise: Tensor) -> tuple[State, Tensor]:
        if not self._plays_once:
            following, rewards = self._copies().step(self._copied(state), controls.cpu(), noise.cpu())
            return self._of_copies(following, self.device), rewards.to(self.device)
        timesteps, rewards_ = list(state.source.items), np.zeros(controls.shape)
        actions = self._protocol.actions.values(controls.cpu().numpy())
        with generators.borrowed(), blaming("the environment"):
            next(generators.seeding((noise[:1, 0].cpu().numpy() * 2**24).astype(int)), None)
            for row in np.flatnonzero(~state.done.cpu().numpy()).tolist():
                clock.tick()
                lease = timesteps[row].handed_on()
                seen, reward = self._protocol.step(lease.env, actions[row])
                rewards_[row] = reward / self.team_size if type(reward) is float else reward
                timesteps[row] = Timestep(seen, None if seen.done or seen.truncated else lease)
        if not np.isfinite(rewards_).all():
            raise MapiError("the environment gave a reward that is NaN or infinite")
        return self._of_timesteps(state.stage + 1, timesteps), torch.from_numpy(rewards_).to(self.device)

    def _base_controls(self, state: State) -> Tensor:
        assert self._base_policy is not None
        return self._controls_of(self._base_policy, "base_policy", state)

    def _observed(self, observation: Any, info: Any = None) -> State:
        """A batch of one, from what an environment returned."""
        with blaming("reading the observation"):
            self._protocol.numbers(observation)
            mask = self._protocol.mask(observation, info)
        if mask is None and self._is_masked:
            warnings.warn("the policy was trained with an action mask, and has none now: pass info", stacklevel=1)
        if mask is not None and not mask.any():
            raise MapiError("the environment's action mask leaves no allowed control")
        return self._of_timesteps(
            torch.zeros(1, dtype=torch.long, device=self.device), [Timestep(Seen(observation, mask))]
        )

    def _act(self, policy: Policy, observation: Any, info: Any) -> Any:
        protocol, names = self._protocol, self._protocol.names or []
        if not (protocol.has_like_observers and isinstance(observation, Mapping) and observation.keys() - set(names)):
            controls = policy(self._observed(observation, info))[0]
            return protocol.action(protocol.actions.values(controls.cpu().numpy()), observation)
        # Agents that training never met take the places of those that it did, a team at a time.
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
        """An observation, or to plan on, `(env, observation, info)`."""
        if not (isinstance(state, tuple | list) and len(state) > 1 and hasattr(state[0], "step")):
            if hasattr(state, "step"):
                raise MapiError("an environment does not keep its observation: pass (env, observation, info)")
            return self._observed(state)
        env, observation, info = (*state, None)[:3]
        seen = Seen(observation, self._protocol.mask(observation, info, env))
        if self._plays_once:
            return self._of_timesteps(torch.zeros(1, dtype=torch.long, device=self.device), [Timestep(seen)])
        return self._of_copies(self._copies().state_from(values=[(env, seen)]), self.device)

    def _as_policy(self, policy: Callable[[Any], Any]) -> Policy:
        return partial(self._controls_of, policy, "the policy")

    def _controls_of(self, policy: Callable[[Any], Any], who: str, state: State) -> Tensor:
        controls, rows = np.zeros(state.allowed.shape[:2]) + self._protocol.actions.low * bool(self.control_ranges), []
        running = take(state, rows := (~state.done).nonzero()[:, 0])
        seeds = torch.randint(2**62, (1,), device="cpu").numpy()
        with generators.borrowed(), blaming(who):
            next(generators.seeding(seeds))
            for row, seen in zip(rows.tolist(), self._seen(running), strict=True):
                clock.tick()
                controls[row] = self._protocol.controls(policy, seen.observation)
        return checked_controls(self, state, controls, who)

    def _seen(self, state: State) -> list[Seen]:
        if isinstance(state.source, Timesteps):
            return [it.seen for it in state.source.items]
        copies: Any = self._copies().simulator
        return [copies._seen(copies._copies.load(it)) for it in state.source.pickles]

    def _of_timesteps(self, stage: Tensor, timesteps: list[Timestep]) -> State:
        rows = self._packed(self._protocol, self._origin, [it.seen for it in timesteps])
        return self._unpacked(stage, torch.from_numpy(rows).to(stage.device), Timesteps(timesteps))

    def _of_copies(self, state: State, device: torch.device | str) -> State:
        return self._unpacked(state.stage.to(device), self._copies().features(state).to(device), state.values)

    def _unpacked(self, stage: Tensor, rows: Tensor, source: Timesteps | Objects) -> State:
        size, flags = self._protocol.size, rows[:, self._protocol.size :] > 0
        allowed = flags[:, :-2].unflatten(1, self._protocol.actions.exists.shape)
        return Observed(stage, rows[:, :size], allowed, flags[:, -2], flags[:, -1], source)

    def _copied(self, state: State) -> State:
        """`state` for the simulator of copies. Online rollout meets live environments, and each many times."""
        source = state.source
        if isinstance(source, Timesteps):
            if any(it is None or it.lease is None for it in source.items):
                raise MapiError("to plan, the environment itself is needed: pass (env, observation, info) as the state")
            _, firsts, rows = np.unique(list(map(id, source.items)), return_index=True, return_inverse=True)
            copies = self._copies().state_from(values=[(it.lease.env, it.seen) for it in source.items[firsts]])
            source = copies.values[torch.from_numpy(rows)]
        return BatchedState(state.stage.cpu(), source, state.done.cpu())

    def _for_branching(self) -> Problem:
        self._copies()
        return self._variant(plays_once=False)

    def _without_copies(self, is_timed: bool) -> tuple[Problem, str | None]:
        return self._variant(plays_once=True), "an environment is stepped as it is"

    def _variant(self, plays_once: bool) -> Problem:
        if plays_once == self._plays_once:
            return self
        notes(variant := altered(self, _plays_once=plays_once)).example = None
        return variant

    def _stepper(self) -> Stepper:
        return EnvironmentStepper(self._variant(plays_once=True))

    @property
    def _traits(self) -> Traits:
        limit = self._protocol.time_limit
        return Traits("python", False, can_branch=not self._plays_once, keeps_time=True, time_limit=limit)


def _require_gymnasium() -> None:
    if find_spec("gymnasium") is None:
        raise MapiError("Environment needs the extra: pip install 'approx-mapi[gymnasium]'")


def made(name: str, /, **arguments: Any) -> Any:
    """The environment of a Gymnasium id. Its checker is for an environment's author, and would warn in each copy."""
    import gymnasium

    try:
        return gymnasium.make(name, **{"disable_env_checker": True} | arguments)
    except gymnasium.error.UnregisteredEnv as error:
        raise MapiError(f"{error} If a package registers it, write 'package:{name.rpartition(':')[2]}'") from None


def _importing(name: str, env: Any) -> str:
    """The id `name`, with the package that registers it, so that another process can make it too."""
    package = name.rpartition(":")[0] or type(env.unwrapped).__module__.partition(".")[0]
    return env.spec.id if package in ("gymnasium", "__main__") else f"{package}:{env.spec.id}"
