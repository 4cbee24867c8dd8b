"""Tabulate a quantile function against the standard normal's, as monotone cubic pieces.

The table comes from the log density, integrated inward from each tail. Many distributions have
a survival function that is only 1 − cdf and a quantile function that is a loose root search, and
neither is of any use 8 deviations out. This runs once, in NumPy and float64.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from semis_jax.modelling.priors.axis import Axis

Function = Callable[[np.ndarray], np.ndarray]

REACH = 30.0  # deviations; beyond them a table goes on in a straight line
LANDMARKS = special.ndtr(np.linspace(-4.5, 4.5, 19))  # quantiles at which the first knots go

_TOLERANCE = 2e-7
_NEGLIGIBLE = -0.5 * (REACH + 2) ** 2
_MOST_ROUNDS, _MOST_KNOTS = 80, 30_000
# Lobatto's rule has nodes on the ends, so a jump in the density can't hide beside a knot.
_NODES = np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1])
_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 90


class _Cells(NamedTuple):
    """Intervals of the axis, in order. Densities and masses are logs."""

    points: np.ndarray  # start, middle and end
    densities: np.ndarray  # at those
    masses: np.ndarray  # of the two halves


def density_on_axis(log_pdf: Function, axis: Axis, bounded: tuple[bool, bool]) -> Function:
    """The log density of the axis's coordinate, continued as a power law past rounding."""
    least = axis.low + max(abs(axis.low) * 2.0**-46, 1e-290) if bounded[0] else -1e150
    most = axis.high - max(abs(axis.high) * 2.0**-46, 1e-290) if bounded[1] else 1e150

    def at_rounded(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = np.clip(axis.value(bounded, y), least, most)
        density = log_pdf(x) + axis.log_stretch(bounded, x)
        return axis.coordinate(bounded, x), np.where(density < np.inf, density, -np.inf)

    def end_slope(end: float, inward: float) -> float:
        y, density = at_rounded(axis.coordinate(bounded, np.full(2, end)) + np.array([0, inward]))
        slope = (density[1] - density[0]) / (y[1] - y[0])
        return slope if np.isfinite(slope) and slope * inward > 0 else inward

    slopes = end_slope(least, 1.0), end_slope(most, -1.0)
    middle = axis.coordinate(bounded, np.array((least + most) / 2)) if all(bounded) else 0.0

    def log_density(y: np.ndarray) -> np.ndarray:
        rounded, density = at_rounded(y)
        miss = np.where(np.abs(y - rounded) > 1e-10, y - rounded, 0.0)
        return density + np.where(y < middle, *slopes) * miss

    return log_density


def tabulate(log_density: Function, landmarks: np.ndarray, rounding: Function) -> np.ndarray:
    """Rows of (first u, last u, four coefficients of y in the share of the way between them).

    `rounding(y)` is the change in y below which the parameter can't be told apart.
    """
    inner = np.unique(np.append(landmarks[np.isfinite(landmarks)], 0.0))
    step = max(np.ptp(inner), 1e-8) / len(LANDMARKS) if len(inner) > 1 else 1.0
    left, right = _tail(log_density, inner[0], -step), _tail(log_density, inner[-1], step)
    knots = np.concatenate([left[::-1], inner, right])
    cells = _measure(log_density, knots[:-1], knots[1:])
    for _ in range(_MOST_ROUNDS):
        split = _too_coarse(cells, rounding)
        if not split.any() or len(split) > _MOST_KNOTS:
            break
        points = cells.points[split]
        halves = _measure(log_density, points[:, :2].ravel(), points[:, 1:].ravel())
        joined = [
            np.concatenate([old[~split], new]) for old, new in zip(cells, halves, strict=True)
        ]
        order = np.argsort(joined[0][:, 0])
        cells = _Cells(*(column[order] for column in joined))
    total = np.exp(special.logsumexp(cells.masses))
    if not abs(total - 1) < 1e-4:
        raise ValueError(
            f"its density integrates to {total:.6g}, not to 1. If it is your own, normalise it and "
            "give its support as a and b. If it is so vague that floats can't span it, narrow it, "
            "or put a prior on the parameter's logarithm"
        )
    return _rows(cells)


def _tail(log_density: Function, start: float, step: float) -> np.ndarray:
    """Ever wider steps outward, until the density is negligible or its formula breaks down."""
    knots, last = [start], np.inf
    for count in range(100):
        knots.append(knots[-1] + step * 1.3**count)
        density = log_density(np.array(knots[-1:]))[0]
        if last < -30 and density > last:
            return np.array(knots[1:-1])
        if density < _NEGLIGIBLE:
            break
        last = density
    return np.array(knots[1:])


def _measure(log_density: Function, starts: np.ndarray, ends: np.ndarray) -> _Cells:
    points = np.column_stack([starts, (starts + ends) / 2, ends])
    half = np.diff(points)[..., None] / 2
    nodes = points[:, :2, None] + half * (1 + _NODES)
    values = log_density(nodes.ravel()).reshape(nodes.shape)
    masses = special.logsumexp(values + np.log(half * _WEIGHTS), axis=-1)
    return _Cells(points, np.column_stack([values[:, :, 0], values[:, 1, -1]]), masses)


def _normals(cells: _Cells) -> np.ndarray:
    """The normal deviate of each cell's three points, each from its nearer tail."""
    masses = cells.masses.ravel() - special.logsumexp(cells.masses)
    below = np.append(-np.inf, np.logaddexp.accumulate(masses))
    above = np.append(np.logaddexp.accumulate(masses[::-1])[::-1], -np.inf)
    depth = special.ndtri_exp(np.maximum(np.minimum(below, above), _NEGLIGIBLE))
    normals = np.maximum.accumulate(np.where(below < above, depth, -depth))
    return np.column_stack([normals[:-1:2], normals[1::2], normals[2::2]])


def _cubics(cells: _Cells, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Hermite coefficients, and the true slopes in the same units."""
    rise, run = (ends[:, 2] - ends[:, 0] for ends in (cells.points, normals))
    log_slopes = -0.5 * normals**2 - 0.5 * np.log(2 * np.pi) - cells.densities
    slopes = run[:, None] * np.exp(np.minimum(log_slopes, 600))
    # Under three times the secant, a cubic is monotone (Fritsch and Carlson).
    first, last = np.minimum(slopes[:, ::2], 2.9 * rise[:, None]).T
    terms = [cells.points[:, 0], first, 3 * rise - 2 * first - last, first + last - 2 * rise]
    return np.column_stack(terms), slopes


def _too_coarse(cells: _Cells, rounding: Function) -> np.ndarray:
    normals = _normals(cells)
    coefficients, slopes = _cubics(cells, normals)
    _, linear, square, cube = coefficients.T
    rise, run = (ends[:, 2] - ends[:, 0] for ends in (cells.points, normals))
    share = (normals[:, 1] - normals[:, 0]) / run
    miss = np.abs(share * (linear + share * (square + share * cube)) - rise / 2)
    # The slope shows an error that happens to cross zero in the middle.
    miss += np.abs(linear + share * (2 * square + 3 * share * cube) - slopes[:, 1]) / 4
    finest = rounding(cells.points).min(axis=1)
    miss -= finest
    error = run * np.minimum(miss / np.minimum(rise, slopes.min(axis=1)), 1.0)
    depth = np.where(normals[:, 0] * normals[:, 2] < 0, 0.0, np.abs(normals).min(axis=1))
    tolerance = _TOLERANCE * np.maximum(1.0, depth / 8.5) ** 6
    coarse = (error > tolerance) & (depth < REACH) & (rise > finest)
    # A density that is mere noise far out would take every knot, so the centre goes first.
    allowed = np.argsort(np.where(coarse, depth, np.inf))[:400]
    return coarse & np.isin(np.arange(len(coarse)), allowed)


def _rows(cells: _Cells) -> np.ndarray:
    normals = _normals(cells)
    rows = np.column_stack([normals[:, ::2], _cubics(cells, normals)[0]])
    rows = rows[(np.abs(normals).max(axis=1) < REACH + 1) & (rows[:, 1] > rows[:, 0])]
    first, last = rows[0], rows[-1]
    low, high = (row[3:].sum() / (row[1] - row[0]) for row in (first, last))
    before = [first[0] - 1, first[0], first[2] - low, low, 0, 0]
    after = [last[1], last[1] + 1, last[2:].sum(), high, 0, 0]
    return np.vstack([before, rows, after])
