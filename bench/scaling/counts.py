"""What can be counted on any device: the calls that are computed, and the waits for the host."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from semis_jax.maths.runtime import compilation


def counting(log_likelihood: Callable[..., Any], computed: list[int]) -> Callable[..., Any]:
    """The same function, which adds to `computed` the number of points in each evaluation."""

    def note(values: np.ndarray) -> np.ndarray:
        computed.append(np.size(values))
        return np.zeros_like(values)

    def counted(*arguments: Any) -> Any:
        value = log_likelihood(*arguments)
        like, fixed = jax.ShapeDtypeStruct((), jnp.result_type(value)), jax.lax.stop_gradient(value)
        return value + jax.pure_callback(note, like, fixed, vmap_method="expand_dims")

    return counted


@contextlib.contextmanager
def waits() -> Iterator[list[None]]:
    """Gains an item whenever NumPy code waits for a program's results."""
    seen: list[None] = []
    fetched = compilation.fetched
    with mock.patch.object(compilation, "fetched", lambda tree: seen.append(None) or fetched(tree)):
        yield seen
