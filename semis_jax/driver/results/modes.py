"""The modes of a result, from its stored points alone."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from semis_jax.driver.results.record import Record
from semis_jax.maths.diagnostics.copies import with_copies
from semis_jax.maths.diagnostics.modes import Cloud, dithered, find_modes, typical_points
from semis_jax.maths.symmetry import fold
from semis_jax.modelling.names import flatten_named

# Stray points of heavy tails may be left out of every mode, but they hold less of Z than this.
_STRAY_SHARE = 0.01


@dataclasses.dataclass(frozen=True, eq=False)
class Mode:
    """A part of the posterior that a valley parts from the rest, with its copies by symmetry.

    Attributes:
        share: Of Z, for all the copies together.
        copies: How many distinct modes this stands for: 1, unless the run found a symmetry.
        place: Its stored sample of the highest likelihood, in any one copy, shaped like one sample.
        log_likelihood: That sample's.
        indices: The rows of `samples` and `log_weights` that belong to it, in all the copies.

    Examples:
        >>> result = sj.run(0, sj.Model(lambda x: -(x**2) / 2, sj.Normal()))
        >>> [(round(mode.share, 2), mode.copies) for mode in result.modes]
        [(1.0, 1)]
    """

    share: float
    copies: int
    place: Any
    log_likelihood: float
    indices: np.ndarray = dataclasses.field(repr=False)


class Census(NamedTuple):
    modes: tuple[Mode, ...]
    num_unlisted: int  # further modes that were seen, each in too few points to describe


def take_census(result: Record) -> Census:
    log_weights, values = result.log_weights.astype(float), result.log_likelihoods.astype(float)
    valid = np.isfinite(log_weights) & np.isfinite(values) & np.isfinite(result.positions).all(1)
    rows, symmetry = np.flatnonzero(valid), result._symmetry
    if len(rows) == 0:
        return Census((), 0)
    weights = np.exp(log_weights - log_weights[rows].max(), where=valid, out=np.zeros(len(valid)))
    weights /= weights.sum()

    positions = result.positions[rows]
    if symmetry is not None:
        positions = fold(symmetry, positions)
    points = dithered(positions)
    for pair in _circles(result):
        # Only the direction is a parameter, and every direction meets the others at the origin.
        points[:, pair] /= np.linalg.norm(points[:, pair], axis=1, keepdims=True)
    log_densities = values[rows] - np.einsum("ij,ij->i", points, points) / 2
    cloud = Cloud(points, log_densities, typical_points(positions, weights[rows]))
    pieces, num_crumbs = find_modes(cloud)
    if symmetry is None:
        found = [(piece, 1) for piece in pieces]
    else:
        found = with_copies(symmetry, cloud, pieces)

    modes = [_mode(result, weights, rows[piece], copies) for piece, copies in found]
    modes.sort(key=lambda mode: -mode.share)
    is_whole = sum(mode.share for mode in modes) > 1 - _STRAY_SHARE
    return Census(tuple(modes), 0 if is_whole else num_crumbs)


def _mode(result: Record, weights: np.ndarray, indices: np.ndarray, copies: int) -> Mode:
    best = indices[result.log_likelihoods[indices].argmax()]
    indices.flags.writeable = False  # they are cached
    return Mode(
        share=float(weights[indices].sum() / weights.sum()),
        copies=copies,
        place=jax.tree.map(lambda leaf: leaf[best].copy(), result.samples),
        log_likelihood=float(result.log_likelihoods[best]),
        indices=indices,
    )


def _circles(result: Record) -> list[list[int]]:
    """For each periodic scalar, the two coordinates whose direction it is.

    A result doesn't hold its prior, so they are recognised by their values at a few points.
    """
    rows = np.linspace(0, len(result.positions) - 1, 16).astype(int)
    positions, samples, pairs = result.positions[rows], flatten_named(result.samples), []
    for name, (low, high) in result.periods.items():
        if name not in samples:
            continue
        turns = ((samples[name][rows] - low) / (high - low) - 0.5).reshape(len(rows), -1)
        size = turns.shape[1]
        directions = np.arctan2(positions[:, size:], positions[:, :-size]) / (2 * np.pi)
        for index in range(size if size < positions.shape[1] else 0):
            misfits = np.abs((directions - turns[:, [index]] + 0.5) % 1 - 0.5).max(axis=0)
            if misfits.min() < 1e-3:
                pairs.append([int(misfits.argmin()), int(misfits.argmin()) + size])
    return pairs
