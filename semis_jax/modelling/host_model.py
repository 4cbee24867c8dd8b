"""A likelihood that JAX can't trace, called back on the host from the compiled program."""

import copy
import weakref
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from semis_jax.modelling.arguments import ExactArguments
from semis_jax.modelling.base import Fixed, is_concrete, with_correction, working
from semis_jax.modelling.checks import check_functions, check_traceable
from semis_jax.modelling.host_calls import Call, Failure
from semis_jax.modelling.model import Model
from semis_jax.modelling.product import Product


class _Host:
    """The host's side of the callback. It keeps an exception, which a callback must not raise."""

    def __init__(self, call: Call) -> None:
        self.call = call
        self.pending: BaseException | None = None

    def __call__(
        self, dtype: np.dtype, active: Any, parameters: Any, arguments: ExactArguments
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each input has a leading axis for every enclosing `vmap`, of size 1 if not mapped."""
        active, parameters, arguments = jax.tree.map(np.asarray, (active, parameters, arguments))
        depth = active.ndim

        def batch_of(tree: Any) -> tuple[int, ...]:
            shapes = (leaf.shape[:depth] for leaf in jax.tree.leaves(tree))
            return np.broadcast_shapes((1,) * depth, *shapes)

        def spread(leaf: np.ndarray, batch: tuple[int, ...]) -> np.ndarray:
            return np.broadcast_to(leaf, batch + leaf.shape[depth:])

        batch, data_batch = batch_of((active, parameters, arguments)), batch_of(arguments)
        values, raised = np.full(batch, -np.inf), np.zeros(batch, bool)
        data_sets = np.arange(np.prod(data_batch, dtype=int)).reshape(data_batch)
        for index in np.ndindex(data_batch):
            lanes = spread(active & (data_sets == data_sets[index]), batch)
            if not lanes.any():
                continue
            args = arguments.restore([spread(x, data_batch)[index] for x in arguments.arrays])
            points = jax.tree.map(lambda x, at=lanes: _widen(spread(x, batch)[at]), parameters)
            outcome = self.call.at(points, args)
            if isinstance(outcome, Failure):
                self.pending, values[lanes], raised[lanes] = outcome.error, np.nan, True
            else:
                values[lanes] = outcome
        with np.errstate(over="ignore"):  # -1e300 is -inf in float32
            return values.astype(dtype), raised


def _widen(array: np.ndarray) -> np.ndarray:
    """Legacy codes expect doubles, whatever JAX's precision."""
    return array.astype(float) if array.dtype.kind == "f" else array


# Equal models share a compiled program, and so must share the host that it calls.
_HOSTS: weakref.WeakValueDictionary[Any, _Host] = weakref.WeakValueDictionary()


class HostModel(Model):
    """What `Model.from_numpy` returns."""

    _static = (*Model._static, "_host")

    on_host = True

    def __init__(
        self,
        log_likelihood: Callable[..., Any],
        prior: Any,
        args: Any,
        vectorized: bool,
        pool: Any,
        derived: Callable[..., Mapping[str, Any]] | None,
        nan_is_zero: bool,
    ) -> None:
        check_functions(log_likelihood, derived)
        if pool is not None and not callable(getattr(pool, "map", None)):
            raise TypeError(
                f"pool must have a map method, as multiprocessing.Pool(4) has, not be {pool!r}."
            )
        self._log_likelihood, self._derived = Fixed(log_likelihood, live=True), Fixed(derived)
        self._prior, self._arguments = Product(prior), ExactArguments(args)
        self.nan_is_zero, self.differentiable = bool(nan_is_zero), False
        key = (self._log_likelihood, bool(vectorized), Fixed(pool, live=True))
        self._host = _HOSTS.setdefault(key, _Host(Call(log_likelihood, bool(vectorized), pool)))
        self.clear_pending()
        check_traceable(self)

    def with_args(self, args: Any) -> Self:
        model = copy.copy(self)
        model._arguments = ExactArguments(args)
        return model

    def call_if(self, position: Array, active: ArrayLike) -> tuple[Array, Array]:
        """The log likelihood, and whether it raised. An idle lane makes no call."""
        dtype = jnp.result_type(float)
        shapes = jax.ShapeDtypeStruct((), dtype), jax.ShapeDtypeStruct((), bool)
        inputs = jnp.asarray(active), self.parameters(position), self._arguments
        value, raised = jax.pure_callback(
            partial(self._host, dtype), shapes, *inputs, vmap_method="expand_dims"
        )
        return with_correction(value, self._prior.log_correction(working(position))), raised

    def log_likelihood_at(self, position: Array) -> Array:
        value, raised = self.call_if(position, True)
        if is_concrete(raised) and raised:
            self.raise_pending()
        return value

    def raise_pending(self) -> None:
        error, self._host.pending = self._host.pending, None
        if error is not None:
            raise error

    def clear_pending(self) -> None:
        self._host.pending = None
