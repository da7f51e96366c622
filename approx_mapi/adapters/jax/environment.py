"""A JAX environment as a problem whose states can be branched."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np
import torch
from torch import Tensor

from approx_mapi.adapters.environments.observed import Observed, ObservedProblem
from approx_mapi.adapters.jax.compiled import jax_has_gpu
from approx_mapi.adapters.jax.heuristics import Heuristic
from approx_mapi.adapters.jax.model import Model
from approx_mapi.adapters.jax.things import Describer
from approx_mapi.contract.adapter import Traits
from approx_mapi.contract.controls import checked_controls
from approx_mapi.contract.problem import Policy
from approx_mapi.contract.states import State
from approx_mapi.contract.things import Things
from approx_mapi.errors import MapiError, blaming


class JaxEnvironment(ObservedProblem):
    """The problem that `Environment` returns for gymnax, Jumanji or JaxMARL. A state's `source` is the packed state."""

    def __init__(
        self,
        make_env: Callable[[], Any],
        made: Any,
        base_policy: Callable[[Any], Any] | None = None,
        discount: float | None = None,
        things: Callable[[Any], Mapping[str, Things]] | None = None,
    ) -> None:
        self._model = model = Model(make_env, made)
        super().__init__(model.layout, base_policy, discount, model.is_masked)
        self._heuristic = None if base_policy is None else Heuristic(base_policy, model.layout)
        self._describer = None
        if things is not None:
            with blaming("the environment"):
                example = model.reset(torch.zeros(1, 2, dtype=torch.float32, device="cpu"))[1][0]
            self._describer = Describer(things, model.layout, example)

    def defines(self, method: str) -> bool:
        return self._ways_to_see(self._describer is not None).get(method, super().defines(method))

    def things(self, state: State) -> Mapping[str, Things]:
        if self._describer is None:
            return super().things(state)
        return self._with_past(self._describer(state.observation[:, : self._layout.size], state.done), state)

    @property
    def _traits(self) -> Traits:
        """One worker is the default, since JAX has its own threads and each worker would recompile the environment."""
        return Traits("jax", jax_has_gpu(), workers=1, keeps_time=True)

    def _initial(self, batch: int) -> State:
        with blaming("the environment"):
            words, numbers, allowed = self._model.reset(torch.rand(batch, 2, dtype=torch.float32, device="cpu"))
        return _running(numbers, allowed, words)

    def _step(self, state: State, controls: Tensor, noise: Tensor) -> tuple[State, Tensor]:
        if state.source.shape[1] == 0:
            raise MapiError("to plan, the environment's state is needed: pass (state, observation)")
        with blaming("the environment"):
            words, numbers, allowed, done, rewards = self._model.step(
                state.source, state.done, controls.float(), noise.float()
            )
        return Observed(state.stage + 1, numbers, allowed, done, state.truncated, words), rewards

    def value_features(self, state: State) -> Tensor:
        """Append the stage to the features, since most JAX environments do not tell truncation from termination."""
        rows = super().value_features(state)
        return torch.cat([rows, state.stage.log1p().float()[:, None, None].expand(-1, rows.shape[1], 1)], 2)

    def _base_controls(self, state: State) -> Tensor:
        assert self._heuristic is not None
        return self._controls_of(self._heuristic, "base_policy", state)

    def _as_policy(self, policy: Callable[[Any], Any]) -> Policy:
        return partial(self._controls_of, Heuristic(policy, self._model.layout), "the policy")

    def _controls_of(self, heuristic: Heuristic, who: str, state: State) -> Tensor:
        """Return the heuristic's validated controls. It is not called for episodes that have ended."""
        rows = (~state.done).nonzero()[:, 0]
        with blaming(who):
            running = heuristic(state.observation[rows, : self._layout.size])
        controls = running.new_zeros(state.allowed.shape[:2]).index_copy_(0, rows, running)
        return checked_controls(self, state, controls, who)

    def _act(self, policy: Policy, given: Any, info: Any, env: Any = None) -> Any:
        state, batch = self._received(given, info)
        controls = policy(state).cpu().numpy()
        return self._model.layout.action(controls.reshape(*batch, self.team_size))

    def _received(self, given: Any, info: Any) -> tuple[State, tuple[int, ...]]:
        """Convert the environment's output to states that cannot be stepped. Also return its leading axes."""
        layout = self._model.layout
        with blaming("reading the observation"):
            observation, masks = self._model.library.received(given, info)
            batch = layout.batch_shape(observation)
            numbers = layout.numbers(observation, np, batch).reshape(-1, layout.size)
            allowed = layout.allowed(masks, np, batch).reshape(-1, *layout.actions.exists.shape)
        if not np.isfinite(numbers).all():
            raise MapiError("the observation holds NaN or infinity, which no network can take")
        if masks is None and self._is_masked:
            advice = "pass env.get_avail_actions(state) as info"
            warnings.warn(f"the policy was trained with an action mask, and has none now: {advice}", stacklevel=1)
        return self._outsiders(numbers, allowed, np.zeros((len(numbers), 0), np.int32)), batch

    def _batch_of_one(self, state: Any, stage: int | None = None) -> State:
        """Make a batch from one observation, or from `(state, observation)`, which planning needs."""
        model = self._model
        if type(state) is tuple and len(state) == 2 and jax.tree.structure(state[0]) == model.packing.structure:
            with blaming("reading the state"):
                words, numbers, allowed = model.rows(state[0], model.library.received(state[1], None)[0])
            states = self._outsiders(numbers[None], allowed[None], words[None])
        else:
            states, batch = self._received(state, None)
            if batch:
                raise MapiError("expected the observation of one world; a batch goes to policy.action")
        return states._replace(stage=states.stage + (stage or 0))

    def _outsiders(self, numbers: Any, allowed: Any, words: Any) -> State:
        return _running(*(torch.from_numpy(np.array(array)).to(self.device) for array in (numbers, allowed, words)))


def _running(numbers: Tensor, allowed: Tensor, words: Tensor) -> State:
    stage, never = (numbers.new_zeros(len(numbers), dtype=dtype) for dtype in (torch.long, torch.bool))
    return Observed(stage, numbers, allowed, never, never, words)
