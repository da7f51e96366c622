"""The base of `GymSimulator` and `EnvSimulator`, which read an environment's attributes and accept live instances."""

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

_TRUNCATION_EPISODES, _TRUNCATION_STAGES = 20, 600
"""The search for a fixed truncation stage ends after this many episodes, or after about this many stages in total."""
_BOOKKEEPING_MODULES = ("gymnasium.wrappers.common", "gymnasium.wrappers.rendering", "pettingzoo.utils")
"""The modules of the libraries' wrappers that check, count and record, and so hold no state of the task."""


class InspectedEnvironment(CopiedEnvironment):
    """A `CopiedEnvironment` that also accepts the user's live environment as a state.

    A live environment does not store what it last returned, so trial episodes look for members that give the same.
    """

    _observer: tuple[str, int] | None = None
    _masker: tuple[str, int] | None = None
    """The members that give the observation and the mask, as (name, argument count); the count is -1 for attributes."""
    _counter: tuple[int, str] | None = None
    """The layer's depth and the name of the attribute that counts the stages."""
    _takes_observations = _shows_observations = False
    _protocol: frozenset[str] = frozenset(Env.__annotations__)
    """The attributes that the library itself declares, which are not state of the task."""

    @abstractmethod
    def _mask(self, env: Any, *sources: Any, bare: bool = False) -> np.ndarray | None:
        """Return the mask [agents, controls] in an observation or info. If `bare`, a source may be the mask itself."""

    @abstractmethod
    def _call(self, method: Callable[..., Any], env: Any, observation: Any) -> Any:
        """Call an environment's one-argument `method`, and return its result for the whole team."""

    def allowed(self, state: Any) -> Any:
        """Return the action mask. An agent with an empty mask has left or awaits its turn, and may take any action."""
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
        """Return the simulator as the stored run saw it.

        Format 2 takes the horizon from the first episodes' truncation, and hides a different set of variables.
        """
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
        """Return the visible variables of the environment and its wrappers, together with the `added` ones."""
        *wrappers, own = (
            None if hidden is None else {name: value for name, value in vars(layer).items() if name not in hidden}
            for layer, hidden in zip(layers(env), self._hidden, strict=True)
        )
        added |= {
            f"wrapper{depth}": SimpleNamespace(**variables) for depth, variables in enumerate(wrappers) if variables
        }
        return SimpleNamespace(**{name + "_" * (name in added): value for name, value in (own or {}).items()} | added)

    def _warn_of_other_data(self, states: list[Any]) -> None:
        if names := next((seen.other_data for seen in map(self._seen, states) if seen.other_data), None):
            warnings.warn(
                f"this environment's {names[0]} is not that of make_env's, which the policy knows", stacklevel=1
            )

    def _adopted(self, given: Any) -> Any:
        """Return a copy of a live environment, given alone or with what it last returned. The original is unchanged."""
        env, seen = self._live(given)
        copy, other_data = self._copies.adopted(env)
        vars(copy)[NOTE] = tuple(seen._replace(other_data=other_data))
        if "render_mode" in vars(copy.unwrapped):
            copy.unwrapped.render_mode = getattr(self.env.unwrapped, "render_mode", None)
        return self._unlimited(copy)

    def _live(self, given: Any) -> tuple[Any, Seen]:
        env, *returned = given if isinstance(given, tuple | list) and given else (given,)
        found, expected = ([type(layer).__name__ for layer in layers(outer)] for outer in (env, self.env))
        while len(found) > len(expected) and type(env).__module__.startswith(_BOOKKEEPING_MODULES):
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
                    vars(layer).get("_has_reset") is False for layer in layers(env)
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
        """Return the value of the member `way`, a (name, argument count), calling it if it is a method."""
        member, arguments = getattr(env.unwrapped, way[0]), way[1]
        return self._call(member, env, observation) if arguments == 1 else member() if arguments == 0 else member

    def _learn_to_copy(self) -> None:
        samples = self._prove_copies()
        with generators.borrowed(), blaming("the environment"):
            self._hide_what_is_no_state()
            self._find_members([sample for sample in samples if not (sample.seen.done or sample.seen.truncated)])

    def _hide_what_is_no_state(self) -> None:
        nest = layers(self.env)
        self._hidden: list[set[str] | None] = [
            None
            if layer is not nest[-1] and type(layer).__module__.startswith(_BOOKKEEPING_MODULES)
            else {NOTE, *self._protocol}
            | {
                name
                for name, value in vars(layer).items()
                if f"{depth}.{name}" in self._copies.table
                or is_description(value)
                or type(value).__module__.startswith(_BOOKKEEPING_MODULES)
                or any(value is other for other in nest)
            }
            for depth, layer in enumerate(nest)
        ]
        self._left_out = {name.partition(".")[2]: "was the same in all trial episodes" for name in self._copies.watched}

    def _own_truncation(self, limit: int | None) -> int | None:
        """Return the stage at which the environment itself truncates every episode that lasts that long, or None."""
        truncations, lengths = list[int](), list[int]()
        with generators.borrowed(), blaming("the environment"):
            while len(lengths) < _TRUNCATION_EPISODES and (sum(lengths) < _TRUNCATION_STAGES or len(truncations) == 1):
                played = list[Seen]()
                try:
                    episode = self._play(
                        self._copies.load(self._start), len(lengths), min(LONGEST_PROBE, (limit or 2**31) + 2)
                    )
                    played.extend(seen for seen, _ in episode)
                except Exception:
                    if limit is not None and len(played) > limit:  # the environment cannot run past its time limit
                        return limit
                    raise
                lengths.append(len(played) - 1)
                truncations += lengths[-1:] * played[-1].truncated
        is_fixed = len(truncations) > 1 and min(truncations) == max(lengths)
        self._guesses_horizon = is_fixed
        return truncations[0] if is_fixed else None

    def _find_members(self, samples: Sequence[Sample]) -> None:
        """Find the members that give a live environment's observation, action mask and stage."""
        copies = self._copies
        envs = [copies.load(sample.pickled) for sample in samples]
        own = envs[0].unwrapped

        def reproduces(way: tuple[str, int], fits: Callable[[Any, Any, Seen], bool], sample: Sample) -> bool:
            env = copies.load(sample.pickled)
            before = copies.dumps(env), generators.positions()
            result = self._consult(env, way, sample.seen.observation)
            return fits(env, result, sample.seen) and not generators.moved(before[1]) and copies.dumps(env) == before[0]

        def find(fits: Callable[[Any, Any, Seen], bool]) -> tuple[str, int] | None:
            for way in ways:
                with suppress(Exception), warnings.catch_warnings(action="ignore"):
                    if all(reproduces(way, fits, sample) for sample in samples):
                        return way
            return None

        self._helpers = self._methods_called(copies.load(samples[0].pickled), samples[0].seen)
        properties = [
            name for kind in type(own).__mro__ for name, member in vars(kind).items() if type(member) is property
        ]
        ways = [(name, arguments) for name in self._helpers for arguments in (0, 1)]
        ways += [(name, -1) for name in (*vars(own), *properties) if "np_random" not in name]
        self._observer = find(lambda env, result, seen: same(result, seen.observation))
        if self._masked:
            self._masker = find(
                lambda env, result, seen: _holds_flags(result) and same(self._mask(env, result, bare=True), seen.mask)
            )
        for depth, layer in enumerate(layers(envs[0])):
            for name in vars(layer):
                counts = [vars(layers(env)[depth]).get(name) for env in envs]
                if (
                    all(type(count) is int for count in counts)
                    and any(counts)
                    and counts == [sample.stage for sample in samples]
                ):
                    self._counter = self._counter or (depth, name)

    def _methods_called(self, env: Any, seen: Seen) -> list[str]:
        """Return the names of the environment's methods that a step calls. Only those are safe to try on a copy."""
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
    """Return `observation` as plain data, with discrete parts one-hot encoded unless they are very large."""
    if isinstance(space, spaces.Dict):
        return {key: as_data(inner, observation[key]) for key, inner in space.items()}
    if isinstance(space, spaces.Tuple):
        return {f"part{place}": as_data(*pair) for place, pair in enumerate(zip(space, observation, strict=True))}
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete) and spaces.flatdim(space) <= 4096:
        return np.asarray(spaces.flatten(space, observation), bool)
    return np.asarray(observation, space.dtype) if isinstance(space, spaces.Box) else observation


def _holds_flags(result: Any) -> bool:
    if isinstance(result, Mapping):
        return (
            all(isinstance(value, Mapping) or _holds_flags(value) for value in result.values())
            or "action_mask" in result
        )
    return bool(np.isin(np.hstack([*result]), (0, 1)).all())
