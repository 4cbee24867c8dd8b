"""The model: a prior, a log likelihood and its data, as one pytree."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from semis_jax.modelling.arguments import Arguments
from semis_jax.modelling.base import Fixed, Node, working
from semis_jax.modelling.checks import as_scalar, can_differentiate, check_traceable
from semis_jax.modelling.names import describe, flatten_named
from semis_jax.modelling.product import Product


class Model(Node):
    """A log likelihood with its prior and data.

    Args:
        log_likelihood: a JAX function `(params, *args)` of one point, which returns a scalar.
            It may return -inf where the likelihood is zero.
        prior: one distribution or any pytree of them. `params` has the same structure.
        args: data for the likelihood. Arrays and numbers are traced, so new data of the same
            shape compile nothing. Other values, and integers that set a shape, are constants.
        derived: a JAX function `(params, *args)` that returns a dict of further quantities
            for the posterior samples.
        nan_is_zero: take a NaN log likelihood as zero likelihood and count it, rather than stop.
    """

    _children = ("_prior", "_arguments")
    _static = ("_log_likelihood", "_derived", "nan_is_zero", "differentiable")

    on_host = False

    def __init__(
        self,
        log_likelihood: Callable[..., Any],
        prior: Any,
        args: Any = (),
        *,
        derived: Callable[..., Mapping[str, Any]] | None = None,
        nan_is_zero: bool = False,
    ) -> None:
        if not callable(log_likelihood):
            raise TypeError(f"log_likelihood must be a function, not {log_likelihood!r}.")
        if derived is not None and not callable(derived):
            raise TypeError(f"derived must be a function that returns a dict, not {derived!r}.")
        self._log_likelihood, self._derived = Fixed(log_likelihood), Fixed(derived)
        self._prior = Product(prior)
        self.nan_is_zero = bool(nan_is_zero)
        self.differentiable = False
        try:
            self._arguments = Arguments(args)
            check_traceable(self)
        except (TypeError, ValueError, IndexError):
            if not any(jnp.ndim(array) == 0 for array in Arguments(args).arrays):
                raise
            self._arguments = Arguments(args, fixed_integers=True)
        if self._arguments.fixed_integers:
            check_traceable(self)
        self.differentiable = can_differentiate(self)

    @property
    def dimension(self) -> int:
        """The number of standard normals that the prior takes."""
        return self._prior.dimension

    @property
    def args(self) -> tuple[Any, ...]:
        """The data that the likelihood is given."""
        return self._arguments.join(self._arguments.arrays)

    def with_args(self, args: Any) -> Self:
        """The same model with other data."""
        model = copy.copy(self)
        model._arguments = Arguments(args, self._arguments.fixed_integers)
        return model

    def parameters(self, position: Array) -> Any:
        """The parameters at a position, which is a vector of `dimension` standard normals."""
        return self._prior.transform(working(position))

    def log_likelihood_at(self, position: Array) -> Array:
        """The log likelihood at a position."""
        value = self._log_likelihood.value(self.parameters(position), *self._arguments.traced())
        return as_scalar(value) + self._prior.log_correction(working(position))

    def reported(self, position: Array) -> Any:
        """The parameters and derived quantities at a position, as a result's `samples` has them."""
        parameters = self.parameters(position)
        if self._derived.value is None:
            return parameters
        derived = self._derived.value(parameters, *self._arguments.traced())
        if not isinstance(derived, Mapping):
            raise TypeError(f"derived must return a dict, not {type(derived).__name__}.")
        named = parameters if isinstance(parameters, dict) else flatten_named(parameters)
        if shared := named.keys() & derived.keys():
            raise ValueError(f"derived returns {sorted(shared)}, which the prior names already.")
        return {**named, **jax.tree.map(jnp.asarray, dict(derived))}

    def is_accurate(self, position: Array) -> Array:
        return self._prior.is_accurate(position)

    def describe_point(self, position: Array) -> str:
        return describe(self.parameters(position))

    def raise_pending(self) -> None:
        pass

    def __repr__(self) -> str:
        return f"Model({self._log_likelihood!r}, dimension={self.dimension})"
