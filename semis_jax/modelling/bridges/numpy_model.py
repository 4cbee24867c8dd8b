"""A likelihood that JAX can't trace, called back on the host from the compiled program."""

import copy
import weakref
from collections.abc import Callable, Mapping
from concurrent.futures import CancelledError
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from semis_jax.modelling.arguments import ExactArguments
from semis_jax.modelling.base import Fixed, is_concrete, plain_array, with_correction, working
from semis_jax.modelling.bridges import relay
from semis_jax.modelling.bridges.numpy_calls import Call, Failure
from semis_jax.modelling.checks import check_functions, check_traceable
from semis_jax.modelling.core import ModelCore
from semis_jax.modelling.priors.product import Product


class _Host:
    """The host's side of the callback. It keeps an exception, which a callback must not raise."""

    def __init__(self, call: Call) -> None:
        self.call = call
        self.pending: BaseException | None = None

    def __call__(
        self, dtype: np.dtype, layout: Any, ticket: Any, *words: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each input has a leading axis for every enclosing `vmap`, of size 1 if not mapped."""
        leaves = map(_from_words, words, layout[1])
        active, parameters, arguments = jax.tree.unflatten(layout[0], leaves)
        depth, ticket = active.ndim, int(np.ravel(ticket)[0])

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
            try:
                outcome = relay.hand_over(ticket, partial(self.call.at, points, args))
            except CancelledError:  # an exception is on its way to the user already
                raised[lanes] = True
                continue
            if isinstance(outcome, Failure):
                self.pending, values[lanes], raised[lanes] = outcome.error, np.nan, True
                relay.cancel(ticket)
            else:
                values[lanes] = outcome
        with np.errstate(all="ignore"):  # -1e300 is -inf in float32
            return values.astype(dtype)[..., None].view(np.uint8), raised


def _as_words(leaf: Any) -> Any:
    """64-bit numbers as bytes. JAX would round them on a thread where float64 isn't switched on."""
    return jax.lax.bitcast_convert_type(leaf, jnp.uint8) if _is_wide(leaf.dtype) else leaf


def _from_words(words: Any, dtype: np.dtype) -> np.ndarray:
    array = plain_array(words)
    return np.ascontiguousarray(array).view(dtype)[..., 0] if _is_wide(dtype) else array


def _is_wide(dtype: np.dtype) -> bool:
    return dtype in (np.float64, np.int64, np.uint64)


def _widen(array: np.ndarray) -> np.ndarray:
    """Legacy codes expect doubles, whatever JAX's precision."""
    return array.astype(float) if array.dtype.kind == "f" else array


# Equal models share a compiled program, and so must share the host that it calls.
_HOSTS: weakref.WeakValueDictionary[Any, _Host] = weakref.WeakValueDictionary()


class HostModel(ModelCore):
    """What `Model.from_numpy` returns."""

    _children = (*ModelCore._children, "_ticket")
    _static = (*ModelCore._static, "_host")

    on_host = True
    _ticket: Any = None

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

    def with_ticket(self, ticket: int) -> Self:
        """The same model, whose calls go to the thread that holds this ticket of `relay`."""
        model = copy.copy(self)
        model._ticket = np.int32(ticket)
        return model

    def call_if(self, position: Array, active: ArrayLike) -> tuple[Array, Array]:
        dtype = jnp.result_type(float)
        leaves, structure = jax.tree.flatten((active, self.parameters(position), self._arguments))
        leaves = [jnp.asarray(leaf) for leaf in leaves]
        callback = partial(self._host, dtype, (structure, tuple(leaf.dtype for leaf in leaves)))
        inputs = relay.NO_TICKET if self._ticket is None else self._ticket, *map(_as_words, leaves)
        if is_concrete(inputs):
            words, raised = callback(*inputs)
        else:
            shapes = (
                jax.ShapeDtypeStruct((dtype.itemsize,), np.uint8),
                jax.ShapeDtypeStruct((), bool),
            )
            words, raised = jax.pure_callback(callback, shapes, *inputs, vmap_method="expand_dims")
        value = jax.lax.bitcast_convert_type(words, dtype)
        return with_correction(value, self._prior.log_correction(working(position))), jnp.asarray(
            raised
        )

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
