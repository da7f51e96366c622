"""A JAX environment as the paper's f(x, u, w): compiled functions of packed states, controls and noise."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from approx_mapi.adapters.jax.compiled import Compiled
from approx_mapi.adapters.jax.layout import JaxLayout
from approx_mapi.adapters.jax.libraries import library_of
from approx_mapi.adapters.jax.packing import Packing
from approx_mapi.errors import blaming

_STARTS_AT_ONCE = 256


class Model:
    """The compiled `reset` and `step` of a JAX environment.

    `made` is the result of `make_env`, if it was already called. Each world's PRNG key comes from two noise values.
    """

    def __init__(self, make_env: Callable[[], Any], made: Any = None) -> None:
        self.make_env = make_env
        with blaming("the environment"):
            self.library = library = library_of(make_env() if made is None else made)
            start, observation = jax.eval_shape(library.reset, key := jax.random.PRNGKey(0))
            self.layout = JaxLayout(library, observation)
            action = self.layout.action(self.layout.actions.low)
            self.packing = Packing(start, jax.eval_shape(library.step, key, start, action).state)
            self.is_masked = jax.eval_shape(library.masks, start, observation) is not None
        self.reset = Compiled(self._reset, _STARTS_AT_ONCE)
        """Maps noise [batch, 2] to packed states, flattened observations and action masks."""
        self.step = Compiled(self._step)
        """Maps packed states, done flags, controls and noise to the outputs of `reset`, done flags and rewards."""

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only `make_env`, so that another process makes and compiles its own environment."""
        return Model, (self.make_env,)

    def rows(self, state: Any, observation: Any) -> tuple[Any, Any, Any]:
        """Return one world's packed state [words], observation [numbers] and mask [agents, controls]."""
        masks = self.library.masks(state, observation)
        return self.packing.packed(state), self.layout.numbers(observation, jnp), self.layout.allowed(masks, jnp)

    def _reset(self, noise: Any) -> tuple[Any, ...]:
        return self.rows(*self.library.reset(_key(noise)))

    def _step(self, words: Any, had_ended: Any, controls: Any, noise: Any) -> tuple[Any, ...]:
        transition = self.library.step(_key(noise), self.packing.unpacked(words), self.layout.action(controls))
        following, numbers, allowed = self.rows(transition.state, transition.observation)
        has_ended = had_ended | jnp.reshape(transition.done, ()).astype(bool)
        # An ended episode keeps its last running state, since the environment is undefined after the end.
        return (
            jnp.where(has_ended, words, following),
            jnp.where(has_ended, 0, numbers),
            allowed,
            has_ended,
            jnp.where(had_ended, 0, self.layout.by_agent(transition.rewards.ravel())).astype(jnp.float32),
        )


def _key(noise: Any) -> Any:
    """Make a PRNG key from two uniform numbers [2], using 24 bits of each."""
    first, second = (noise * 2**24).astype(jnp.uint32)
    return jax.random.fold_in(jax.random.PRNGKey(first), second)
