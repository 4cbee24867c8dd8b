"""The proposal in a warp's white space: normals mixed for the scales, a Student-t for the rest."""

from typing import NamedTuple

import numpy as np

from semis_jax.maths.frame import Frame, frame_of
from semis_jax.maths.point import log_prior
from semis_jax.maths.proposals.student import Student
from semis_jax.maths.runtime.arrays import Array, logsumexp, namespace, squared_norms
from semis_jax.maths.runtime.trees import join
from semis_jax.maths.variates import to_uniform

# Enough for a bulk, its skew, and a neck or two.
COMPONENTS = 6
# Each has a copy that is this many times as wide.
WIDER = 2.2
# The copies' share of the draws, which bounds the weights.
WIDE_SHARE = 0.08
# Their share while the scales' reach is explored.
EXPLORING_SHARE = 0.4
# The components' weights are then taken to this power, so that the light ones get draws.
EVENING = 0.5
# A component's covariance has this many points added that have the usual one.
IMAGINED_POINTS = 4
# A component may start on any point with over this share of the mean weight.
LEAST_WEIGHT = 0.02
# Of expectation and maximisation.
STEPS = 12


class Normals(NamedTuple):
    """A mixture."""

    frames: Frame
    log_weights: Array

    def log_terms(self, points: Array) -> Array:
        """With the components along the last axis."""
        offsets = points[..., None, :] - self.frames.centre
        white = namespace(offsets).einsum("...ci,cij->...cj", offsets, self.frames.whiten)
        return log_prior(white) + self.frames.log_jacobian + self.log_weights

    def log_density(self, points: Array) -> Array:
        return logsumexp(self.log_terms(points), -1)

    def draw(self, normals: Array, uniforms: Array) -> Array:
        ends = namespace(uniforms).exp(self.log_weights).cumsum()[:-1]
        chosen = (uniforms[:, None] > ends).sum(axis=1)
        shifts = namespace(normals).einsum("ni,nij->nj", normals, self.frames.colour[chosen])
        return self.frames.centre[chosen] + shifts

    def with_copies(self, is_exploring: bool) -> "Normals":
        share, power = (EXPLORING_SHARE, EVENING) if is_exploring else (WIDE_SHARE, 1.0)
        (centre, whiten, colour, log_jacobian), logs = self.frames, power * self.log_weights
        wide = centre, whiten / WIDER, colour * WIDER, log_jacobian - centre[0].size * np.log(WIDER)
        logs = np.add.outer(np.log([1 - share, share]), logs - logsumexp(logs))
        return Normals(join([self.frames, Frame(*wide)]), logs.ravel())


class Product(NamedTuple):
    """It is used as a `Student` is."""

    places: Array  # a row for each scale, with a one at its coordinate
    scales: Normals
    effects: Student

    def log_density_white(self, white: Array) -> Array:
        count, dimension = self.places.shape
        radii = squared_norms(white * (1 - self.places.sum(axis=0)))
        of_scales = self.scales.log_density(white @ self.places.T)
        return of_scales + self.effects.log_radial(radii, dimension - count)

    def draw_white(self, normals: Array, dimension: int) -> Array:
        """It takes one more spare normal, the last."""
        own = self.scales.draw(normals[:, :dimension] @ self.places.T, to_uniform(normals[:, -1]))
        effects = self.effects.draw_white(normals[:, :-1], dimension)
        return effects * (1 - self.places.sum(axis=0)) + own @ self.places


def fit_normals(points: Array, weights: Array) -> Normals:
    """To white points whose weights sum to one. The components start as far apart as they can."""
    distances, usual = [squared_norms(points)], np.eye(points.shape[1])
    for _ in range(COMPONENTS - 1):
        gaps = np.min(distances, axis=0) * (weights > LEAST_WEIGHT / len(weights))
        distances.append(squared_norms(points - points[np.argmax(gaps)]))
    terms = -np.transpose(distances) / 2
    for _ in range(STEPS):
        shares = np.exp(terms - logsumexp(terms, 1)[:, None]).T * weights + np.finfo(float).tiny
        masses = shares.sum(axis=1)
        shares /= masses[:, None]
        offsets = points - (centres := shares @ points)[:, None]
        moments, counts = (offsets * shares[..., None]).mT @ offsets, 1 / squared_norms(shares)
        kept = (IMAGINED_POINTS / (IMAGINED_POINTS + counts))[:, None, None]
        frames = frame_of(centres, (1 - kept) * moments + kept * usual)
        fitted, usual = Normals(frames, np.log(masses)), moments.T @ masses
        terms = fitted.log_terms(points)
    return fitted
