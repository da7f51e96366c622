"""What `GymSimulator` and `EnvSimulator` share: they look inside an environment, and take a live one as a state."""

import copy
import sys
import warnings
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from types import FrameType, SimpleNamespace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from gymnasium import Env, spaces

from approx_mapi.adapters.environments.copied import LONGEST_PROBE, NOTE, CopiedEnvironment, Sample, Seen, same
from approx_mapi.adapters.environments.copies import is_description, layers
from approx_mapi.errors import MapiError, blaming
from approx_mapi.runtime import generators

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TRUNCATIONS, _TRUNCATION_STAGES = 20, 600
"""Episodes are played for their truncation until there are so many of them, or of their stages."""
_BOOKKEEPERS = ("gymnasium.wrappers.common", "gymnasium.wrappers.rendering", "pettingzoo.utils")
"""The libraries' own checks, counts and records, which hold nothing of the task."""


class InspectedEnvironment(CopiedEnvironment):
    """A live environment from outside has no note of what it last returned.

    Trial episodes show whether an attribute or a method gives the same.
    """

    _observer: tuple[str, int] | None = None
    _masker: tuple[str, int] | None = None
    _counter: tuple[int, str] | None = None
    _takes_observations = _shows_observations = False
    _protocol: frozenset[str] = frozenset(Env.__annotations__)
    """The attributes that the library declares for its own ends."""

    @abstractmethod
    def _mask(self, env: Any, *sources: Any, bare: bool = False) -> np.ndarray | None:
        """The mask [agents, controls] in an observation or an info. If `bare`, a source may be the mask itself."""

    @abstractmethod
    def _call(self, method: Callable[..., Any], env: Any, observation: Any) -> Any:
        """What a method that takes one argument says of the whole team."""

    def allowed(self, state: Any) -> Any:
        """An agent whose mask is empty has left, or waits for its turn, and may do anything."""
        mask, exists = self._seen(state).mask, np.asarray(super().allowed(state))
        if mask is not None and not mask.any():
            warnings.warn(
                "the environment's action mask allows nothing in some states: any action is taken", stacklevel=1
            )
        return exists if mask is None else mask | (exists & ~mask.any(1, keepdims=True))

    def draw(self, state: Any, axes: "Axes") -> None:
        if self._copies is None or getattr(state, "render_mode", None) != "rgb_array":
            raise MapiError("an environment is drawn from its copies: make it with render_mode='rgb_array'")
        axes.imshow(state.render())

    def defines(self, method: str) -> bool:
        if getattr(type(self), method, None) is not getattr(InspectedEnvironment, method, None) or method == "terminal":
            return super().defines(method)
        if method == "draw":
            return self._copies is not None and getattr(self.env, "render_mode", None) == "rgb_array"
        return self._masked if method == "allowed" else super().defines(method)

    def _stage_of(self, state: Any) -> int | None:
        return None if self._counter is None else vars(layers(state)[self._counter[0]])[self._counter[1]]

    def _as_stored(self, state_schema: Mapping[str, Any]) -> Self:
        """A run of format 2 took the truncation of its first episodes for the horizon, and left out other variables."""
        if "format" in state_schema or self._copies is None:
            return self
        former = copy.copy(self)
        former._hidden, former._guesses_horizon = [None] * (len(self._hidden) - 1) + [{NOTE}], False
        former._take_former_view(
            (state_schema["state"] or {}).get("fields", {}), (state_schema["state"] or {}).get("by")
        )
        return former

    @abstractmethod
    def _take_former_view(self, fields: Mapping[str, Any], by: str | None) -> None: ...

    def _variables(self, env: Any, **added: Any) -> SimpleNamespace:
        """The environment's own variables and its wrappers', with some `added`."""
        *wrappers, own = (
            None if hidden is None else {name: it for name, it in vars(layer).items() if name not in hidden}
            for layer, hidden in zip(layers(env), self._hidden, strict=True)
        )
        added |= {f"wrapper{depth}": SimpleNamespace(**it) for depth, it in enumerate(wrappers) if it}
        return SimpleNamespace(**{name + "_" * (name in added): it for name, it in (own or {}).items()} | added)

    def _warn_of_other_data(self, states: list[Any]) -> None:
        if names := next((it.other_data for it in map(self._seen, states) if it.other_data), None):
            warnings.warn(
                f"this environment's {names[0]} is not that of make_env's, which the policy knows", stacklevel=1
            )

    def _adopted(self, given: Any) -> Any:
        """A live environment, alone or with what it last returned, as a copy. It stays as it is."""
        env, seen = self._live(given)
        copy, other_data = self._copies.adopted(env)
        vars(copy)[NOTE] = tuple(seen._replace(other_data=other_data))
        if "render_mode" in vars(copy.unwrapped):
            copy.unwrapped.render_mode = getattr(self.env.unwrapped, "render_mode", None)
        return self._unlimited(copy)

    def _live(self, given: Any) -> tuple[Any, Seen]:
        env, *returned = given if isinstance(given, tuple | list) and given else (given,)
        found, expected = ([type(it).__name__ for it in layers(one)] for one in (env, self.env))
        while len(found) > len(expected) and type(env).__module__.startswith(_BOOKKEEPERS):
            env, found = layers(env)[1], found[1:]
        if found != expected:
            raise MapiError(f"expected an environment like make_env's, {'/'.join(expected)}; got {'/'.join(found)}")
        seen = self._last_seen(env, returned)
        if seen.mask is not None and self._is_stuck(env, seen.mask):
            raise MapiError("the environment's action mask leaves no allowed control")
        return env, seen

    def _is_stuck(self, env: Any, mask: np.ndarray) -> bool:
        return not mask.any(1).all()

    def _last_seen(self, env: Any, returned: Sequence[Any]) -> Seen:
        if returned:
            return Seen(returned[0], self._mask(env, *returned))
        if NOTE in vars(env) and self._observer is None:
            return self._seen(env)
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
        return Seen(observation, mask)

    def _consult(self, env: Any, way: tuple[str, int], observation: Any) -> Any:
        """A member of the environment: its value, or what it returns for no argument or for one."""
        member, arguments = getattr(env.unwrapped, way[0]), way[1]
        return self._call(member, env, observation) if arguments == 1 else member() if arguments == 0 else member

    def _learn_to_copy(self) -> None:
        samples = self._prove_copies()
        with generators.borrowed(), blaming("the environment"):
            self._hide_what_is_no_state()
            self._find_members([it for it in samples if not (it.seen.done or it.seen.truncated)])

    def _hide_what_is_no_state(self) -> None:
        nest = layers(self.env)
        self._hidden: list[set[str] | None] = [
            None
            if layer is not nest[-1] and type(layer).__module__.startswith(_BOOKKEEPERS)
            else {NOTE, *self._protocol}
            | {
                name
                for name, it in vars(layer).items()
                if f"{depth}.{name}" in self._copies.table
                or is_description(it)
                or type(it).__module__.startswith(_BOOKKEEPERS)
                or any(it is other for other in nest)
            }
            for depth, layer in enumerate(nest)
        ]
        self._left_out = {name.partition(".")[2]: "was the same in all trial episodes" for name in self._copies.watched}

    def _own_truncation(self, limit: int | None) -> int | None:
        """The stage at which the environment itself truncates every episode that lasts so long, if there is one."""
        truncations, lengths = list[int](), list[int]()
        with generators.borrowed(), blaming("the environment"):
            while len(lengths) < _TRUNCATIONS and (sum(lengths) < _TRUNCATION_STAGES or len(truncations) == 1):
                played = list[Seen]()
                try:
                    episode = self._play(
                        self._copies.load(self._start), len(lengths), min(LONGEST_PROBE, (limit or 2**31) + 2)
                    )
                    played.extend(seen for seen, _ in episode)
                except Exception:
                    if limit is not None and len(played) > limit:  # it cannot go on past its time limit
                        return limit
                    raise
                lengths.append(len(played) - 1)
                truncations += lengths[-1:] * played[-1].truncated
        is_fixed = len(truncations) > 1 and min(truncations) == max(lengths)
        self._guesses_horizon = is_fixed
        return truncations[0] if is_fixed else None

    def _find_members(self, samples: Sequence[Sample]) -> None:
        """Which members tell a live environment's observation, its mask and its stage."""
        copies = self._copies
        envs = [copies.load(it.pickled) for it in samples]
        own = envs[0].unwrapped

        def tells(way: tuple[str, int], fits: Callable[[Any, Any, Seen], bool], sample: Sample) -> bool:
            env = copies.load(sample.pickled)
            before = copies.dumps(env), generators.positions()
            told = self._consult(env, way, sample.seen.observation)
            return fits(env, told, sample.seen) and not generators.moved(before[1]) and copies.dumps(env) == before[0]

        def find(fits: Callable[[Any, Any, Seen], bool]) -> tuple[str, int] | None:
            for way in ways:
                with suppress(Exception), warnings.catch_warnings(action="ignore"):
                    if all(tells(way, fits, it) for it in samples):
                        return way
            return None

        self._helpers = self._methods_called(copies.load(samples[0].pickled), samples[0].seen)
        properties = [name for kind in type(own).__mro__ for name, it in vars(kind).items() if type(it) is property]
        ways = [(name, arguments) for name in self._helpers for arguments in (0, 1)]
        ways += [(name, -1) for name in (*vars(own), *properties) if "np_random" not in name]
        self._observer = find(lambda env, told, seen: same(told, seen.observation))
        if self._masked:
            self._masker = find(
                lambda env, told, seen: _holds_flags(told) and same(self._mask(env, told, bare=True), seen.mask)
            )
        for depth, layer in enumerate(layers(envs[0])):
            for name in vars(layer):
                counts = [vars(layers(env)[depth]).get(name) for env in envs]
                if all(type(it) is int for it in counts) and any(counts) and counts == [it.stage for it in samples]:
                    self._counter = self._counter or (depth, name)

    def _methods_called(self, env: Any, seen: Seen) -> list[str]:
        """The methods of its own that an environment calls in a step. Only those are safe to try on a copy."""
        names, profiler = dict[str, None](), sys.getprofile()

        def note(frame: FrameType, event: str, _: Any) -> None:
            code = frame.f_code
            if event == "call" and getattr(getattr(kind, code.co_name, None), "__code__", None) is code:
                names[code.co_name] = None

        kind, controls = type(env.unwrapped), self._controls(seen, np.random.default_rng(0))
        sys.setprofile(note)
        try:
            self._advance(env, controls)
        finally:
            sys.setprofile(profiler)
        return [name for name in names if name not in ("step", "reset", "render", "close") and name[:2] != "__"]


def as_data(space: spaces.Space[Any], observation: Any) -> Any:
    """An observation, with a flag for each value of what is discrete."""
    if isinstance(space, spaces.Dict):
        return {key: as_data(it, observation[key]) for key, it in space.items()}
    if isinstance(space, spaces.Tuple):
        return {f"part{place}": as_data(*pair) for place, pair in enumerate(zip(space, observation, strict=True))}
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete) and spaces.flatdim(space) <= 4096:
        return np.asarray(spaces.flatten(space, observation), bool)
    return np.asarray(observation, space.dtype) if isinstance(space, spaces.Box) else observation


def _holds_flags(told: Any) -> bool:
    if isinstance(told, Mapping):
        return all(isinstance(it, Mapping) or _holds_flags(it) for it in told.values()) or "action_mask" in told
    return bool(np.isin(np.hstack([*told]), (0, 1)).all())
