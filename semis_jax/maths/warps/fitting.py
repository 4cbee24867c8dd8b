"""Fit the effects of a warp by the Fisher divergence, the mean squared error of the scores.

That has no noise where they are normal given the scales, wherever the points lie. So few points fit
many effects, and they may lie further out than the posterior's.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from semis_jax.maths.frame import scatter
from semis_jax.maths.runtime.arrays import Array, or_else, squared_norms
from semis_jax.maths.runtime.linear import eigen, factorise
from semis_jax.maths.warps.basis import basis_for
from semis_jax.maths.warps.warp import Effects, logs, stretched

# Enough for the spreads of several groupings, their correlations and a noise.
MOST_SCALES = 12
# A scale predicts this many times what the best of the others does. A false one spoils the tails.
PROMINENCE = 2.5
# Sweeps end once one takes less than this off the mean of ln(1 + loss).
LEAST_GAIN = 0.005
# Or after this many: the next turn's points are worth more than further sweeps over these.
MOST_SWEEPS = 6
# Where there are fewer axes than effects, each sweep tries this many new ones.
NEW_AXES = 16
# A point counts less where its loss is over this many times 1 more than the median.
OUTLYING_LOSS = 3.0
# It damps the steps along collinear features, which only a few outer points tell apart.
RIDGE = 1e-3


class Points(NamedTuple):
    features: Array
    values: Array
    scores: Array


class _Seen(NamedTuple):
    """The points through a fit's centring, along its axes and outside them."""

    offsets: Array
    pulls: Array
    other_offsets: Array
    other_pulls: Array
    roots: Array  # of the axes' precisions

    @property
    def losses(self) -> Array:
        along = squared_norms(self.offsets * self.roots + self.pulls / self.roots)
        return along + squared_norms(self.other_offsets + self.other_pulls)


def first_guess(points: Points, units: Array, axes: Array) -> Effects:
    """A linear one. The effects are about 1 wide in these units, but along these axes."""
    count, equal = points.features.shape[1], _equal(points.values)
    centring, narrowing = np.zeros((count, len(units))), np.zeros((count, len(axes)))
    centring[0] = -np.log(units)
    means = regression(points.features, equal) @ (points.values / units)
    effects = Effects(centring, means, np.linalg.qr(axes.T)[0].T, narrowing)
    return _with_axes(effects, _seen(effects, points), equal)


def rebased(old: Effects, before: Array, after: Array) -> Effects:
    """For other features. Both kinds are given at the same points."""
    change = np.linalg.lstsq(after, before, rcond=1e-6)[0]
    return Effects(change @ old.centring, change @ old.means, old.axes, change @ old.narrowing)


def fit(best: Effects, points: Points) -> Effects:
    """By sweeps over the parts. The centring's step is halved after a sweep that loses."""
    best, seen = _swept(best, points, _weights(_seen(best, points)))
    length, root = 1.0, _curvature(best)
    for _ in range(MOST_SWEEPS):
        weights = _weights(seen)
        new = _swept(_centred(best, points.features, seen, root, length), points, weights)
        gain = np.log((1 + seen.losses) / (1 + new[1].losses)).mean()
        (best, seen), length = (new, length) if gain > 0 else ((best, seen), length / 2)
        if abs(gain) < LEAST_GAIN:
            break
    return best


def losses(effects: Effects, points: Points) -> Array:
    return _seen(effects, points).losses


def prominences(positions: Array, scores: Array, units: Array, axes: Array) -> Array:
    """How well each coordinate predicts how the points want a normal stretched.

    They are chosen one by one, and each one's gain is given over that of the last, which is chance.
    """
    points = Points(np.ones((len(positions), 1)), positions, scores - scores.mean(axis=0))
    normal = first_guess(points, units, axes)
    seen, root = _seen(normal, points), _curvature(normal)
    slopes = _centring_slopes(normal, seen)
    of_centring = linalg.solve_triangular(root, slopes.T, lower=True, check_finite=False).T
    of_narrowing = (seen.offsets * seen.roots) ** 2 - (seen.pulls / seen.roots) ** 2
    wanted = np.column_stack([of_centring, of_narrowing / math.sqrt(2)])
    sizes = squared_norms(wanted)
    wanted /= np.sqrt(np.maximum(sizes, np.median(sizes)))[:, None]
    offsets = positions - positions.mean(axis=0)
    products, known = offsets.T @ wanted, points.features[:, :0]
    chosen: dict[int, float] = {}
    for _ in range(min(MOST_SCALES, len(units) // 2) + 1):
        shares = offsets.T @ known
        left = squared_norms(offsets.T) - squared_norms(shares)
        gains = or_else(squared_norms(products - shares @ (known.T @ wanted)) / left, 0.0)
        gains[list(chosen)] = -math.inf
        chosen[int(np.argmax(gains))] = gains.max()
        # Their curves are taken out too, or an effect that follows one would pass for a scale.
        own = offsets[:, list(chosen)]
        known = np.linalg.qr(basis_for(own).at(own))[0]
    found, gains = np.ones(len(units)), np.array(list(chosen.values()))
    # One that was chosen before a better one is as much needed as that.
    found[list(chosen)] = or_else(np.maximum.accumulate(gains[::-1])[::-1] / gains[-1], 1.0)
    return found


def foremost(found: Array, least: float = PROMINENCE) -> Array:
    """The scales, in their order."""
    return np.argsort(-found, kind="stable")[: min(np.sum(found > least), MOST_SCALES)]


def regression(features: Array, weights: Array) -> Array:
    """The matrix that takes values to their least-squares coefficients."""
    whiten = factorise(scatter(features, weights, RIDGE))[0]
    return whiten @ whiten.T @ (features * weights[:, None]).T


def _equal(rows: Array) -> Array:
    return np.full(len(rows), 1 / len(rows))


def _weights(seen: _Seen) -> Array:
    losses = seen.losses
    weights = 1 / (losses + OUTLYING_LOSS * (1 + np.median(losses)))
    return weights / weights.sum()


def _seen(effects: Effects, points: Points) -> _Seen:
    stretch, axes = np.exp(logs(points.features, effects.centring)), effects.axes
    both = points.values * stretch - points.features @ effects.means, points.scores / stretch
    along = [each @ axes.T for each in both]
    is_dense = len(axes) == stretch.shape[1]
    others = [x[:, :0] if is_dense else x - y @ axes for x, y in zip(both, along, strict=True)]
    return _Seen._make((*along, *others, np.exp(logs(points.features, effects.narrowing))))


def _swept(old: Effects, points: Points, weights: Array) -> tuple[Effects, _Seen]:
    """With new axes, and then Newton's steps of the means and the narrowing."""
    features, new = points.features, _with_axes(old, _seen(old, points), weights)
    offsets, pulls, other_offsets, other_pulls, roots = _seen(new, points)
    means, narrowing, column = new.means, new.narrowing, weights[:, None]
    if other_offsets.size:
        shift = regression(features, weights) @ (other_offsets + other_pulls)
        means, other_offsets = means + shift, other_offsets - features @ shift
    # On each axis the loss is precision × offset² + pull² / precision + 2 × offset × pull.
    for _ in range(2):
        precisions = column * roots**2
        shift = _newton(features, precisions, precisions * offsets + column * pulls)
        means, offsets = means - shift @ new.axes, offsets + features @ shift
        wide, steep = precisions * offsets**2, column * (pulls / roots) ** 2
        narrowing = narrowing + _newton(features, 2 * (wide + steep), wide - steep)
        roots = np.exp(logs(features, narrowing))
    seen = _Seen(offsets, pulls, other_offsets, other_pulls, roots)
    return new._replace(means=means, narrowing=narrowing), seen


def _with_axes(old: Effects, seen: _Seen, weights: Array) -> Effects:
    """Those of the geometric mean of the offsets' covariance and the inverse of the scores'."""
    changes, axes = seen.roots / np.exp(old.narrowing[0]), old.axes
    offsets, pulls = seen.offsets * changes, seen.pulls / changes
    if seen.other_offsets.size:  # a step of subspace iteration, on what the axes leave
        misfits = (seen.other_offsets + seen.other_pulls) * np.sqrt(weights)[:, None]
        added = misfits[:NEW_AXES] @ misfits.T @ misfits
        added = np.linalg.qr(np.concatenate([axes, added]).T)[0].T[len(axes) :]
        offsets = np.column_stack([offsets, seen.other_offsets @ added.T])
        pulls = np.column_stack([pulls, seen.other_pulls @ added.T])
        axes = np.concatenate([axes, added])
    colour = factorise(scatter(offsets, weights))[1]
    curvatures, turned = eigen(scatter(pulls @ colour.T, weights))
    root = (turned * curvatures**-0.25).T @ colour
    variances, turned = eigen(root.T @ root)
    kept = np.argsort(-abs(np.log(variances)))[: len(old.axes)]
    narrowing = old.narrowing @ turned[: len(old.axes), kept] ** 2
    narrowing[0] = -np.log(variances[kept]) / 2
    return old._replace(axes=turned[:, kept].T @ axes, narrowing=narrowing)


def _centred(old: Effects, features: Array, seen: _Seen, root: Array, length: float) -> Effects:
    """A step of the centring, with means that follow it."""
    weights, changes = _weights(seen), seen.roots / np.exp(old.narrowing[0])
    # The loss curves more where the axes' widths have changed unequally.
    stiffness = changes.max(axis=1) / changes.min(axis=1)
    slopes = regression(features, weights * stiffness) / stiffness @ _centring_slopes(old, seen)
    step = -length / 2 * linalg.cho_solve((root, True), slopes.T, check_finite=False).T
    gains = np.expm1(logs(features, old.centring + step) - logs(features, old.centring))
    means = old.means + regression(features, weights) @ (features @ old.means * gains)
    return old._replace(centring=old.centring + step, means=means)


def _centring_slopes(effects: Effects, seen: _Seen) -> Array:
    """Half the loss's, for each point."""

    def product(along: Array, others: Array, factors: Array) -> Array:
        others = others if others.size else 0.0
        return (others + along @ effects.axes) * (others + along * factors @ effects.axes)

    of_offsets = product(seen.offsets, seen.other_offsets, seen.roots**2)
    return of_offsets - product(seen.pulls, seen.other_pulls, seen.roots**-2)


def _curvature(effects: Effects) -> Array:
    """The Cholesky factor of the loss's, in the centring, at the usual scales."""
    identity = np.eye(effects.axes.shape[1])
    first, second = (stretched(identity, effects.axes, n * effects.narrowing[0]) for n in (2, -2))
    return factorise(first * second + identity)[1].T


def _newton(features: Array, curvatures: Array, slopes: Array) -> Array:
    """A step of each column's coefficients, from the loss's derivatives at each point."""
    count = features.shape[1]
    rows, columns = np.triu_indices(count)
    hessians = np.empty((curvatures.shape[1], count, count))
    hessians[:, rows, columns] = curvatures.T @ (features[:, rows] * features[:, columns])
    hessians[:, columns, rows] = hessians[:, rows, columns]
    hessians *= 1 + RIDGE * np.eye(count)
    whiten = factorise(hessians)[0]
    return -(whiten @ (whiten.mT @ (slopes.T @ features)[..., None]))[..., 0].T
