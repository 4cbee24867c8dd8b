"""Factorisations in NumPy or JAX. A matrix that has none gives NaN in both, and never raises."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from semis_jax.maths.runtime.arrays import Array, namespace


def factorise(covariance: Array) -> tuple[Array, Array]:
    """The upper-triangular `whiten` and `colour` of a covariance, or of a stack of them."""
    if namespace(covariance) is jnp:
        colour = jnp.linalg.cholesky(covariance, symmetrize_input=False).mT
        identity = jnp.broadcast_to(jnp.eye(colour.shape[-1]), colour.shape)
        return solve_triangular(colour, identity), colour
    try:
        colour = np.linalg.cholesky(covariance).mT
        return np.linalg.inv(colour), colour
    except np.linalg.LinAlgError:
        if covariance.ndim == 2:
            return covariance * np.nan, covariance * np.nan
        whiten, colour = zip(*map(factorise, covariance), strict=True)
        return np.stack(whiten), np.stack(colour)


def eigen(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues, rising, and the axes as columns. What isn't finite counts as zero."""
    xp = namespace(matrix)
    finite = xp.where(xp.isfinite(matrix), matrix, 0)
    values, axes = xp.linalg.eigh((finite + finite.T) / 2)
    return values, axes
