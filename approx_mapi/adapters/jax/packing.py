"""Packing a world's state, a pytree of arrays, into one row of 32-bit words, so that the engine moves one tensor."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax


class Packing:
    """Packs and unpacks pytrees with the structure, shapes and dtypes of `examples`.

    A leaf may be an integer after `reset` and a float after `step`, so each leaf gets a dtype that holds both.
    """

    def __init__(self, *examples: Any) -> None:
        self.structure = jax.tree.structure(examples[0])
        self.leaves = [
            jax.ShapeDtypeStruct(versions[-1].shape, _common_dtype(versions))
            for versions in zip(*map(jax.tree.leaves, examples), strict=True)
        ]
        self._sizes = [jax.eval_shape(_words, leaf).size for leaf in self.leaves]

    def packed(self, tree: Any) -> Any:
        """Return `tree` as one int32 array [words]."""
        leaves = zip(jax.tree.leaves(tree), self.leaves, strict=True)
        return jnp.concatenate([_words(_like(leaf, like)) for leaf, like in leaves])

    def unpacked(self, words: Any) -> Any:
        leaves, first = [], 0
        for like, size in zip(self.leaves, self._sizes, strict=True):
            leaves.append(_leaf(words[first : first + size], like))
            first += size
        return jax.tree.unflatten(self.structure, leaves)


def _is_key(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jax.dtypes.prng_key)


def _common_dtype(versions: Any) -> Any:
    return versions[-1].dtype if _is_key(versions[-1].dtype) else jnp.result_type(*versions)


def _like(leaf: Any, like: Any) -> Any:
    return leaf if _is_key(like.dtype) else jnp.broadcast_to(jnp.asarray(leaf).astype(like.dtype), like.shape)


def _stored_dtype(dtype: Any) -> Any:
    """Return a dtype of at least 32 bits that holds every value of `dtype`."""
    return dtype if dtype.itemsize >= 4 else jnp.dtype("float32" if jnp.issubdtype(dtype, jnp.floating) else "int32")


def _words(leaf: Any) -> Any:
    leaf = jax.random.key_data(leaf) if _is_key(leaf.dtype) else leaf
    return lax.bitcast_convert_type(leaf.astype(_stored_dtype(leaf.dtype)), jnp.int32).ravel()


def _leaf(words: Any, like: Any) -> Any:
    if _is_key(like.dtype):
        return jax.random.wrap_key_data(lax.bitcast_convert_type(words, jnp.uint32).reshape(*like.shape, -1))
    stored = _stored_dtype(like.dtype)
    shaped = words.reshape((*like.shape, 2) if stored.itemsize == 8 else like.shape)
    return lax.bitcast_convert_type(shaped, stored).astype(like.dtype)
