"""The deepest valley in the density of a sample on a line, for many lines at once. NumPy only.

The length that k neighbouring values span is a gamma variate over their density. So windows of
4, 8, 16, ... values bound the density from both sides at every scale, with no bandwidth to choose.
"""

from typing import NamedTuple

import numpy as np

# A valley is surely below this share of the density on both sides. Two equal normals reach it a
# little over four deviations apart; the room up to 1 allows for points that are correlated.
DEEP = 1 / 3
# Standard errors in the two bounds. A valley's is the wider, since it is the best of thousands of
# windows, and a chance hole in a ridge must not pass for a gap.
_SURE_PEAK, _SURE_VALLEY = 3.0, 5.0
_STRIDE = 4  # values from one end of a window to the next
# A valley is an empty gap if a window of so few values bounds it best, and one spacing is this
# share of the length that it spans with as many on each side. That has a chance of 3 in 10,000.
_FEW, _GAP_SHARE = 8, 0.5


class Valleys(NamedTuple):
    """An entry a line."""

    depth: np.ndarray  # at most, as density over that of the lower side's peak; 1 for no valley
    low: np.ndarray  # where the valley begins
    high: np.ndarray
    cut: np.ndarray  # the middle of its widest spacing
    is_gap: np.ndarray


def deepest_valleys(lines: np.ndarray) -> Valleys:
    """`lines` has a row of distinct values for each line."""
    values = np.sort(lines, axis=1)
    knots = np.ascontiguousarray(values[:, ::_STRIDE])
    rows, count = np.arange(len(knots)), knots.shape[1]
    widths = [2**power for power in range(count.bit_length()) if 3 * 2**power < count]
    spans = [np.maximum(knots[:, width:] - knots[:, :-width], 1e-30) for width in widths]

    # The highest density that is sure to lie before each knot, and after it.
    before, after = np.zeros((2, *knots.shape), knots.dtype)
    for width, span in zip(widths[1:], spans[1:], strict=True):
        density = _gamma_quantile(width * _STRIDE, -_SURE_PEAK) / span
        np.maximum(before[:, width:], density, out=before[:, width:])
        np.maximum(after[:, :-width], density, out=after[:, :-width])
    before = np.maximum.accumulate(before, axis=1)
    after = np.maximum.accumulate(after[:, ::-1], axis=1)[:, ::-1]

    height, (first, last) = np.ones(len(rows)), np.zeros((2, len(rows)), int)
    for width, span in zip(widths, spans, strict=True):
        expected = np.minimum(before[:, :-width], after[:, width:]) * span
        start = expected.argmax(axis=1)
        ratio = expected[rows, start] / _gamma_quantile(width * _STRIDE, _SURE_VALLEY)
        better = ratio > height
        height[better] = ratio[better]
        first[better], last[better] = _STRIDE * start[better], _STRIDE * (start[better] + width)

    cut, is_gap = np.full(len(rows), np.nan), np.zeros(len(rows), bool)
    for row in np.flatnonzero(height > 1):
        line = values[row].astype(float)
        at = first[row] + np.diff(line[first[row] : last[row] + 1]).argmax()
        around = line[max(at - _FEW, 0) : at + 2 + _FEW]
        cut[row] = (line[at] + line[at + 1]) / 2
        is_gap[row] = line[at + 1] - line[at] > _GAP_SHARE * (around[-1] - around[0])
    is_gap &= last - first <= _FEW
    return Valleys(1 / height, values[rows, first], values[rows, last], cut, is_gap)


def _gamma_quantile(shape: int, deviations: float) -> float:
    """By Wilson and Hilferty's cube root."""
    return shape * (1 - 1 / (9 * shape) + deviations / (3 * shape**0.5)) ** 3
