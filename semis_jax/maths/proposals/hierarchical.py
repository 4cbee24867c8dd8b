"""A few autoregressive scales, and the effects of a warp, which are nearly normal given them."""

import math
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from semis_jax.maths.frame import Frame
from semis_jax.maths.proposals.autoregressive import Autoregressive
from semis_jax.maths.proposals.contract import Pool
from semis_jax.maths.proposals.marginal import Marginal
from semis_jax.maths.proposals.student import Student
from semis_jax.maths.runtime.arrays import Array
from semis_jax.maths.runtime.trees import weighty
from semis_jax.maths.warps import fitting
from semis_jax.maths.warps.basis import MOST_FEATURES, Basis, basis_for
from semis_jax.maths.warps.warp import Effects

# An autoregressive map of more would need more points than a fit has.
MOST_SCALES = 6


class Hierarchical(NamedTuple):
    """Its parts are padded, so that any count of scales has the same shapes. It needs no frame."""

    order: Array  # of the coordinates, the scales first
    count_of_scales: Array
    parts: tuple[Autoregressive, Basis, Effects]
    tail: Student  # of the white effects

    @staticmethod
    def least_points(dimension: int) -> float:
        return Marginal.least_points(dimension) if dimension >= 2 * MOST_SCALES else math.inf

    @staticmethod
    def tolerance(dimension: int, points: Array) -> Array:
        """Scores leave a covariance no noise."""
        return 0.0

    @classmethod
    def blank(cls, dimension: int) -> Self:
        parts = _blank_parts(MOST_SCALES, dimension)
        return cls(np.arange(dimension), np.asarray(1), parts, Student.blank(dimension))

    @classmethod
    def fit(cls, frame: Frame | None, pool: Pool) -> Self:
        positions, scores = weighty(pool.training.weights, pool.training[:2])
        dimension = positions.shape[1]
        blank, identity = cls.blank(dimension), np.eye(dimension)
        chosen = fitting.foremost(
            fitting.prominences(positions, scores, np.ones(dimension), identity)
        )[:MOST_SCALES]
        if not len(chosen):
            return blank._replace(tail=blank.tail._replace(log_constant=math.nan))
        others, basis = np.setdiff1d(np.arange(dimension), chosen), basis_for(positions[:, chosen])
        own = (each._replace(positions=each.positions[:, chosen]) for each in pool)
        given = fitting.Points(
            basis.at(positions[:, chosen]), positions[:, others], scores[:, others]
        )
        start = fitting.first_guess(given, np.ones(len(others)), np.eye(len(others)))
        effects, (unseen, *_, weights) = fitting.fit(start, given), pool.held_out
        white = effects.white(basis.at(unseen[:, chosen]), unseen[:, others])[0]
        parts = _resized((Autoregressive.fit(frame, Pool(*own)), basis, effects), blank.parts)
        order, count = np.concatenate([chosen, others]), np.asarray(len(chosen))
        return cls(order, count, parts, Student.fit_white(white, weights))

    def refit(self, pool: Pool, is_fitted: Array) -> Self:
        """A fit is quick, so it starts afresh."""
        return self.fit(None, pool)

    def log_density(self, frame: Frame, positions: Array) -> Array:
        scales, basis, effects = self._parts()
        own, others = np.split(positions[:, self.order], [int(self.count_of_scales)], axis=1)
        white, log_jacobians = effects.white(basis.at(own), others)
        return scales.log_density(frame, own) + self.tail.log_density_white(white) + log_jacobians

    def draw(self, frame: Frame, normals: Array) -> Array:
        scales, basis, effects = self._parts()
        of_effects, of_scales = np.split(normals, [len(effects.axes)], axis=1)
        drawn = scales.draw(frame, of_scales)
        values = effects.values(basis.at(drawn), self.tail.from_normals(of_effects))[0]
        return np.column_stack([drawn, values])[:, np.argsort(self.order)]

    def _parts(self) -> tuple[Autoregressive, Basis, Effects]:
        count = int(self.count_of_scales)
        return _resized(self.parts, _blank_parts(count, len(self.order) - count))


def _blank_parts(scales: int, others: int) -> tuple[Autoregressive, Basis, Effects]:
    basis = Basis(np.zeros((3, 1 + scales, MOST_FEATURES)), np.zeros(MOST_FEATURES))
    slopes = np.zeros((MOST_FEATURES, others))
    return Autoregressive.blank(scales), basis, Effects(slopes, slopes, np.eye(others), slopes)


def _resized(parts: Any, like: Any) -> Any:
    """Each array cut or padded to the shape of its like."""

    def resize(leaf: Array, other: Array) -> Array:
        new = np.zeros(np.shape(other), np.asarray(leaf).dtype)
        shared = tuple(map(slice, map(min, np.shape(leaf), new.shape)))
        new[shared] = np.asarray(leaf)[shared]
        return new

    return jax.tree.map(resize, parts, like)
