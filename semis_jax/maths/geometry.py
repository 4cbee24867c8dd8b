"""The preconditioner of the local moves, fitted to positions and, where known, their scores."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular


class Geometry(NamedTuple):
    """A frame for row vectors: white = (x - centre) @ whiten, and x = centre + white @ colour."""

    centre: Array
    whiten: Array
    colour: Array


def unit_geometry(dimension: int) -> Geometry:
    return Geometry(jnp.zeros(dimension), jnp.eye(dimension), jnp.eye(dimension))


def scatter(centred: Array, weights: Array, shrinkage: Array | float = 0.0) -> Array:
    """The weighted sum of outer products, with its diagonal raised by a share of itself."""
    matrix = (centred * weights[:, None]).T @ centred
    rounding = 8 * jnp.finfo(matrix.dtype).eps
    return matrix * (1 + (shrinkage + rounding) * jnp.eye(len(matrix)))


def factorise(covariance: Array) -> tuple[Array, Array]:
    """The triangular `whiten` and `colour` of a covariance; NaN if it isn't one."""
    lower = jnp.linalg.cholesky(covariance, symmetrize_input=False)
    return solve_triangular(lower, jnp.eye(len(lower)), lower=True).T, lower.T


def curvatures(scores: Array, weights: Array, shrinkage: Array | float) -> tuple[Array, Array]:
    """The eigenvalues and axes of the scores' covariance. Outlying scores are shortened."""
    centred = scores - weights @ scores
    log_lengths = 0.5 * jnp.log(jnp.sum(centred**2, axis=1) + 1e-30)
    excess = jnp.maximum(log_lengths - weights @ log_lengths - 2.0, 0.0)
    matrix = scatter(centred * jnp.exp(-excess)[:, None], weights, shrinkage)
    return jnp.linalg.eigh(jnp.nan_to_num(matrix), symmetrize_input=False)


def refit_geometry(
    old: Geometry, positions: Array, scores: Array, weights: Array, use_scores: Array
) -> Geometry:
    """Fit in the old frame, which keeps float32 well conditioned and makes up for few samples.

    In the frame that whitens the positions, a normal target with score variance λ along an axis
    has variance λ^-1/2 there, however few the samples. A λ too large to be noise means separate
    modes, whose own variance is 1/λ. One too small means a hard edge, which no score shows.
    """
    crowding = positions.shape[1] * jnp.sum(weights**2)
    shrinkage = crowding * jnp.where(use_scores, 0.03, 1.0)
    centre = weights @ positions
    whiten, colour = factorise(scatter((positions - centre) @ old.whiten, weights, shrinkage))
    whiten, colour = old.whiten @ whiten, colour @ old.colour

    values, axes = curvatures(scores @ colour.T, weights, shrinkage)
    noise = jnp.sqrt(2 * crowding)
    values = jnp.maximum(values, jnp.maximum(1 - noise, 0.2) ** 4)
    variances = jnp.minimum(values**-0.5, 1.5 * (1 + noise) ** 2 / values)
    widths = jnp.where(use_scores, jnp.sqrt(variances), (1 + shrinkage) ** -0.5)
    whiten, colour = whiten @ (axes / widths) @ axes.T, (axes * widths) @ axes.T @ colour
    fitted = jnp.isfinite(whiten.sum() + colour.sum()) & (jnp.sum(weights**2) < 0.3)
    return Geometry(
        jnp.where(fitted, centre, old.centre),
        jnp.where(fitted, whiten, old.whiten),
        jnp.where(fitted, colour, old.colour),
    )
