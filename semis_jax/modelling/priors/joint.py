"""Priors whose elements depend on each other."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from semis_jax.modelling.base import Fixed, Prior, as_parameter, is_concrete, working
from semis_jax.modelling.priors.independent import between


def cholesky_factor(owner: str, name: str, matrix: Any, size: int) -> Any:
    """The lower factor of a matrix that must be symmetric and positive definite."""
    if matrix.shape != (size, size):
        raise ValueError(f"{owner}: {name} must have shape {(size, size)}, not {matrix.shape}.")
    if not is_concrete(matrix):
        return jnp.linalg.cholesky(matrix)
    scale = np.sqrt(np.abs(np.diag(matrix)))
    if np.any(np.abs(matrix - matrix.T) > 1e-5 * np.outer(scale, scale)):
        raise ValueError(f"{owner}: {name} must be symmetric.")
    try:
        return np.linalg.cholesky((matrix + matrix.T) / 2)
    except np.linalg.LinAlgError:
        raise ValueError(
            f"{owner}: {name} must be positive definite, but its smallest eigenvalue is "
            f"{np.linalg.eigvalsh(matrix)[0]:.3g}."
        ) from None


class MultivariateNormal(Prior):
    """A normal vector whose elements are correlated.

    Args:
        mean: A vector, or one number for every element.
        cov: The covariance matrix.

    Raises:
        ValueError: `cov` isn't symmetric and positive definite, or `mean` doesn't match it.

    Examples:
        >>> model = sj.Model(jnp.sum, sj.MultivariateNormal(1.0, [[1.0, 0.9], [0.9, 1.0]]))
        >>> print(model.parameters(jnp.zeros(2)).round(3))  # the median
        [1. 1.]
    """

    _children = ("mean", "factor")
    _static = ("shape",)

    def __init__(self, mean: ArrayLike, cov: ArrayLike) -> None:
        owner = "MultivariateNormal"
        self.mean = as_parameter(owner, "mean", mean)
        matrix = as_parameter(owner, "cov", cov)
        if self.mean.ndim > 1 or matrix.ndim != 2:
            raise ValueError(
                f"{owner}: mean must be a vector and cov a covariance matrix, but their shapes "
                f"are {self.mean.shape} and {matrix.shape}."
            )
        self.shape = self.mean.shape or matrix.shape[:1]
        self.factor = cholesky_factor(owner, "the covariance cov", matrix, self.dimension)

    def transform(self, normals: Array) -> Array:
        return working(self.mean) + jnp.matmul(working(self.factor), normals, precision="highest")

    def accurate_range(self) -> float:
        return math.inf


class Transform(Prior):
    """The distribution of `fn(u)`, for a vector `u` of `dim` independent standard normals.

    `fn` is a JAX function, or in `Model.from_numpy` any NumPy code, and may return any pytree.
    This is the Rosenblatt route to a dependent prior: compute each parameter from one normal and
    the parameters before it.

    Args:
        fn: From the normals to the parameters.
        dim: How many normals it takes.

    Raises:
        TypeError: `fn` isn't a function.
        ValueError: `dim` isn't a whole number above 0.

    Examples:
        >>> walk = sj.Transform(jnp.cumsum, 3)
        >>> print(sj.Model(jnp.sum, walk).parameters(jnp.ones(3)))
        [1. 2. 3.]
    """

    _static = ("fn", "shape")
    fn: Fixed

    def __init__(self, fn: Callable[[Array], Any], dim: int) -> None:
        owner = type(self).__name__
        if not callable(fn):
            raise TypeError(f"{owner}: fn must be a function, not {fn!r}.")
        if not isinstance(dim, numbers.Integral) or dim < 1:
            raise ValueError(f"{owner}: dim must be a positive integer, not {dim!r}.")
        self.fn = Fixed(fn)
        self.shape = (int(dim),)

    @property
    def elementwise(self) -> bool:  # type: ignore[override]
        return self.dimension == 1

    def transform(self, normals: Array) -> Any:
        return self.fn.value(normals)


class UnitCube(Transform):
    """The distribution of `fn(c)`, for `c` uniform in the open unit cube of `dim` dimensions.

    This is the `prior_transform` of nested samplers. `fn` is a JAX function, or in
    `Model.from_numpy` any NumPy code, which may edit its argument. It may return any pytree. A
    cube's coordinate can't come closer to 1 than rounding allows, so use `Transform` if
    the posterior lies more than 8 deviations (5 in float32) into an upper tail.

    Args:
        fn: From a point of the cube to the parameters.
        dim: The cube's dimension.

    Raises:
        TypeError: `fn` isn't a function.
        ValueError: `dim` isn't a whole number above 0.

    Examples:
        >>> model = sj.Model(jnp.sum, sj.UnitCube(lambda cube: 10 * cube - 2, 1))
        >>> round(model.parameters(jnp.zeros(1)).item(), 3)  # the median
        3.0
    """

    def transform(self, normals: Array) -> Any:
        cube = between(jnp.zeros_like(normals), jnp.ones_like(normals), normals)
        return self.fn.value(cube)
