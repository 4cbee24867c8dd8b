"""An autoregressive map for curved and funnel-shaped posteriors, fitted by regression.

Each coordinate has a mean that is quadratic in the earlier ones, and a log scale that is linear
in them. One Cholesky factor of the features solves all the regressions at once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from semis_jax.maths.geometry import factorise, scatter

# A coefficient is kept if it is this many standard errors from zero.
SIGNIFICANT = 3.2
# Squares turn linear beyond this many deviations, and log scales stop, so that tails can't explode.
REACH = 5.0


class Bend(NamedTuple):
    """Coordinates are in the fitted order. Column j of a matrix predicts coordinate j."""

    order: Array
    widths: Array
    linear: Array
    quadratic: Array
    offsets: Array
    stretch: Array
    log_scales: Array


def no_bend(dimension: int) -> Bend:
    vector, matrix = jnp.zeros(dimension), jnp.zeros((dimension, dimension))
    order = jnp.arange(dimension, dtype=jnp.int32)
    return Bend(order, vector + 1, matrix, matrix, vector, matrix, vector)


def straighten(bend: Bend, centred: Array) -> tuple[Array, Array]:
    """Residuals, and the log Jacobian of the map to them."""
    scaled = centred[:, bend.order] / bend.widths
    residuals = scaled - scaled @ bend.linear - _square(scaled) @ bend.quadratic - bend.offsets
    log_scales = _limit(scaled @ bend.stretch) + bend.log_scales
    return residuals * jnp.exp(-log_scales), -log_scales.sum(axis=1) - jnp.log(bend.widths).sum()


def restore(bend: Bend, residuals: Array) -> Array:
    """The inverse of `straighten`, a coordinate at a time."""

    def solve(index: Array, known: tuple[Array, Array]) -> tuple[Array, Array]:
        scaled, squares = known
        mean = bend.linear[:, index] @ scaled + bend.quadratic[:, index] @ squares
        scale = jnp.exp(_limit(bend.stretch[:, index] @ scaled) + bend.log_scales[index])
        row = scaled[index] * scale + mean + bend.offsets[index]
        return scaled.at[index].set(row), squares.at[index].set(_square(row))

    start = (residuals.T, jnp.zeros_like(residuals.T))
    scaled = jax.lax.fori_loop(0, residuals.shape[1], solve, start)[0]
    return jnp.zeros_like(residuals).at[:, bend.order].set(scaled.T * bend.widths)


def fit_bend(centred: Array, weights: Array) -> Bend:
    """Fit to points whose weights sum to one. NaN where they are too few."""
    dimension = centred.shape[1]
    widths = jnp.sqrt(weights @ centred**2)
    # A coordinate that is curved or scaled by others has heavier tails, so it comes later.
    order = jnp.argsort(-(weights @ jnp.abs(centred)) / widths).astype(jnp.int32)
    scaled = (centred / widths)[:, order]
    features = jnp.stack([scaled, _square(scaled)], axis=-1).reshape(len(scaled), -1)
    means = weights @ features
    whiten, colour = factorise(scatter(features - means, weights, 1e-7))
    basis = (features - means) @ whiten
    earlier = jnp.arange(2 * dimension)[:, None] < 2 * jnp.arange(dimension)

    loadings = jnp.where(earlier, colour[:, ::2], 0.0)
    residuals = scaled - means[::2] - basis @ loadings
    variances = ((basis * weights[:, None]) ** 2).T @ residuals**2
    loadings = jnp.where(loadings**2 > SIGNIFICANT**2 * variances, loadings, 0.0)
    slopes = whiten @ loadings
    offsets = means[::2] - means @ slopes
    stretch, log_scales = _fit_scales(scaled, scaled - features @ slopes - offsets, weights)
    return Bend(order, widths[order], slopes[::2], slopes[1::2], offsets, stretch, log_scales)


def _fit_scales(scaled: Array, residuals: Array, weights: Array) -> tuple[Array, Array]:
    """Regress the log size of each residual on the earlier coordinates."""
    whiten = factorise(scatter(scaled, weights, 1e-6))[0]
    # The floor blunts the long lower tail of a log, which is only noise.
    sizes = jnp.log(jnp.abs(residuals) + 0.01 * (weights @ jnp.abs(residuals)))
    sizes = sizes - weights @ sizes
    loadings = jnp.triu(whiten.T @ ((scaled * weights[:, None]).T @ sizes), 1)
    variances = (weights @ sizes**2) * jnp.sum(weights**2)
    stretch = whiten @ jnp.where(loadings**2 > SIGNIFICANT**2 * variances, loadings, 0.0)
    return stretch, jnp.log(weights @ (residuals * jnp.exp(-_limit(scaled @ stretch))) ** 2) / 2


def _square(scaled: Array) -> Array:
    near = jnp.minimum(jnp.abs(scaled), REACH)
    return near * (2 * jnp.abs(scaled) - near)


def _limit(log_scales: Array) -> Array:
    return jnp.clip(log_scales, -2 * REACH, REACH)
