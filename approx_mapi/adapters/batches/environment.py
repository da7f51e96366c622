"""A vectorised environment as a problem whose episodes can be played, but not branched."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from approx_mapi.adapters.batches import trial
from approx_mapi.adapters.batches.libraries import Shown, library_of
from approx_mapi.adapters.batches.running import Places, RunningBatch, merged
from approx_mapi.adapters.environments.observed import Observed, ObservedProblem
from approx_mapi.adapters.environments.pool import Findings, Pool
from approx_mapi.contract.adapter import Traits
from approx_mapi.contract.controls import checked_controls
from approx_mapi.contract.problem import Policy, Problem, on_cpu
from approx_mapi.contract.states import State, concatenate, slices, take
from approx_mapi.contract.stepper import Stepper
from approx_mapi.errors import MapiError, blaming
from approx_mapi.runtime import clock, generators
from approx_mapi.runtime.copies import notes
from approx_mapi.runtime.signatures import takes_stage
from approx_mapi.simulation.episodes import chunk_size

_WAITING = -1
"""The `stage` of a world that resets automatically in the next step, and ignores that step's action."""


class BatchEnvironment(ObservedProblem):
    """The problem that `Environment` returns for a `VectorEnv` or VMAS. A state's `source` is its `Places`.

    `initial` resets a whole instance, so only the first episode of each world is scored, and short episodes are not
    over-represented. Only training continues with a world's later episodes.
    """

    _tells_truncation = True

    def __init__(
        self, pool: Pool, base_policy: Callable[[Any], Any] | None = None, discount: float | None = None
    ) -> None:
        with blaming("the environment"):
            self._pool, self._library = pool, library_of(pool.lease().env)
        self._first = RunningBatch(self._library, pool, 0).first
        super().__init__(self._library.layout, base_policy, discount, self._first.allowed is not None)

    def close(self) -> None:
        """Close the environments that this problem has made. It makes new ones if it is used again."""
        self._pool.close()

    def example(self) -> State:
        """Return an example state, which is marked as ended because it must not hold on to a world."""
        if notes(self).example is None:
            source: Any = on_cpu(self)
            state = source._states(self._first, Places(np.zeros(1, int)))
            notes(self).example = source._recalling(state._replace(done=~state.done))
        return super().example()

    def _findings(self) -> Findings:
        if self._pool.findings is None:
            self._pool.findings = trial.examined(self._library, self._pool)
        return self._pool.findings

    def _initial(self, batch: int) -> State:
        self._findings()
        parts = []
        for part in slices(batch, self._library.worlds):
            clock.tick()
            running = RunningBatch(self._library, self._pool, _new_seed())
            parts.append(self._states(running.shown, Places(np.arange(part.stop - part.start), running)))
            if part.stop < batch:  # a batch that spans instances cannot be stepped, so release this instance
                parts[-1] = _without_worlds(parts[-1])
        return concatenate(parts) if parts else take(self.example(), slice(0))

    def _step(self, state: State, controls: Tensor, noise: Tensor) -> tuple[State, Tensor]:
        places = state.source
        if not places.is_live:
            raise MapiError("this state has no environment that is still in it, so it cannot be stepped")
        batch, worlds = places.batch, places.worlds
        stage, had_ended = state.stage.cpu().numpy(), state.done.cpu().numpy()
        is_active, seed = ~had_ended & (stage != _WAITING), int(noise.cpu().numpy()[0, 0] * 2**24)
        stepped = batch.step(worlds[is_active], controls.cpu().numpy()[is_active], seed)
        terminated = stepped.terminated[worlds] & is_active
        truncated = stepped.truncated[worlds] & is_active & ~terminated
        rewards = np.where(is_active[:, None], stepped.rewards[worlds], 0.0).astype(float, copy=False)
        if not np.isfinite(rewards).all():
            raise MapiError("the environment gave a reward that is NaN or infinite")
        shown = stepped.shown if stepped.final is None else stepped.shown._replace(numbers=stepped.final)
        ends = terminated | truncated | had_ended, truncated
        following = self._states(shown, Places(worlds, batch, batch.steps), stage + 1, ends)
        return following, self._tensor(self._layout.by_agent(rewards))

    def _trace(self, state: State, controls: Tensor) -> Tensor | None:
        """Return the memory trace, cleared after a waiting stage, which is not part of the next episode."""
        trace = super()._trace(state, controls)
        if trace is None or not isinstance(state.source, Places):
            return trace
        return trace * (state.stage != _WAITING)[:, None]

    def _restarted(self, state: State, is_over: Tensor) -> State:
        """Restart the rows marked in `is_over`. If single worlds cannot be reset, an abandoned episode continues."""
        places, over = state.source, is_over.cpu().numpy()
        batch, library = places.batch, self._library
        if not over.any():
            return state
        if over.all():
            running = RunningBatch(library, self._pool, _new_seed(), batch.lease)
            batch.steps += 1  # invalidates the old batch's states
            return self._recalling(self._states(running.shown, Places(places.worlds, running)))
        if library.can_restart:
            batch.restart(np.isin(np.arange(library.worlds), places.worlds[over]), _new_seed())
        else:
            is_over = is_over & state.done
        # A world that is waiting for its reset uses its first start state as a placeholder.
        shown = merged(batch.has_ended, batch.first, batch.shown)
        starts = self._recalling(self._states(shown, places, batch.has_ended[places.worlds] * _WAITING))
        fields = zip(starts[:-1], state[:-1], strict=True)
        chosen = (new.where(is_over.reshape(-1, *[1] * (new.dim() - 1)), old) for new, old in fields)
        return type(state)(*chosen, places)

    def _states(
        self,
        shown: Shown,
        places: Places,
        stage: np.ndarray | None = None,
        ends: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> State:
        """Build states from the rows of `shown` at `places`. `ends` holds their (done, truncated) flags."""
        worlds, layout = places.worlds, self._layout
        numbers = shown.numbers[worlds]
        if not np.isfinite(numbers).all():
            part = layout.part_at(np.nonzero(~np.isfinite(numbers))[1][0])
            raise MapiError(f"{part.name('observation')} holds NaN or infinity, which no network can take")
        allowed = layout.actions.exists[None].repeat(len(worlds), 0) if shown.allowed is None else shown.allowed[worlds]
        stage = np.zeros(len(worlds), np.int64) if stage is None else stage
        done, truncated = ends or np.zeros((2, len(worlds)), bool)
        tensors = [self._tensor(array) for array in (stage, numbers, allowed, done, truncated)]
        return Observed._make([*tensors, places])

    def _tensor(self, array: np.ndarray) -> Tensor:
        tensor = torch.from_numpy(array)
        return tensor if self.device.type == "cpu" else tensor.to(self.device)

    def _base_controls(self, state: State) -> Tensor:
        assert self._base_policy is not None
        return self._controls_of(self._base_policy, "base_policy", state)

    def _as_policy(self, policy: Callable[[Any], Any]) -> Policy:
        return partial(self._controls_of, policy, "the policy")

    def _controls_of(self, function: Callable[..., Any], who: str, state: State) -> Tensor:
        """Call the user's `function` in chunks, repeating rows so that it always gets the environment's batch size."""
        numbers, stages = state.observation[:, : self._layout.size].cpu().numpy(), state.stage.clamp(min=0).cpu()
        controls, worlds = np.zeros(state.allowed.shape[:2]), self._library.worlds
        with generators.borrowed(), blaming(who):
            next(generators.seeding(np.array([_new_seed()])))
            for part in slices(len(numbers), worlds):
                rows = np.resize(np.arange(part.start, part.stop), worlds)
                asked = partial(function, stage=stages.numpy()[rows]) if takes_stage(function) else function
                if len(answers := self._library.controls(asked, numbers[rows])) != worlds:
                    raise MapiError(f"{who} must give an action for each of the {worlds} worlds; got {len(answers)}")
                controls[part] = answers[: part.stop - part.start]
        return checked_controls(self, state, controls, who)

    def _act(self, policy: Policy, observation: Any, info: Any, env: Any = None) -> Any:
        controls = policy(self._received(observation, info)).cpu().numpy()
        return self._library.action(self._layout.actions.values(controls))

    def _received(self, observations: Any, info: Any) -> State:
        with blaming("reading the observation"):
            shown = self._library.shown(observations, info)
        if shown.allowed is None and self._is_masked:
            warnings.warn("the policy was trained with an action mask, and has none now: pass info", stacklevel=1)
        return self._states(shown, Places(np.arange(len(shown.numbers))))

    def _batch_of_one(self, state: Any, stage: int | None = None) -> State:
        raise MapiError("this environment is a batch of worlds: pass its observations to policy.action")

    def _for_branching(self) -> Problem:
        raise MapiError("single worlds of a batch cannot be copied: Q-factors can only be learned from played episodes")

    def _without_copies(self, is_timed: bool) -> tuple[Problem, str | None]:
        return self, "a batch of worlds is stepped as it is"

    @contextmanager
    def _running(self, leads: bool) -> Iterator[None]:
        try:
            if leads:
                self._findings()
            yield
        finally:
            self.close()

    def _stepper(self) -> Stepper:
        return BatchStepper(self)

    @property
    def _traits(self) -> Traits:
        """One worker is the default, since a vectorised environment may have threads or processes of its own."""
        limit = self._library.time_limit
        return Traits("python", False, 1, can_branch=False, keeps_time=True, time_limit=limit, has_resources=True)


class BatchStepper(Stepper):
    is_one_batch = True

    def __init__(self, problem: BatchEnvironment) -> None:
        super().__init__(problem)
        self.owner, self.starts_over = problem, not problem._findings().repeats
        # The worlds move together, so the engine must never have to step them in chunks.
        self.at_once = min(problem._library.worlds, chunk_size(problem))

    def restarted(self, state: State, is_over: Tensor) -> State:
        return self.owner._restarted(state, is_over)

    def is_waiting(self, state: State) -> Tensor:
        return state.stage == _WAITING

    def remembered(self, state: State) -> State:
        return _without_worlds(state)

    def is_live(self, state: State) -> bool:
        return state.source.is_live

    def scoring(self) -> AbstractContextManager[None]:
        return self.owner._pool.afresh() if self.starts_over else nullcontext()


def _without_worlds(state: State) -> State:
    return state._replace(source=Places(state.source.worlds))


def _new_seed() -> int:
    return int(torch.randint(2**30, (), device="cpu"))
