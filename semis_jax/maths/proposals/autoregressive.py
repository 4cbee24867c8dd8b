"""An autoregressive map for curves, funnels and hierarchies, with marginal maps of its residuals.

Each coordinate has a mean that is quadratic in the earlier ones, and a log scale that is linear
in them. One Cholesky factor of the features solves all the regressions at once.
"""

from typing import NamedTuple, Self

import numpy as np

from semis_jax.maths.frame import Frame, scatter
from semis_jax.maths.proposals.contract import Pool
from semis_jax.maths.proposals.marginal import Marginal
from semis_jax.maths.runtime.arrays import Array, namespace, row_sums
from semis_jax.maths.runtime.control import fill_rows
from semis_jax.maths.runtime.linear import factorise

# A coefficient is kept if it is this many standard errors from zero.
SIGNIFICANT = 3.2
# Squares turn linear beyond this many deviations, and log scales stop, so that tails can't explode.
REACH = 5.0
# These keep the regressions solvable where features are collinear, and are too small to bias them.
MEAN_RIDGE, SCALE_RIDGE = 1e-7, 1e-6
# This share of a residual's mean size is added before its log, whose long lower tail is only noise.
LOG_FLOOR = 0.01


class Regression(NamedTuple):
    """Coordinates are in the fitted order. Column j of a matrix predicts coordinate j."""

    centre: Array
    order: Array
    widths: Array
    linear: Array
    quadratic: Array
    offsets: Array
    stretch: Array
    log_scales: Array


class Autoregressive(NamedTuple):
    """It whitens the points itself, and so has no use for the component's frame."""

    regression: Regression
    residuals: Marginal

    @staticmethod
    def least_points(dimension: int) -> float:
        return Marginal.least_points(dimension)

    @classmethod
    def blank(cls, dimension: int) -> Self:
        zeros, matrix = np.zeros(dimension), np.zeros((dimension, dimension))
        order = np.arange(dimension)
        regression = Regression(zeros, order, zeros + 1, matrix, matrix, zeros, matrix, zeros)
        return cls(regression, Marginal.blank(dimension))

    @classmethod
    def fit(cls, frame: Frame, pool: Pool) -> Self:
        regression = _regress(pool.training.positions, pool.training.shares)
        training, held_out = (_residuals(regression, samples.positions)[0] for samples in pool)
        return cls(regression, Marginal.fit_white(training, held_out, pool))

    def log_density(self, frame: Frame, positions: Array) -> Array:
        residuals, log_jacobians = _residuals(self.regression, positions)
        return self.residuals.log_density_white(residuals) + log_jacobians

    def draw(self, frame: Frame, normals: Array) -> Array:
        return _positions(self.regression, self.residuals.draw_white(normals))


def _residuals(fit: Regression, positions: Array) -> tuple[Array, Array]:
    """The standardised residuals, and the log Jacobian of the map to them."""
    xp = namespace(positions)
    scaled = (positions - fit.centre)[:, fit.order] / fit.widths
    residuals = scaled - scaled @ fit.linear - _square(scaled) @ fit.quadratic - fit.offsets
    log_scales = _limit(scaled @ fit.stretch) + fit.log_scales
    return residuals * xp.exp(-log_scales), -row_sums(log_scales) - xp.log(fit.widths).sum()


def _positions(fit: Regression, residuals: Array) -> Array:
    """The inverse of `_residuals`, a coordinate at a time."""
    xp, (count, dimension) = namespace(residuals), residuals.shape
    rows = (residuals * xp.exp(fit.log_scales)).T
    # For each coordinate: its mean's and its log scale's slopes in every value and square.
    slopes = xp.array([[fit.linear, fit.quadratic], [fit.stretch, 0 * fit.stretch]])
    slopes = slopes.transpose(3, 0, 2, 1).reshape(dimension, 2, -1)

    def solve(index: Array, known: Array) -> Array:
        mean, log_scale = slopes[index] @ known.reshape(-1, count)
        row = rows[index] * xp.exp(_limit(log_scale)) + (mean + fit.offsets[index])
        return xp.array([row, _square(row)])

    scaled = fill_rows(solve, xp.zeros((dimension, 2, count), rows.dtype))[:, 0]
    return fit.centre + (scaled.T * fit.widths)[:, xp.argsort(fit.order)]


def _regress(positions: Array, weights: Array) -> Regression:
    """For points whose weights sum to one. NaN where they are too few."""
    xp, dimension, centre = namespace(positions), positions.shape[1], weights @ positions
    centred = positions - centre
    widths = xp.sqrt(weights @ centred**2)
    # A coordinate that is curved or scaled by others has heavier tails, so it comes later.
    order = xp.argsort(-(weights @ xp.abs(centred)) / widths)
    scaled = (centred / widths)[:, order]
    features = xp.stack([scaled, _square(scaled)], axis=-1).reshape(len(scaled), -1)
    means = weights @ features
    whiten, colour = factorise(scatter(features - means, weights, MEAN_RIDGE))
    basis = (features - means) @ whiten
    earlier = np.arange(2 * dimension)[:, None] < 2 * np.arange(dimension)

    loadings = xp.where(earlier, colour[:, ::2], 0.0)
    residuals = scaled - means[::2] - basis @ loadings
    variances = ((basis * weights[:, None]) ** 2).T @ residuals**2
    slopes = whiten @ xp.where(loadings**2 > SIGNIFICANT**2 * variances, loadings, 0.0)
    offsets = means[::2] - means @ slopes
    scales = _regress_scales(scaled, scaled - features @ slopes - offsets, weights)
    return Regression(centre, order, widths[order], slopes[::2], slopes[1::2], offsets, *scales)


def _regress_scales(scaled: Array, residuals: Array, weights: Array) -> tuple[Array, Array]:
    """Regress the log size of each residual on the earlier coordinates."""
    xp = namespace(scaled)
    whiten = factorise(scatter(scaled, weights, SCALE_RIDGE))[0]
    sizes = xp.log(xp.abs(residuals) + LOG_FLOOR * (weights @ xp.abs(residuals)))
    sizes = sizes - weights @ sizes
    loadings = xp.triu(whiten.T @ ((scaled * weights[:, None]).T @ sizes), 1)
    variances = (weights @ sizes**2) * xp.sum(weights**2)
    stretch = whiten @ xp.where(loadings**2 > SIGNIFICANT**2 * variances, loadings, 0.0)
    return stretch, xp.log(weights @ (residuals * xp.exp(-_limit(scaled @ stretch))) ** 2) / 2


def _square(scaled: Array) -> Array:
    size = abs(scaled)
    near = namespace(scaled).minimum(size, REACH)
    return near * (2 * size - near)


def _limit(log_scales: Array) -> Array:
    return log_scales.clip(-2 * REACH, REACH)
