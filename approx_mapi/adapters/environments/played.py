"""An environment whose instances are stepped in place, together with the user's functions of its observations."""

import copy
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from approx_mapi.adapters.environments.copied import Seen
from approx_mapi.adapters.environments.live import Timestep, Timesteps
from approx_mapi.adapters.environments.observed import Observed, ObservedProblem
from approx_mapi.adapters.environments.pool import Findings, Lease, Pool
from approx_mapi.adapters.environments.things import batched_things, checked_things
from approx_mapi.adapters.simulators import mesa_models
from approx_mapi.adapters.simulators.objects import Objects
from approx_mapi.contract.controls import checked_controls, random_joint_controls
from approx_mapi.contract.problem import Policy, on_cpu
from approx_mapi.contract.states import State
from approx_mapi.contract.things import Things
from approx_mapi.errors import MapiError, blaming
from approx_mapi.runtime import clock, generators, noise
from approx_mapi.runtime.copies import notes

if TYPE_CHECKING:  # these need Gymnasium, which is an extra
    from approx_mapi.adapters.environments.constraint import Constraint
    from approx_mapi.adapters.environments.heuristics import Heuristic
    from approx_mapi.adapters.environments.protocols import Protocol


class PlayedEnvironment(ObservedProblem):
    """The part of `Environment` that plays episodes. The `source` of its states is `Timesteps`."""

    _plays_once = _tells_truncation = _keeps_infos = True
    _pool: Pool
    _protocol: "Protocol"
    _first: Seen
    """The result of the first reset."""
    _heuristic: "Heuristic | None"
    _constraint: "Constraint | None"
    _things: Callable[[Any], Mapping[str, Things]] | None
    _packed: Callable[..., np.ndarray]

    def close(self) -> None:
        """Close the environments that this problem has made. The problem makes new ones if it is used again."""
        self._pool.close()

    def defines(self, method: str) -> bool:
        if getattr(type(self), method, None) is not getattr(PlayedEnvironment, method, None):  # overridden
            return super().defines(method)
        own = {"feasible": self._constraint is not None} | self._ways_to_see(self._things is not None)
        return own.get(method, super().defines(method))

    def example(self) -> State:
        """Return an example state. A played one is marked as ended, since it must not hold on to an instance."""
        if self._plays_once and notes(self).example is None:
            source: Any = on_cpu(self)
            notes(self).example = source._recalling(source._outside(self._first._replace(done=True)))
        return super().example()

    def feasible(self, state: State, controls: Tensor) -> Tensor:
        verdicts = np.ones(len(controls), bool)
        if self._constraint is not None and len(rows := np.flatnonzero(~state.done.cpu().numpy())):
            timesteps = self._timesteps(state)
            observations = [timesteps[row].seen.observation for row in rows.tolist()]
            verdicts[rows] = self._constraint(observations, controls.cpu().numpy()[rows])
        return torch.from_numpy(verdicts).to(controls.device)

    def things(self, state: State) -> Mapping[str, Things]:
        if self._things is None:
            return super().things(state)
        kinds = batched_things([self._things_of(timestep) for timestep in self._timesteps(state)], state.done.device)
        return self._with_past(kinds, state)

    def _things_of(self, timestep: Timestep) -> Mapping[str, Things]:
        assert self._things is not None
        if "things" not in timestep.answers:
            # Once all agents have left, the observation is empty, so the first one is used instead.
            seen = self._first if self._protocol.names and not timestep.seen.observation else timestep.seen
            with blaming("things"):
                given = self._things(self._protocol.as_given(seen.observation))
            timestep.answers["things"] = checked_things(given, self.team_size)
        return timestep.answers["things"]

    def _findings(self) -> Findings:
        if self._pool.findings is None:
            self._examine()
        assert self._pool.findings is not None
        return self._pool.findings

    def _examine(self) -> None:
        """Run the referee's trial episodes if necessary, and decide how many instances to play in parallel."""
        from approx_mapi.adapters.environments import referee

        pool, rng = self._pool, np.random.default_rng(0)
        source: Any = on_cpu(self)
        # A short run may have had no time to try a second instance.
        if pool.findings is None or (not pool.findings.coexists and pool.affordable(clock.budget()) > 1):
            pool.findings = None
            with noise.seeded("referee"):
                pool.findings = referee.examined(pool, self._protocol, partial(source._trial_action, rng))
        pool.at_once = 1 if pool.is_exclusive else pool.affordable(clock.budget())

    def _trial_action(self, rng: np.random.Generator, seen: Seen, lease: Lease) -> np.ndarray:
        self._note_masks([seen])
        if self._constraint is None:
            return self._protocol.actions.random(seen.mask, rng)
        state = self._outside(seen, lease)
        if self._heuristic is None:
            return self._protocol.actions.values(random_joint_controls(self, state)[0].numpy())
        return self._protocol.actions.values(self._controls_of(self._heuristic, state)[0].numpy())

    @contextmanager
    def _running(self, leads: bool) -> Iterator[None]:
        try:
            if leads:
                self._examine()
            yield
        finally:
            self.close()

    def _initial(self, batch: int) -> State:
        from approx_mapi.adapters.environments.referee import started

        mesa_models.release()
        timesteps, reseeds = [], self._findings().needs_reseeding
        seeds = torch.randint(2**31, (batch,), device="cpu").tolist()
        with generators.borrowed(), blaming("the environment"):
            for seed in seeds:
                clock.tick()
                lease = self._pool.lease()
                timesteps.append(Timestep(started(self._protocol, lease, seed, reseeds), lease))
                if self._heuristic is not None and self._is_asked_later:
                    with blaming("make_base_policy"):
                        self._heuristic.begin(lease)
        self._note_masks([timestep.seen for timestep in timesteps])
        return self._of_timesteps(torch.zeros(batch, dtype=torch.long, device="cpu"), timesteps)

    @property
    def _is_asked_later(self) -> bool:
        """Whether the networks need the user's functions too, both in mid-episode and for replayed states."""
        return self._constraint is not None or self._things is not None

    def _note_masks(self, seen: list[Seen]) -> None:
        self._protocol.masks |= {step.mask is not None for step in seen if not (step.done or step.truncated)}

    def _step(self, state: State, controls: Tensor, noise: Tensor) -> tuple[State, Tensor]:
        timesteps, rewards = list(state.source.items), np.zeros(controls.shape)
        actions = self._protocol.actions.values(controls.cpu().numpy())
        with generators.borrowed(), blaming("the environment"):
            next(generators.seeding((noise[:1, 0].cpu().numpy() * 2**24).astype(int)), None)
            for row in np.flatnonzero(~state.done.cpu().numpy()).tolist():
                clock.tick()
                lease = timesteps[row].handed_on()
                seen, reward, info = self._protocol.step(lease.env, actions[row])
                lease.stage += 1
                rewards[row] = reward / self.team_size if type(reward) is float else reward
                timesteps[row] = Timestep(seen, None if seen.done or seen.truncated else lease, info=info)
        if not np.isfinite(rewards).all():
            raise MapiError("the environment gave a reward that is NaN or infinite")
        self._note_masks([timestep.seen for timestep in timesteps])
        return self._of_timesteps(state.stage + 1, timesteps), torch.from_numpy(rewards).to(self.device)

    def _base_controls(self, state: State) -> Tensor:
        assert self._heuristic is not None
        return self._controls_of(self._heuristic, state)

    def _as_policy(self, policy: Callable[[Any], Any]) -> Policy:
        from approx_mapi.adapters.environments.heuristics import Heuristic

        return partial(self._controls_of, Heuristic(policy, self._protocol, "the policy"))

    def _controls_of(self, heuristic: "Heuristic", state: State) -> Tensor:
        controls = np.zeros(state.allowed.shape[:2]) + self._protocol.actions.low * bool(self.control_ranges)
        timesteps, seeds = self._timesteps(state), torch.randint(2**62, (1,), device="cpu").numpy()
        with generators.borrowed(), blaming(heuristic.who):
            if not heuristic.is_examined and self._pool.findings is not None:
                heuristic.examine(self._pool.findings.observations)
            next(generators.seeding(seeds))
            for row in np.flatnonzero(~state.done.cpu().numpy()).tolist():
                clock.tick()
                if heuristic not in (timestep := timesteps[row]).answers:
                    timestep.answers[heuristic] = heuristic.controls(timestep.seen.observation, timestep.lease)
                controls[row] = timestep.answers[heuristic]
        return checked_controls(self, state, controls, heuristic.who)

    def _timesteps(self, state: State) -> Any:
        """Return a `Timestep` for each state."""
        return state.source.items

    def _kept(self, state: State) -> Timesteps:
        """Return timesteps that keep the inputs and results of the user's functions after the instances move on."""
        if not self._is_asked_later:
            return Timesteps([None] * len(state.done))
        if self._heuristic is not None:
            self._base_controls(state)
        if self._things is not None:
            for timestep in state.source.items:
                self._things_of(timestep)
        # A deep copy, since an environment may overwrite this observation with the next.
        keep = copy.deepcopy if self._constraint is not None else lambda seen: Seen(None, None)
        return Timesteps([Timestep(keep(timestep.seen), None, timestep.answers) for timestep in state.source.items])

    def _outside(self, seen: Seen, lease: Lease | None = None) -> State:
        """Return a batch of one state, at stage 0, for an observation that comes from outside `initial` and `step`."""
        return self._of_timesteps(torch.zeros(1, dtype=torch.long, device=self.device), [Timestep(seen, lease)])

    def _of_timesteps(self, stage: Tensor, timesteps: list[Timestep]) -> State:
        rows = self._packed(self._protocol, self._origin, [timestep.seen for timestep in timesteps])
        return self._unpacked(stage, torch.from_numpy(rows).to(stage.device), Timesteps(timesteps))

    def _unpacked(self, stage: Tensor, rows: Tensor, source: Timesteps | Objects) -> State:
        size, flags = self._protocol.size, rows[:, self._protocol.size :] > 0
        allowed = flags[:, :-2].unflatten(1, self._protocol.actions.exists.shape)
        # If the observation shows the time, the time limit counts as a termination, with no bootstrapping.
        is_foreseen = self._pool.findings is not None and self._pool.findings.shows_time
        return Observed(stage, rows[:, :size], allowed, flags[:, -2], flags[:, -1] & (not is_foreseen), source)
