"""The modes of a weighted sample, by cutting it along valleys until none is left. NumPy only."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from semis_jax.maths.diagnostics import views
from semis_jax.maths.diagnostics.valleys import DEEP, Valleys, deepest_valleys

# Fewer typical points than this can't be told from a stray part of another mode's tail.
FEWEST_POINTS = 16
_MOST_TYPICAL = 20_000  # more only cost time
_CLEAN = 0.02  # a valley this deep is cut at once, with no search for a better one
_CENTRES = 16  # points from which distances are taken
# Nats of noise on the log density, so that the steps of a discontinuous likelihood leave no gaps.
_BLUR = 1.0
_REACH = 1.25  # a mode reaches this many times as far as its farthest point, in its deviations
_NEIGHBOURS = 3  # that a piece is tried against


class Cloud(NamedTuple):
    """Points, of which the `typical` are distinct and stand for about equal weights."""

    points: np.ndarray
    log_densities: np.ndarray
    typical: np.ndarray


class Partition(NamedTuple):
    modes: list[np.ndarray]  # the rows of each
    num_crumbs: int  # further pieces that lie apart, each with too few points to describe


class Boxes(NamedTuple):
    """A row a piece: its mean, and how far from it a point may lie and still belong to it."""

    centres: np.ndarray
    reaches: np.ndarray


def typical_points(positions: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Marks distinct points, each with a chance in proportion to the weight on it, up to 1."""
    generator = np.random.default_rng(0)
    names = np.einsum("ij,j->i", positions, generator.standard_normal(positions.shape[1]))
    _, first, which = np.unique(names, return_index=True, return_inverse=True)
    shares = np.bincount(which, weights) / weights.sum()
    # The effective size, but for the few heaviest points, which would leave no others.
    capped = np.minimum(shares, np.sort(shares)[-min(FEWEST_POINTS, len(shares))])
    size = min(capped.sum() / max(np.sum(capped**2), 1e-300), _MOST_TYPICAL)
    typical = np.zeros(len(weights), bool)
    typical[first] = generator.random(len(shares)) < size * shares
    typical[first[shares.argmax()]] = True
    return typical


def dithered(positions: np.ndarray) -> np.ndarray:
    """In float64, and off the grid of their own type, on which a narrow mode is all gaps."""
    noise = np.random.default_rng(0).uniform(-1, 1, positions.shape)
    return positions + noise * np.spacing(positions)


def find_modes(cloud: Cloud) -> Partition:
    pieces, waiting = [], [np.arange(len(cloud.points))]
    while waiting:
        rows = waiting.pop()
        parts = _split(cloud, rows)
        if len(parts) > 1:
            waiting += parts
        else:
            pieces.append(rows)
    return _mended(cloud, pieces)


def is_one_piece(cloud: Cloud, rows: np.ndarray) -> bool:
    return len(_split(cloud, rows)) == 1


def _split(cloud: Cloud, rows: np.ndarray) -> list[np.ndarray]:
    """The rows, parted at the best valleys, if there are any."""
    count = int(cloud.typical[rows].sum())
    if count < 2 * FEWEST_POINTS:
        return [rows]
    rows = rows[np.argsort(~cloud.typical[rows], kind="stable")]
    heights = cloud.log_densities[rows]
    seen, found = [], []
    for lines in _views(cloud.points[rows], heights, count):
        seen.append(lines)
        found.append(_true_valleys(lines[:, :count], heights[:count]))
        if found[-1].depth.min() < _CLEAN:
            break
    else:
        # A spike on a broad peak has no valley around it, but few points have a density between.
        noise = _BLUR * np.random.default_rng(0).standard_normal(len(rows))
        blurred = np.maximum(heights - heights[:count].max() + noise, -1e9)
        seen.append(blurred[None].astype(np.float32))
        found.append(deepest_valleys(seen[-1][:, :count]))
    lines = np.concatenate(seen)
    valleys = Valleys._make(map(np.concatenate, zip(*found, strict=True)))
    chosen = _best_cuts(valleys.depth, cloud.points.shape[1])
    if len(chosen) == 0:
        return [rows]
    cells = _cells(lines[chosen] > valleys.cut[chosen, None], count)
    order = np.argsort(cells, kind="stable")
    return np.split(rows[order], np.flatnonzero(np.diff(cells[order])) + 1)


def _views(points: np.ndarray, heights: np.ndarray, count: int) -> Iterator[np.ndarray]:
    """Sets of lines, the cheapest first."""
    axes = views.standardised(points, count)
    yield axes
    generator = np.random.default_rng(0)
    centres = np.append(heights[:count].argmax(), generator.choice(count, _CENTRES))
    yield views.distances(axes, centres)
    white = views.whitened(axes, count, generator)
    yield np.concatenate(
        [views.projections(white, count, generator), views.distances(white, centres)]
    )


def _true_valleys(lines: np.ndarray, heights: np.ndarray) -> Valleys:
    """Without those in which the density itself stays high, as where a ring is seen edge on."""
    valleys = deepest_valleys(lines)
    depth = valleys.depth.copy()
    for row in np.flatnonzero((depth <= DEEP) & ~valleys.is_gap):
        below, above = lines[row] < valleys.low[row], lines[row] > valleys.high[row]
        if below.any() and above.any():
            within = heights[~below & ~above]
            drop = min(heights[below].mean(), heights[above].mean()) - within.mean()
            # Between modes the drop is about -ln(depth), and along a ridge it is nil. The other
            # coordinates add noise, which mustn't close a valley that holds few points.
            if drop + 2 * within.std() / len(within) ** 0.5 > -np.log(depth[row]) / 2:
                continue
        depth[row] = 1.0
    return valleys._replace(depth=depth)


def _best_cuts(depths: np.ndarray, dimension: int) -> np.ndarray:
    """The lines to cut, deepest first. The first `dimension` of them are the coordinates."""
    order = np.argsort(depths, kind="stable")
    order = order[depths[order] <= DEEP]
    clean, axes = order[depths[order] < _CLEAN], order[order < dimension]
    # A shallow valley may hide a light mode, so one is cut at a time, unless they make a product.
    if len(axes) > 2:
        return order[np.isin(order, clean) | (order < dimension)]
    return clean if len(clean) else order[:1]


def _cells(sides: np.ndarray, count: int) -> np.ndarray:
    """A label for each point, by its side of every cut that doesn't repeat the earlier ones.

    All are made at once because a product of many wells has too few points a mode to show them
    one by one.
    """
    cells = sides[0].astype(int)
    for side in sides[1:]:
        finer = 2 * cells + side
        sizes = np.bincount(finer[:count], minlength=2 * cells.max() + 2).reshape(-1, 2)
        # A repeat parts only a few points of the tails from their modes.
        if sizes.min(axis=1).sum() >= max(FEWEST_POINTS, sizes.sum(axis=0).min() / 10):
            cells = np.unique(finer, return_inverse=True)[1]
    return cells


def _mended(cloud: Cloud, pieces: list[np.ndarray]) -> Partition:
    """Join again what a cut between two modes took off a third."""
    if len(pieces) == 1:
        return Partition(pieces, 0)
    pieces = sorted(pieces, key=lambda rows: -cloud.typical[rows].sum())
    cores = [rows[cloud.typical[rows]] for rows in pieces]
    large = max(sum(len(core) >= FEWEST_POINTS for core in cores), 1)
    boxes = bounding_boxes([cloud.points[core] for core in cores[:large]])
    modes: dict[int, np.ndarray] = {}
    num_crumbs = 0
    for index, (rows, core) in enumerate(zip(pieces, cores, strict=True)):
        touches, distances = contact(boxes, cloud.points[core if len(core) else rows])
        # Points that weigh next to nothing go to the nearest mode, however far it is.
        near = np.flatnonzero(touches | (len(core) == 0))
        hosts = [host for host in near[np.argsort(distances[near])] if host in modes]
        for host in hosts[:_NEIGHBOURS]:
            both = np.concatenate([modes[host], rows])
            if index >= large or is_one_piece(cloud, both):
                modes[host] = both
                break
        else:
            if index < large:
                modes[index] = rows
            else:
                num_crumbs += 1
    return Partition([np.sort(rows) for rows in modes.values()], num_crumbs)


def bounding_boxes(pieces: list[np.ndarray]) -> Boxes:
    centres, reaches = [], []
    for points in pieces:
        centre, scale = points.mean(axis=0), np.maximum(points.std(axis=0), 1e-30)
        centres.append(centre)
        reaches.append(_REACH * scale * max(np.abs((points - centre) / scale).max(), 1.0))
    return Boxes(np.array(centres), np.array(reaches))


def contact(boxes: Boxes, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether each box meets the range of the points, and how many reaches off their mean is."""
    nearest = np.clip(boxes.centres, points.min(axis=0), points.max(axis=0))
    touches = np.all(np.abs(nearest - boxes.centres) <= boxes.reaches, axis=1)
    return touches, np.max(np.abs(points.mean(axis=0) - boxes.centres) / boxes.reaches, axis=1)
