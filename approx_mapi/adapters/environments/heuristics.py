"""Wraps a user's function from observation to action. A stateful function is copied for each episode."""

import copy
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from approx_mapi.adapters.environments.isolation import Isolated
from approx_mapi.adapters.environments.pool import Lease
from approx_mapi.adapters.environments.protocols import Protocol
from approx_mapi.errors import MapiError
from approx_mapi.runtime import generators
from approx_mapi.runtime.signatures import takes_stage


class Heuristic:
    """A user's heuristic, called `who` in messages. Call its methods within `generators.borrowed`."""

    def __init__(self, function: Callable[..., Any], protocol: Protocol, who: str) -> None:
        self.function, self.protocol, self.who = function, protocol, who
        self.is_examined = False
        self._keeps_state = True
        """Assumed until a trial shows otherwise, since a needless copy costs only time."""
        self._takes_stage = takes_stage(function)

    def controls(self, observation: Any, episode: Lease | None) -> np.ndarray:
        """Return the controls [agents]. Call this exactly once for each stage of an episode, in order.

        `episode` is None in a user's loop that never calls `reset`.
        """

        def policy_of(agent: Any) -> Callable[[Any], Any]:
            function = self._of_episode(episode, agent)
            return partial(function, stage=episode.stage if episode else 0) if self._takes_stage else function

        return self.protocol.controls(policy_of, observation, episode and episode.env)

    def begin(self, episode: Lease) -> None:
        """Do any setup that needs the environment as it is right after its reset."""

    def _of_episode(self, episode: Lease | None, agent: Any) -> Callable[..., Any]:
        if episode is None or not self._keeps_state:
            return self.function
        if (self, agent) not in episode.heuristics:
            episode.heuristics[self, agent] = Isolated(self.function, shared=episode.env).function
        return episode.heuristics[self, agent]

    def examine(self, observations: Sequence[Any]) -> None:
        """Find out whether the function keeps state, by running copies on `observations` twice, and once backwards."""
        self.is_examined, places = True, range(len(observations))
        try:
            generators.seed_globals(0)
            watched = Isolated(self.function)
            before = watched.fingerprint()
            answers = self._answers(watched.function, observations, places)
            has_changed = watched.fingerprint() != before
            repeats = self._gives(answers, observations, places)
            self._keeps_state = has_changed or not self._gives(answers, observations, reversed(places))
        except Exception:  # the function may reject states that it never reaches; a real fault recurs in play
            return
        if not (repeats or Isolated(watched.function).has_generators):
            warnings.warn(
                f"{self.who} answers the same observations differently each time. If it is random, that is fine. If it "
                "keeps state that cannot be copied, all episodes share that: build it anew in make_base_policy",
                stacklevel=1,
            )

    def _answers(self, function: Any, observations: Sequence[Any], order: Iterable[int]) -> dict[int, np.ndarray]:
        answers = {}
        for place in order:
            generators.seed_globals(place)
            asked = partial(function, stage=place) if self._takes_stage else function
            answers[place] = self.protocol.controls(partial(_for_all, asked), copy.deepcopy(observations[place]))
        return answers

    def _gives(self, answers: dict[int, np.ndarray], observations: Sequence[Any], order: Iterable[int]) -> bool:
        """Return whether a fresh copy of the function gives these `answers` when it is called in this `order`."""
        generators.seed_globals(0)
        again = self._answers(Isolated(self.function).function, observations, order)
        return all(np.allclose(answers[place], again[place], equal_nan=True) for place in answers)

    def has_memory(self, episode: Lease, observations: Iterable[Any]) -> bool:
        """Return whether the controls within `episode` differ from those of a fresh copy at each stage.

        Differences do not count if the heuristic has its own random generators.
        """
        for place, observation in enumerate(observations):
            answers, anew = [], Lease(episode.env)
            episode.stage = anew.stage = place
            for asked in (episode, anew):
                generators.seed_globals(place)
                answers.append(self.controls(observation, asked))
            if not np.allclose(answers[0], answers[1]):
                return not any(Isolated(function).has_generators for function in episode.heuristics.values())
        return False


class MadeHeuristic(Heuristic):
    """A heuristic whose `function` takes a freshly reset environment and returns the policy for that episode."""

    def __init__(self, function: Callable[..., Any], protocol: Protocol) -> None:
        super().__init__(function, protocol, "the heuristic of make_base_policy")
        self.is_examined, self._takes_stage = True, False

    def _of_episode(self, episode: Lease | None, agent: Any) -> Callable[..., Any]:
        if episode is None or episode.env is None:
            raise MapiError("make_base_policy needs the environment: call policy.reset(env) after env.reset()")
        if self not in episode.heuristics:
            if not callable(made := self.function(episode.env)):
                raise MapiError(f"make_base_policy must return a function of the observation; got {made!r:.60}")
            episode.heuristics[self] = made
        return episode.heuristics[self]

    def begin(self, episode: Lease) -> None:
        self._of_episode(episode, None)


def _for_all(function: Callable[[Any], Any], agent: Any) -> Callable[[Any], Any]:
    return function
