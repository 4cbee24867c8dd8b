"""Adapt a warp and its proposal to their own draws, as population Monte Carlo does.

The draws reach further along the scales than the posterior does. Their scores fit the effects
there, and their weights then show how the scales are distributed, so each turn extends the last.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from semis_jax.maths.estimators.weights import normalise
from semis_jax.maths.frame import frame_of, scatter
from semis_jax.maths.point import Point, log_prior, score
from semis_jax.maths.proposals.student import Student
from semis_jax.maths.runtime.arrays import Array, squared_norms
from semis_jax.maths.warps import fitting
from semis_jax.maths.warps.basis import Basis, basis_for
from semis_jax.maths.warps.fitting import Points
from semis_jax.maths.warps.scales import Product, fit_normals
from semis_jax.maths.warps.warp import Effects, Warp

# A scale needs only this prominence, as the geometric mean of two sets of points'.
JOINT_PROMINENCE = 2.0
# The scales' weights are tempered until this many points are effective, which a mixture needs.
LEAST_EFFECTIVE = 64
# Each try raises them to this power.
TEMPERING = 0.8
# At this noise, half of the weights' departure from a smooth function is put down to it.
EVEN_NOISE = 0.5
# A robust regression settles in this many turns.
REWEIGHINGS = 6
# A residual of over this many median sizes is no noise, and isn't smoothed away.
OUTLYING = 4.5
# The fit has given way where a draw's loss is this many times 1 more than the noise.
FRINGE = 10.0
# The edge of what is known is this many draws deep, on each side of each scale.
OUTERMOST = 12
# A plateau beyond an edge is taken to hold at most this many times what the edge does.
LONGEST_PLATEAU = 15.0
# Where the fit has given way, the weights are taken to show this part of the mass.
SHOWN = 0.2


class Hierarchy(NamedTuple):
    prominences: Array  # of every coordinate, as a scale
    places: Array  # a row for each scale, with a one at its coordinate
    basis: Basis
    effects: Effects  # of the other coordinates alone
    scales: Array  # weighted points of their posterior
    weights: Array

    def given(self, points: Point) -> Points:
        features, is_effect = self.basis.at(points.position @ self.places.T), ~self.places.any(0)
        return Points(features, points.position[:, is_effect], score(1.0, points)[:, is_effect])


class Proposal(NamedTuple):
    warp: Warp
    density: Product  # in its white coordinates

    def log_ratios(self, points: Point) -> Array:
        white, log_jacobians = self.warp.white(points.position)
        log_densities = self.density.log_density_white(white) + log_jacobians
        return points.log_likelihood + log_prior(points.position) - log_densities


class Review(NamedTuple):
    """What some draws showed of the proposal that they came from."""

    noise: Array  # about the variance of ln w at the same scales
    effective: Array  # their share that is, but for that noise
    unreached: Array  # the share of Z that may lie beyond them


def first_fit(points: Point, units: Array, axes: Array) -> Hierarchy | None:
    """None if no coordinate is a scale. `units` and `axes` are a linear preconditioner's."""
    found = fitting.prominences(points.position, score(1.0, points), units, axes)
    scales = fitting.foremost(found)
    return _linear_fit(scales, found, points, units, axes) if len(scales) else None


def proposal(fit: Hierarchy, tail: Student, is_exploring: bool) -> Proposal:
    """One that explores leans outward, so that even a light neck gets draws."""
    centre, is_effect = fit.weights @ fit.scales, ~fit.places.any(axis=0)
    frame = frame_of(centre, scatter(fit.scales - centre, fit.weights))
    white = frame.white(fit.scales)
    weights = fit.weights * (1 + is_exploring * squared_norms(white) / len(centre))
    mixture = fit_normals(white, weights / weights.sum()).with_copies(is_exploring)

    def widened(rows: Array) -> Array:
        wide = np.zeros((len(rows), len(is_effect)))
        wide[:, is_effect] = rows
        return wide

    effects = Effects._make((*map(widened, fit.effects[:3]), fit.effects.narrowing))
    return Proposal(Warp(fit.places, frame, fit.basis, effects), Product(fit.places, mixture, tail))


def reviewed(fit: Hierarchy, source: Proposal, drawn: Point) -> tuple[Hierarchy, Review]:
    """With the draws' scales and their weights."""
    own, losses = drawn.position @ fit.places.T, fitting.losses(fit.effects, fit.given(drawn))
    noise, logs = np.median(losses) / 2, source.log_ratios(drawn)
    of_scales = source.density.scales.log_density(source.warp.scales.white(own))
    logs = logs - noise / (noise + EVEN_NOISE) * _residuals(own, logs + of_scales)
    weights, is_fitted = np.exp(normalise(logs)), ~(losses > FRINGE * (1 + noise))
    sides = np.concatenate([own[is_fitted].T, -own[is_fitted].T])
    unreached = sum(_beyond(side, weights[is_fitted]) for side in sides)
    unreached += weights @ ~is_fitted / SHOWN
    review = Review(noise, 1 / (weights @ weights) / len(own), unreached)
    while weights @ weights * min(LEAST_EFFECTIVE, len(own) / 2) > 1:
        weights = np.exp(normalise(logs := TEMPERING * logs))
    return fit._replace(scales=own, weights=weights), review


def reselected(old: Hierarchy, drawn: Point, units: Array, axes: Array) -> Hierarchy:
    """Chains and `reviewed` draws each show some false scales, but seldom the same ones."""
    now = fitting.prominences(drawn.position, score(1.0, drawn), units, axes)
    scales = fitting.foremost(found := np.sqrt(old.prominences * now), JOINT_PROMINENCE)
    if set(scales) in (set(), set(old.places.argmax(axis=1))):
        return old
    return _linear_fit(scales, found, drawn, units, axes)._replace(weights=old.weights)


def refitted(old: Hierarchy, drawn: Point) -> Hierarchy:
    """To the draws that it has `reviewed`."""
    new = old._replace(basis=basis_for(old.scales))
    given = new.given(drawn)
    start = fitting.rebased(old.effects, old.basis.at(old.scales), given.features)
    return new._replace(effects=fitting.fit(start, given))


def _linear_fit(scales: Array, found: Array, points: Point, units: Array, axes: Array) -> Hierarchy:
    identity, own = np.eye(len(units)), points.position[:, scales]
    equal, is_effect = np.full(len(own), 1 / len(own)), ~identity[scales].any(axis=0)
    fit = Hierarchy(
        found, identity[scales], basis_for(own, room=0), Effects(0, 0, 0, 0), own, equal
    )
    given, axes = fit.given(points), identity[is_effect] if len(axes) == len(units) else axes
    start = fitting.first_guess(given, units[is_effect], axes[:, is_effect])
    return fit._replace(effects=fitting.fit(start, given))


def _beyond(values: Array, weights: Array) -> Array:
    """The share of Z below these values of a scale, if its likelihood stays as at the lowest."""
    lowest = np.argsort(values)[:OUTERMOST]
    outside, inside = log_ndtr(values[lowest[[0, -1]]])
    return weights[lowest].sum() * np.fmin(1 / np.expm1(inside - outside), LONGEST_PLATEAU)


def _residuals(scales: Array, logs: Array) -> Array:
    """From a smooth function of the scales, by a regression with Cauchy's weights."""
    offsets, (rows, columns) = scales - scales.mean(axis=0), np.triu_indices(scales.shape[1])
    products = offsets[:, rows] * offsets[:, columns]
    features = np.column_stack([basis_for(scales).at(scales), products])
    residuals = logs = logs - np.median(logs)
    for _ in range(REWEIGHINGS):
        limit = OUTLYING * np.median(abs(residuals))
        solve = fitting.regression(features, 1 / (limit**2 + 2 * residuals**2))
        residuals = logs - features @ (solve @ logs)
    return residuals.clip(-limit, limit)
