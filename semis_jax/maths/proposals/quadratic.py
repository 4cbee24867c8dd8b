"""Quadratics fitted to a function's values by least squares, in NumPy.

Where there is no gradient, the values tell a near-normal shape far better than moments do.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from semis_jax.maths.frame import Frame, frame_of, within

# This keeps the equations solvable where features are collinear, and is too small to bias them.
RIDGE = 1e-10
# A fit needs this many points for each of its parameters. Above this dimension those are too many.
POINTS_A_PARAMETER, MOST_DIMENSIONS = 1.4, 64


class Quadratic(NamedTuple):
    constant: float
    slope: np.ndarray
    curvature: np.ndarray  # half the Hessian

    def at(self, points: np.ndarray) -> np.ndarray:
        return self.constant + ((points @ self.curvature + self.slope) * points).sum(axis=1)


def least_points(dimension: int) -> float:
    count = (dimension + 1) * (dimension + 2) / 2
    return POINTS_A_PARAMETER * count if dimension <= MOST_DIMENSIONS else math.inf


def regression(points: np.ndarray, weights: np.ndarray) -> Callable[[np.ndarray], Quadratic]:
    """The function from values at these points to their quadratic, which is NaN if it has none."""
    dimension, roots = points.shape[1], np.sqrt(weights)
    rows, columns = np.triu_indices(dimension)
    features = np.column_stack([roots**0, points, points[:, rows] * points[:, columns]])
    features = features * roots[:, None]
    gram = features.T @ features
    try:
        factor = linalg.cho_factor(gram + RIDGE * np.diag(np.diag(gram)))
    except ValueError:  # it is singular, or not finite
        factor = gram * np.nan, False

    def solve(values: np.ndarray) -> Quadratic:
        solved = linalg.cho_solve(factor, (roots * values) @ features, check_finite=False)
        upper = np.zeros((dimension, dimension))
        upper[rows, columns] = solved[dimension + 1 :]
        return Quadratic(solved[0], solved[1 : dimension + 1], (upper + upper.T) / 2)

    return solve


def match_values(
    frame: Frame, positions: np.ndarray, log_densities: np.ndarray, weights: np.ndarray
) -> Frame:
    """The frame of the normal whose log density fits these. NaN if they don't curve down."""
    fitted = regression(frame.white(positions), weights)(log_densities)
    precise = frame_of(0 * fitted.slope, -2 * fitted.curvature)
    centre = fitted.slope @ precise.whiten @ precise.whiten.T
    return within(frame, Frame(centre, precise.colour.T, precise.whiten.T, -precise.log_jacobian))
