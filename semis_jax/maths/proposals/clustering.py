"""Expectation-maximisation for a mixture of Student-t's."""

import math
from typing import NamedTuple

import numpy as np

from semis_jax.maths.frame import Frame, frame_of, regularised
from semis_jax.maths.proposals.contract import Samples
from semis_jax.maths.proposals.student import Student
from semis_jax.maths.runtime.arrays import Array, namespace, working_type
from semis_jax.maths.runtime.control import map_stack, select
from semis_jax.maths.runtime.trees import choose, choose_rows, pick

# Heavy enough that outliers don't drag a cluster. Each component's tail is fitted afterwards.
FREEDOM = 12.0
# A covariance takes two points a dimension, and these besides.
SPARE_POINTS = 8
# A cluster that holds less than this much of a point is dropped.
EMPTY = 0.5
# NumPy works on as many clusters at once as keep an array within this size, and so in the cache.
_CACHED_NUMBERS = 2**16


class Clusters(NamedTuple):
    """A stack, of which the first `size` are in use."""

    frames: Frame
    log_weights: Array
    size: Array

    @property
    def used(self) -> Array:
        return namespace(self.size).arange(len(self.log_weights)) < self.size

    @property
    def used_log_weights(self) -> Array:
        return namespace(self.size).where(self.used, self.log_weights, -math.inf)


class Membership(NamedTuple):
    """A row a cluster and a column a point."""

    shares: Array  # zero in a row that isn't in use
    squared_radii: Array
    log_density: Array  # of the whole mixture, at each point


def least_points(dimension: int) -> int:
    """How many points it takes to fit a cluster's shape."""
    return 2 * dimension + SPARE_POINTS


def assign(clusters: Clusters, positions: Array) -> Membership:
    """The E step."""
    xp, dimension = namespace(positions), positions.shape[1]
    student, columns = Student.standard(FREEDOM, dimension), _columns(positions)

    def measure(frames: Frame) -> tuple[Array, Array]:
        white = frames.whiten.mT @ (columns - frames.centre[..., None])
        radii = xp.einsum("kdn,kdn->kn", white, white)
        return radii, student.log_radial(radii, dimension) + frames.log_jacobian[:, None]

    radii, terms = map_stack(measure, clusters.size, clusters.frames, _at_once(positions))
    terms = terms + clusters.used_log_weights[: len(terms), None]
    top = xp.maximum(terms.max(axis=0), xp.finfo(terms.dtype).min)
    shares = xp.exp(terms - top)
    total = xp.maximum(shares.sum(axis=0), 1.0)
    return Membership(shares / total, radii, top + xp.log(total))


def maximise(clusters: Clusters, membership: Membership, samples: Samples) -> Clusters:
    """The M step. A cluster with few points keeps its shape, and one with none is dropped."""
    xp, dimension = namespace(samples.positions), samples.positions.shape[1]
    columns = _columns(samples.positions)

    def measure(rows: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        centres, shares, radii = rows
        weights = samples.weights * shares
        robust, points = weights / (FREEDOM + radii), weights.sum(axis=1)
        robust = robust / robust.sum(axis=1, keepdims=True)
        centred = columns - centres[..., None]
        shift = (centred @ robust[..., None])[..., 0]
        moments = regularised((centred * robust[:, None]) @ centred.mT)
        return shift, moments, points

    rows = (clusters.frames.centre, membership.shares, membership.squared_radii)
    shift, moments, points = map_stack(measure, clusters.size, rows, _at_once(samples.positions))
    old = pick(clusters.frames, slice(len(points)))
    new = frame_of(old.centre + shift, moments - shift[:, :, None] * shift[:, None])
    drawn_in = old.centre + shift * (points / (points + 2 * dimension))[:, None]
    fitted = (points >= least_points(dimension)) & _is_storable(new)
    frames = choose_rows(fitted, new, old._replace(centre=drawn_in))
    log_weights = xp.log(points / samples.weights.sum())
    kept, size = select(points > EMPTY, (frames, log_weights), len(points))
    return choose(size > 0, Clusters(*kept, size), clusters)


def _is_storable(frames: Frame) -> Array:
    """On copies of one point a cluster shrinks without end, and NumPy fits it in float64.

    Past the working type's range it would have draws but no density, which biases the bridge.
    """
    xp, most = namespace(frames.whiten), math.sqrt(np.finfo(working_type()).max)
    return xp.isfinite(frames.log_jacobian) & (xp.abs(frames.whiten).max(axis=(1, 2)) < most)


def _columns(positions: Array) -> Array:
    """With the points along the last axis, NumPy's inner loops are long."""
    return positions.T.copy()


def _at_once(positions: Array) -> int:
    return max(_CACHED_NUMBERS // positions.size, 1)
