"""Fit a `LowRank` to positions and their scores, by Fisher's divergence.

Scores are linear in the positions on a normal target. So the fit is exact there, however the
points lie, once there are a few for each axis: their number needn't grow with the dimension.
"""

from typing import NamedTuple

import numpy as np

from semis_jax.maths.frame import regularised
from semis_jax.maths.low_rank.form import BLOCK, LowRank, most_rank
from semis_jax.maths.runtime.arrays import Array, epsilon, namespace, precise, squared_norms
from semis_jax.maths.runtime.compilation import offloaded
from semis_jax.maths.runtime.control import repeat, weighty
from semis_jax.maths.runtime.linear import eigen, factorise
from semis_jax.maths.runtime.trees import choose, filled

# Each size of fit seeks this many times the axes of the last. Those past this share crowd a size.
GROWTH, CROWDED = 4, 0.8
# Points for each axis that is sought. One in so many is held out, to give the axes their widths.
POINTS_AN_AXIS, HELD_OUT_EVERY = 2.5, 4
# The scales and the axes are fitted in turn, this many times.
TURNS = 2
# A misfit more than this many times the median length is from a cusp or a wall, and is cut to that.
OUTLYING = 3.0
# A coordinate keeps its scale unless more than this share of it lies outside the axes' span.
LEAST_SPAN = 1e-3
# An axis is dropped if its ln width is within this many standard errors of zero.
SIGNIFICANT = 2.5


class Scored(NamedTuple):
    positions: Array
    scores: Array
    weights: Array  # 0 or 1


def sizes(dimension: int) -> tuple[int, ...]:
    """How many axes a fit may seek."""
    most, found = most_rank(dimension), [BLOCK]
    while 2 * GROWTH * found[-1] <= most:
        found.append(GROWTH * found[-1])
    return (*found, most) if most > BLOCK else (most,)


def next_size(fitted: LowRank, size: Array, worthwhile: Array) -> Array:
    """Which of the `sizes` the next fit should have, after one of this size.

    A size is enough if the axes that crowd it take less than `worthwhile` off the variance of ln w.
    """
    xp, known = namespace(fitted.rank), np.array(sizes(len(fitted.centre))[:-1])
    is_beyond = np.arange(len(fitted.widths)) >= CROWDED * known[:, None]
    gains = xp.sum(is_beyond * 2 * xp.log(fitted.widths) ** 2, axis=1)
    return xp.clip(xp.sum(gains > worthwhile), size - 1, size + 1)


def fit(old: LowRank, points: Scored, negligible: Array, sought: int) -> LowRank:
    """With up to `sought` axes; or the old one, if the points allow no fit.

    The least axes are dropped, as long as that adds `negligible` to the variance of ln w.
    """
    return _fit(old, points, negligible, old.axes[:sought])


@offloaded("the reference")
def _fit(old: LowRank, points: Scored, negligible: Array, axes: Array) -> LowRank:
    xp, is_held = namespace(points.weights), np.arange(len(points.weights)) % HELD_OUT_EVERY == 0
    old, axes = precise(old)._replace(rank=old.rank), precise(axes)
    points, is_held = weighty(points.weights, (points, is_held))
    positions, scores, weights = precise(points)
    weights = weights * _trust(old, positions, scores, weights)
    weights = weights / weights.sum()
    centre, drift, roots = weights @ positions, weights @ scores, xp.sqrt(weights)[:, None]
    training, held = (
        _part(roots, positions, centre, scores, drift, part) for part in (~is_held, is_held)
    )
    is_full = len(axes) == len(centre)
    axes = axes[: GROWTH * BLOCK] if is_full else axes
    # Rows that are still zero start from the points' own misfits.
    starts = training[0][: len(axes)] / old.scales + training[1][: len(axes)] * old.scales
    axes = xp.where(axes.any(axis=1, keepdims=True), axes, starts)
    scales, axes = repeat(TURNS, lambda _, pair: _turn(*training, *pair), (old.scales, axes))
    training, held = ((part[0] / scales, part[1] * scales) for part in (training, held))
    if is_full:
        axes = _principal(*training)
    else:
        axes = _leading(training[0] + training[1], axes)
        axes = _principal(training[0] @ axes.T, training[1] @ axes.T) @ axes
    log_widths = _log_widths(*held, axes, weights * is_held)
    order = xp.argsort(-(log_widths**2))
    rank = xp.sum(2 * xp.cumsum(log_widths[order][::-1] ** 2) > negligible)
    is_kept = np.arange(len(axes)) < rank
    axes, log_widths = filled(
        (axes[order] * is_kept[:, None], log_widths[order] * is_kept), len(old.axes)
    )
    fitted = LowRank(centre, scales, axes, xp.exp(log_widths), rank)
    fitted = fitted._replace(centre=fitted.colour(fitted.pull(drift)))
    return choose(xp.isfinite(fitted.centre.sum() + fitted.log_volume), fitted, old)


def _part(
    roots: Array, positions: Array, centre: Array, scores: Array, drift: Array, is_in: Array
) -> tuple[Array, Array]:
    """These rows, centred and weighted. Traced, the others are zero."""
    roots, positions, scores = weighty(is_in, (roots * is_in[:, None], positions, scores))
    return roots * (positions - centre), roots * (scores - drift)


def _trust(old: LowRank, positions: Array, scores: Array, weights: Array) -> Array:
    xp = namespace(positions)
    lengths = squared_norms(old.pull(scores) + old.white(positions)) + epsilon()
    usual = xp.sort(xp.where(weights > 0, lengths, np.inf))[xp.sum(weights > 0) // 2]
    return xp.minimum(OUTLYING**2 * usual / lengths, 1.0)


def _turn(positions: Array, scores: Array, scales: Array, axes: Array) -> tuple[Array, Array]:
    """The axes where these scales fit worst, and the scales of what those axes leave."""
    xp, scaled = namespace(positions), positions / scales
    misfits = scaled + scores * scales
    factors = xp.linalg.qr(misfits @ axes.T)[0]
    floor = LEAST_SPAN * xp.sum(scaled**2, axis=0)
    axes = factors.T @ misfits  # a step of subspace iteration
    scaled, misfits = scaled - factors @ (factors.T @ scaled), misfits - factors @ axes
    spreads = (xp.einsum("ij,ij->j", each, each) + floor for each in (scaled, misfits - scaled))
    return scales * xp.divide(*spreads) ** 0.25, axes


def _leading(misfits: Array, axes: Array) -> Array:
    """One step of subspace iteration towards their principal axes."""
    xp = namespace(misfits)
    return xp.linalg.qr(misfits.T @ xp.linalg.qr(misfits @ axes.T)[0])[0].T


def _principal(positions: Array, scores: Array) -> Array:
    """As rows, the axes of the geometric mean of the two covariances that these imply."""
    xp = namespace(positions)
    colour = factorise(regularised(positions.T @ positions))[1]
    values, axes = eigen(colour @ (scores.T @ scores) @ colour.T)
    root = (axes * xp.maximum(values, epsilon() ** 2 * values[-1]) ** -0.25).T @ colour
    return eigen(root.T @ root)[1].T


def _log_widths(positions: Array, scores: Array, axes: Array, weights: Array) -> Array:
    xp, along = namespace(positions), (positions @ axes.T, scores @ axes.T)
    share, count = weights.sum(), weights.sum() ** 2 / xp.sum(weights**2)
    spread, steepness = (squared_norms(each.T) for each in along)
    logs = xp.log(spread / steepness) / 4
    unexplained = 1 - xp.sum(along[0] * along[1], axis=0) ** 2 / (spread * steepness)
    # Scores make separate modes and curves too narrow to draw from. There the positions count more.
    logs = logs + unexplained * xp.maximum(xp.log(spread / share) / 2 - logs, 0.0)
    noise = SIGNIFICANT**2 * unexplained / (4 * count)
    return xp.where(logs**2 > noise, logs, 0.0)
