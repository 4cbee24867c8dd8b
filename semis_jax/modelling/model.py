"""The model: a prior, a log likelihood and its data, as one pytree."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from semis_jax.modelling.arguments import Arguments, Tracing, first_that_traces
from semis_jax.modelling.base import Fixed, Node, with_correction, working
from semis_jax.modelling.checks import (
    as_scalar,
    can_differentiate,
    check_functions,
    check_traceable,
)
from semis_jax.modelling.names import describe, flatten_named
from semis_jax.modelling.priors import Periodic
from semis_jax.modelling.product import Product


class Model(Node):
    """A log likelihood with its prior and data.

    Args:
        log_likelihood: a JAX function `(params, *args)` of one point, which returns a scalar.
            It may return -inf where the likelihood is zero.
        prior: one distribution or any pytree of them. `params` has the same structure.
        args: data for the likelihood. Arrays and numbers are traced, so new data of the same
            shape compile nothing. Other values, and integers that set a shape, are constants.
            Arrays are copied: use `with_args` for new values.
        derived: a JAX function `(params, *args)` that returns a dict of further quantities
            for the posterior samples.
        nan_is_zero: take a NaN log likelihood as zero likelihood and count it, rather than stop.
    """

    _children: ClassVar[tuple[str, ...]] = ("_prior", "_arguments", "_report")
    _static: ClassVar[tuple[str, ...]] = (
        "_log_likelihood",
        "_derived",
        "nan_is_zero",
        "differentiable",
    )

    on_host = False
    # A trace that stands for `reported`, once a model with a NumPy likelihood is staged.
    _report: Any = None

    def __init__(
        self,
        log_likelihood: Callable[..., Any],
        prior: Any,
        args: Any = (),
        *,
        derived: Callable[..., Mapping[str, Any]] | None = None,
        nan_is_zero: bool = False,
    ) -> None:
        check_functions(log_likelihood, derived)
        self._log_likelihood, self._derived = Fixed(log_likelihood), Fixed(derived)
        self._prior: Any = Product(prior)
        self.nan_is_zero, self.differentiable = bool(nan_is_zero), False

        def check(arguments: Arguments) -> None:
            self._arguments = arguments
            check_traceable(self)

        first_that_traces(args, check, (Tracing.NUMBERS, Tracing.ALL_BUT_INTEGERS))
        self.differentiable = can_differentiate(self)

    @staticmethod
    def from_numpy(
        log_likelihood: Callable[..., Any],
        prior: Any,
        args: Any = (),
        vectorized: bool = False,
        pool: Any = None,
        *,
        derived: Callable[..., Mapping[str, Any]] | None = None,
        nan_is_zero: bool = False,
    ) -> "Model":
        """A model whose likelihood is any Python code: NumPy, a legacy code, an outside solver.

        It is called only at points that the run uses, with float64 NumPy values. An exception
        reaches you as it was raised, with the point in a note.

        Args:
            log_likelihood: a function `(params, *args)` that returns a scalar.
            prior: as for `Model`. It runs in JAX.
            args: any values, which reach the function unrounded.
            vectorized: give the function many points at once, along a leading axis of every
                parameter. It returns a value for each.
            pool: anything with a `map` method, to share out the points. Start processes with
                "spawn" or "forkserver", since a fork of a process that runs JAX can hang.
            derived: as for `Model`: a JAX function `(params, *args)`.
            nan_is_zero: as for `Model`.
        """
        from semis_jax.modelling.host_model import HostModel

        return HostModel(log_likelihood, prior, args, vectorized, pool, derived, nan_is_zero)

    @staticmethod
    def from_numpyro(fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> "Model":
        """The NumPyro model `fn(*args, **kwargs)`, as it is written.

        Its latent sites are the prior, and its observed sites and factors the likelihood. The
        samples are a dict of the latent and deterministic sites. A discrete latent site or an
        improper prior is refused by name. The model's `args` are the positional arguments and
        then the keywords' values, in the order given.
        """
        from semis_jax.modelling.numpyro_model import NumpyroModel

        return NumpyroModel(fn, args, kwargs)

    @property
    def dimension(self) -> int:
        """The number of standard normals that the prior takes."""
        return self._prior.dimension

    @property
    def args(self) -> tuple[Any, ...]:
        """The data that the likelihood is given."""
        return self._arguments.given()

    @property
    def periods(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """The bounds of each periodic parameter, by name."""
        return {
            name: (np.broadcast_to(part.low, part.shape), np.broadcast_to(part.high, part.shape))
            for name, part in zip(self._prior.names, self._prior.parts, strict=True)
            if isinstance(part, Periodic)
        }

    def with_args(self, args: Any) -> Self:
        """The same model with other data."""
        model = copy.copy(self)
        model._arguments = Arguments(args, self._arguments.tracing)
        return model

    def parameters(self, position: Array) -> Any:
        """The parameters at a position, which is a vector of `dimension` standard normals."""
        return self._prior.transform(working(position))

    def log_likelihood_at(self, position: Array) -> Array:
        """The log likelihood at a position."""
        value = self._log_likelihood.value(self.parameters(position), *self._arguments.traced())
        return with_correction(as_scalar(value), self._prior.log_correction(working(position)))

    def reported(self, position: Array) -> Any:
        """The parameters and derived quantities at a position, as a result's `samples` has them."""
        if self._report is not None:
            return self._report(self._prior.leaves, self._arguments, working(position))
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
        """Whether the position is within the range in which the prior's map can be trusted."""
        ranges = self._accurate_ranges()
        if np.isinf(ranges).all():
            return jnp.asarray(True)
        return jnp.all(jnp.abs(position) <= working(ranges))

    def _accurate_ranges(self) -> np.ndarray:
        return self._prior.accurate_ranges()

    def describe_point(self, position: Array) -> str:
        """The parameters at a position, by name, as text."""
        return describe(self.parameters(position))

    def raise_pending(self) -> None:
        """Raise the exception that a NumPy likelihood raised inside a compiled program, if any."""

    def clear_pending(self) -> None:
        """Forget such an exception."""

    def __repr__(self) -> str:
        return f"Model({self._log_likelihood!r}, dimension={self.dimension})"
