"""Integer seeds and keys of either style, as the two words of a threefry key."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_THREEFRY = "threefry2x32"


def key_words(key: Any) -> Any:
    """One key, of shape (2,). It may be traced."""
    words = _words(key)
    if words.shape != (2,):
        raise ValueError(
            f"Expected one key, but got an array of {words.size // 2}. "
            "Use run_many for several runs."
        )
    return words


def many_key_words(keys: Any) -> np.ndarray:
    """A key a run, of shape (runs, 2)."""
    if isinstance(keys, list | tuple | range):
        words = np.array([key_words(key) for key in keys], np.uint32).reshape(-1, 2)
    else:
        words = np.asarray(_words(keys))
    if words.ndim != 2 or len(words) == 0:
        raise ValueError(
            "keys must be a sequence with one key for each run, "
            "such as jax.random.split(key, 100) or range(100)."
        )
    return words


def _words(key: Any) -> Any:
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        if not -(2**63) <= int(key) < 2**64:
            raise ValueError(f"A seed must fit in 64 bits, but it is {key}.")
        return np.array(divmod(int(key) % 2**64, 2**32), np.uint32)
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            if jax.random.key_impl(key) == _THREEFRY:
                return jax.random.key_data(key)
            return jnp.vectorize(_draw_words, signature="()->(n)")(key)
        if key.dtype == np.uint32 and key.shape[-1:] == (2,):
            return key
        if jnp.issubdtype(key.dtype, jnp.integer):
            seeds = jnp.asarray(key)
            if seeds.dtype == key.dtype:
                return jnp.vectorize(_seed_words, signature="()->(n)")(seeds)
            # Without 64-bit integers in JAX, large seeds would lose their upper half.
            return np.array([_words(seed) for seed in np.ravel(key)]).reshape(*key.shape, 2)
    raise TypeError(
        f"The key must be a JAX key, such as jax.random.key(0), or an integer seed, not {key!r}."
    )


def _seed_words(seed: Array) -> Array:
    return jax.random.key_data(jax.random.key(seed, impl=_THREEFRY))


def _draw_words(key: Array) -> Array:
    return jax.random.bits(key, (2,), jnp.uint32)
