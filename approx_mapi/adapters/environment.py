"""What Gymnasium's and PettingZoo's environments have in common as simulators: a state is a copy of the environment."""

import pickle
import re
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, NamedTuple

import cloudpickle
import numpy as np
from gymnasium import spaces

from approx_mapi.adapters.copying import Copier, Template
from approx_mapi.adapters.simulator import Simulator
from approx_mapi.core import clock, generators
from approx_mapi.errors import MapiError, blaming

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NOTE = "_approx_mapi_seen"
_LONGEST_PROBE, _EPISODES, _COMPARED_STAGES = 1000, 3, 12
_LARGE_BYTES = 32_000
_IMMUTABLE = (int, float, str, bytes, type(None), np.number, np.bool_)
_DESCRIPTIONS = re.compile(r"_?(P|metadata|spec|cached_spec|saved_kwargs|ezpickle_\w+|(\w+_)?spaces?)")
_BOOKKEEPING = re.compile(
    r"_?(np_random\w*|render\w*|agent_select\w+|(cumulative_)?rewards|terminations|truncations|infos"
    r"|possible_agents|current_actions|(\w+_)?cam(era)?(_\w+)?)"
)
_OBSERVERS = re.compile(r"(.*_)?(obs?|observe|observations?|state)")
_MASKERS = re.compile(r".*(masks?|infos?)")


class Seen(NamedTuple):
    """What the latest `reset` or `step` returned."""

    observation: Any
    mask: np.ndarray | None  # [agents, controls]
    done: bool = False
    truncated: bool = False


class _Sample(NamedTuple):
    pickled: bytes
    seen: Seen
    stage: int


class Environment(Simulator):
    """An environment keeps no record of what it last returned, so its copies carry that along.

    A live one from outside has no such note. Trial episodes show whether an attribute or a method gives the same.
    """

    _cure = ""
    """What to do about an environment that cannot be copied."""
    _takes_observations = False

    def __init__(self, make_env: Callable[[], Any]) -> None:
        if not callable(make_env) or (hasattr(make_env, "step") and not isinstance(make_env, type)):
            raise MapiError(f"make_env must be a function that builds the environment; got {type(make_env).__name__}")
        self.make_env = make_env
        self._copies: Copier | None = None
        self._observer: tuple[str, int] | None = None
        self._masker: tuple[str, int] | None = None
        self._counter: tuple[int, str] | None = None
        self._masked = False

    @cached_property
    def env(self) -> Any:
        """This process's own environment."""
        with blaming("make_env"):
            return self.make_env()

    def __getstate__(self) -> dict[str, Any]:
        return {name: it for name, it in vars(self).items() if name != "env"}

    @abstractmethod
    def _reset(self, env: Any, seed: int) -> Seen: ...

    @abstractmethod
    def _advance(self, env: Any, controls: Sequence[Any]) -> tuple[Seen, float]: ...

    @abstractmethod
    def _mask(self, env: Any, *sources: Any, bare: bool = False) -> np.ndarray | None:
        """The mask [agents, controls] in an observation or an info. If `bare`, a source may be the mask itself."""

    @abstractmethod
    def _call(self, method: Callable[..., Any], env: Any, observation: Any) -> Any:
        """What a method that takes one argument says of the whole team."""

    def initial(self, rng: np.random.Generator) -> Any:
        assert self._copies is not None
        (env,) = self._copies.loads([self._start])
        vars(env)[_NOTE] = tuple(self._reset(env, int(rng.integers(2**31))))
        return env

    def step(self, state: Any, controls: Sequence[Any], rng: np.random.Generator) -> tuple[Any, float]:
        seen, payoff = self._advance(state, controls)
        vars(state)[_NOTE] = tuple(seen)
        return state, payoff

    def terminal(self, state: Any) -> bool:
        return self._seen(state).done

    def allowed(self, state: Any) -> Any:
        mask = self._seen(state).mask
        return super().allowed(state) if mask is None else mask

    def draw(self, state: Any, axes: "Axes") -> None:
        if self._copies is None or getattr(state, "render_mode", None) != "rgb_array":
            raise MapiError("an environment is drawn from its copies: make it with render_mode='rgb_array'")
        axes.imshow(state.render())

    def defines(self, method: str) -> bool:
        if getattr(type(self), method, None) is not getattr(Environment, method, None) or method == "terminal":
            return super().defines(method)
        if method == "draw":
            return self._copies is not None and getattr(self.env, "render_mode", None) == "rgb_array"
        return self._masked if method == "allowed" else super().defines(method)

    def _seen(self, env: Any) -> Seen:
        return Seen(*vars(env)[_NOTE])

    def _copier(self) -> Copier | None:
        return self._copies

    def _stage_of(self, state: Any) -> int | None:
        return None if self._counter is None else vars(layers(state)[self._counter[0]])[self._counter[1]]

    def _attributes(self, env: Any) -> SimpleNamespace:
        """The environment's own variables."""
        return SimpleNamespace(**{name: it for name, it in vars(env.unwrapped).items() if name not in self._hidden})

    def _adopted(self, given: Any) -> Any:
        """A live environment, alone or with what it last returned, as a copy. It stays as it is."""
        assert self._copies is not None
        env, seen = self._live(given)
        own = zip(layers(env), self._shared, strict=True)
        shared = {
            id(vars(layer)[name]): key for layer, keys in own for name, key in keys.items() if name in vars(layer)
        }
        (copy,) = self._copies.loads(
            [self._copies.dumps(env, {it: key for it, key in shared.items() if it != id(None)})]
        )
        vars(copy)[_NOTE] = tuple(seen)
        return copy

    def _live(self, given: Any) -> tuple[Any, Seen]:
        env, *returned = given if isinstance(given, tuple | list) and given else (given,)
        found, expected = ([type(it).__name__ for it in layers(one)] for one in (env, self.env))
        if found != expected:
            raise MapiError(f"expected an environment like make_env's, {'/'.join(expected)}; got {'/'.join(found)}")
        if returned:
            return env, Seen(returned[0], self._mask(env, *returned))
        if _NOTE in vars(env) and self._observer is None:
            return env, self._seen(env)
        if self._observer is None and self._takes_observations:
            raise MapiError(
                "this environment does not keep its observation: pass (env, observation, info) as the state"
            )
        try:
            with generators.borrowed():
                observation = self._observer and self._consult(env, self._observer, None)
                sources = [self._consult(env, self._masker, observation)] if self._masker else [observation]
                if (self._observer and observation is None) or any(
                    vars(it).get("_has_reset") is False for it in layers(env)
                ):
                    raise AttributeError
        except (AttributeError, TypeError):
            raise MapiError("the environment has no state yet: call its reset") from None
        if (mask := self._mask(env, *sources, bare=bool(self._masker))) is None and self._masked:
            raise MapiError(
                "this environment does not keep its action mask: pass (env, observation, info) as the state"
            )
        return env, Seen(observation, mask)

    def _consult(self, env: Any, way: tuple[str, int], observation: Any) -> Any:
        """A member of the environment: its value, or what it returns for no argument or for one."""
        member, arguments = getattr(env.unwrapped, way[0]), way[1]
        return self._call(member, env, observation) if arguments == 1 else member() if arguments == 0 else member

    def _controls(self, seen: Seen, rng: np.random.Generator) -> list[Any]:
        if self.control_ranges is not None:
            return [rng.uniform(*bounds) for bounds in self.control_ranges]
        mask = np.asarray(Simulator.allowed(self, None)) if seen.mask is None else seen.mask
        return (rng.random(mask.shape) + mask).argmax(1).tolist()

    def _play(self, env: Any, seed: int, stages: int) -> Iterator[tuple[Seen, list[Any]]]:
        """An episode of random controls in `env` itself: what is seen at each stage, and what is done next."""
        rng = np.random.default_rng(seed)
        _seed_globals(seed)
        seen = self._reset(env, seed)
        for stage in range(stages + 1):
            clock.tick()
            yield seen, (controls := self._controls(seen, rng))
            if seen.done or seen.truncated or stage == stages:
                return
            _seed_globals(stage)
            seen, self._payoff = self._advance(env, controls)

    def _learn_to_copy(self) -> int | None:
        """Find out what copies may share, and prove them. Returns the stage at which episodes are truncated."""
        with generators.borrowed(), blaming("the environment"):
            self._reset(self.env, 0)
            sized = [{name: (it, _pickled(it)) for name, it in vars(layer).items()} for layer in layers(self.env)]
            limits = set()
            for seed in range(_EPISODES):
                played = [seen for seen, _ in self._play(self.env, seed, _LONGEST_PROBE)]
                self._masked |= any(seen.mask is not None for seen in played)
                limits |= {len(played) - 1} if played[-1].truncated else set()
                if not played[-1].done:
                    break
            self._share(sized)
            try:
                samples = [sample for seed in range(_EPISODES) for sample in self._proved(seed)]
            except MapiError as error:
                raise MapiError(f"the environment cannot be copied: {error}. {self._cure}".strip()) from None
            self._start = samples[1 if len(samples) > 1 else 0].pickled  # Gymnasium checks only a first step
            self._find_members(samples)
        return limits.pop() if len(limits) == 1 else None

    def _share(self, before: list[dict[str, tuple[Any, bytes | None]]]) -> None:
        """Copies share descriptions, what cannot be pickled, and large tables that episodes left as they were."""
        table: dict[str, Any] = {}
        self._shared: list[dict[str, str]] = []
        handles = set()
        for depth, (layer, attributes) in enumerate(zip(layers(self.env), before, strict=True)):
            self._shared.append({})
            for name, (it, pickled) in attributes.items():
                if vars(layer).get(name) is not it or isinstance(it, _IMMUTABLE) or name in ("env", "aec_env"):
                    continue
                large = pickled is not None and len(pickled) > _LARGE_BYTES * (8 if isinstance(it, np.ndarray) else 1)
                if pickled is None or _DESCRIPTIONS.fullmatch(name) or (large and pickled == _pickled(it)):
                    self._shared[-1][name] = key = f"{depth}.{name}"
                    table[key] = it
                    handles |= {id(it)} if pickled is None else set()
        shared = {id(it) for it in table.values()}
        for it in _objects(self.env, shared):
            fixed = {name: one for name, one in vars(it).items() if isinstance(one, _IMMUTABLE) or id(one) in shared}
            table.setdefault(f"like {type(it).__module__}.{type(it).__qualname__}", Template(type(it), fixed))
        self._copies = Copier(table, handles)
        unwrapped = vars(self.env.unwrapped)
        self._hidden = {_NOTE, *self._shared[-1], *filter(_BOOKKEEPING.fullmatch, unwrapped)}
        self._hidden |= set(filter(_DESCRIPTIONS.fullmatch, unwrapped))

    def _proved(self, seed: int) -> Iterator[_Sample]:
        """The stages of an episode, each of which two copies have continued as the original did."""
        assert self._copies is not None
        expected: list[tuple[Seen, float]] = []
        for stage, (seen, controls) in enumerate(self._play(self.env, seed, _COMPARED_STAGES)):
            if not all(same(outcome, (seen, self._payoff)) for outcome in expected):
                raise MapiError(f"at stage {stage - 1}, a copy does not continue like its original")
            yield _Sample(self._copies.dumps(self.env), seen, stage)
            exact, expected = self._copies.dumps(self.env, with_generators=True), []
            for copy in self._copies.loads([exact, exact]) if not (seen.done or seen.truncated) else ():
                _seed_globals(stage)
                with blaming("a copy"):
                    expected.append(self._advance(copy, controls))

    def _find_members(self, samples: Sequence[_Sample]) -> None:
        """Which members tell a live environment's observation, its mask and its stage."""
        assert self._copies is not None
        copies, samples = self._copies.loads, [it for it in samples if not (it.seen.done or it.seen.truncated)]
        envs = copies([it.pickled for it in samples])

        def find(names: Sequence[str], fits: Callable[[Any, Any, Seen], bool]) -> tuple[str, int] | None:
            for name in names:
                for arguments in (0, 1) if callable(getattr(envs[0].unwrapped, name, None)) else (-1,):
                    with suppress(Exception):
                        before = generators.positions()
                        pairs = ((copies([it.pickled])[0], it.seen) for it in samples)
                        told = (
                            fits(env, self._consult(env, (name, arguments), it.observation), it) for env, it in pairs
                        )
                        if all(told) and not generators.moved(before):
                            return name, arguments
            return None

        own = [name for name in vars(envs[0].unwrapped) if name not in self._hidden]
        members = [*own, *dir(envs[0].unwrapped)]
        observers = [it for it in members if _OBSERVERS.fullmatch(it)]
        observers += [it for it in own if not callable(getattr(envs[0].unwrapped, it))]
        self._observer = find(observers, lambda env, told, seen: same(told, seen.observation))
        if self._masked:
            maskers = [it for it in members if _MASKERS.fullmatch(it)]
            self._masker = find(maskers, lambda env, told, seen: same(self._mask(env, told, bare=True), seen.mask))
        for depth, layer in enumerate(layers(envs[0])):
            for name in vars(layer):
                counts = [vars(layers(env)[depth]).get(name) for env in envs]
                if all(type(it) is int for it in counts) and any(counts) and counts == [it.stage for it in samples]:
                    self._counter = self._counter or (depth, name)


def layers(env: Any) -> list[Any]:
    """The wrappers from the outside in, and last the environment itself."""
    found = [env]
    while found[-1] is not getattr(env, "unwrapped", env):
        inner = vars(found[-1]).get("env", vars(found[-1]).get("aec_env"))
        found.append(env.unwrapped if inner is None else inner)
    return found


def same(one: Any, other: Any) -> bool:
    """Whether two nests of numbers are equal, but for single precision."""
    if isinstance(one, Mapping) or isinstance(other, Mapping):
        both = isinstance(one, Mapping) and isinstance(other, Mapping) and one.keys() == other.keys()
        return both and all(same(one[key], other[key]) for key in one)
    if isinstance(one, tuple) and isinstance(other, tuple):
        return len(one) == len(other) and all(map(same, one, other))
    one, other = np.asarray(one), np.asarray(other)
    if one.shape != other.shape or not {one.dtype.kind, other.dtype.kind} <= set("biuf"):
        return np.array_equal(one, other)
    return np.allclose(one, other, rtol=1e-6, atol=1e-6, equal_nan=True)


def as_data(space: spaces.Space[Any], observation: Any) -> Any:
    """An observation, with a flag for each value of what is discrete."""
    if isinstance(space, spaces.Dict):
        return {key: as_data(it, observation[key]) for key, it in space.items()}
    if isinstance(space, spaces.Tuple):
        return {f"part{place}": as_data(*pair) for place, pair in enumerate(zip(space, observation, strict=True))}
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete) and spaces.flatdim(space) <= 4096:
        return np.asarray(spaces.flatten(space, observation), bool)
    return np.asarray(observation, space.dtype) if isinstance(space, spaces.Box) else observation


def _seed_globals(seed: int) -> None:
    next(generators.seeding(np.array([seed])))


def _pickled(value: Any) -> bytes | None:
    try:
        return cloudpickle.dumps(value)
    except (pickle.PicklingError, TypeError, AttributeError, ValueError, RecursionError):
        return None


def _objects(root: Any, skipped: set[int]) -> Iterator[Any]:
    """The objects within `root` that are no more than their attributes."""
    waiting, met = [root], set(skipped)
    while waiting:
        it = waiting.pop()
        if id(it) not in met and not callable(it):
            met.add(id(it))
            if isinstance(it, list | tuple | dict):
                waiting.extend(it.values() if isinstance(it, dict) else it)
            elif Template.fits(it):
                waiting.extend(vars(it).values())
                yield it
