"""Sums of normal and Student-t components: their terms, their masses and which leave a trace."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from bench.hard.pieces import LOG_ROOT_TWO_PI, Prior, quadrature, turned

# The rule of `bench.hard.generator`, and the points from which each share is estimated.
TRACE_SHARE = 1e-3
TRACE_FACTORS = 2.0 ** np.arange(-5, 3.5, 0.5)
TRACE_POINTS = 4000


class Components(NamedTuple):
    """A row for each. Its axes are those of `turn`, reflected in each of its `mirrors`.

    A few reflections give each its own orientation at a cost that is linear in the dimension.
    """

    log_heights: np.ndarray
    centres: np.ndarray  # in turned coordinates
    widths: np.ndarray
    mirrors: np.ndarray  # unit normals: (component, mirror, coordinate)
    heavy: np.ndarray  # whether it is a Student-t
    freedom: np.ndarray  # its degrees of freedom, if so
    turn: np.ndarray | None = None

    def only(self, kept: np.ndarray) -> "Components":
        return Components(*(field[kept] for field in self[:-1]), self.turn)


def densities(centres, widths, mirrors=None, freedom=np.inf, turn=None) -> Components:
    """Components that each integrate to 1. Infinite `freedom` makes a normal."""
    count, dimension = centres.shape
    widths = np.broadcast_to(widths, centres.shape).astype(float)
    mirrors = np.zeros((count, 0, dimension)) if mirrors is None else mirrors
    heavy = np.broadcast_to(np.isfinite(freedom), count).copy()
    freedom = np.where(heavy, freedom, 1.0)
    student = special.gammaln((freedom + dimension) / 2) - special.gammaln(freedom / 2)
    student -= dimension / 2 * np.log(freedom / 2)
    log_heights = heavy * student - np.log(widths).sum(1) - dimension * LOG_ROOT_TWO_PI
    return Components(log_heights, centres, widths, mirrors, heavy, freedom, turn)


def log_terms(x: Any, parts: Components) -> Any:
    """ln of each component at `x`, in NumPy or JAX. The components take the last axis."""
    xp = x.__array_namespace__()
    offsets = turned(parts.turn, x)[..., None, :] - parts.centres
    for index in range(parts.mirrors.shape[-2]):
        offsets = _reflected(offsets, parts.mirrors[..., index, :])
    squares = xp.sum((offsets / parts.widths) ** 2, axis=-1)
    student = (parts.freedom + x.shape[-1]) * xp.log1p(squares / parts.freedom)
    return parts.log_heights - 0.5 * xp.where(parts.heavy, student, squares)


def _reflected(offsets: Any, mirror: Any) -> Any:
    return offsets - 2 * mirror * (offsets * mirror).sum(-1, keepdims=True)


def frame(parts: Components, index: int) -> tuple[np.ndarray, np.ndarray]:
    """A component's centre, and its axes as rows, in the prior's coordinates."""
    turn = np.eye(parts.centres.shape[1]) if parts.turn is None else parts.turn
    columns = turn.T
    for mirror in parts.mirrors[index]:
        columns = _reflected(columns, mirror)
    return parts.centres[index] @ turn, columns.T


def _marginals(parts: Components, index: int) -> tuple[np.ndarray, np.ndarray]:
    centre, axes = frame(parts, index)
    return centre, np.sqrt(parts.widths[index] ** 2 @ axes**2)


def holding_width(parts: Components, leak: float) -> float:
    """Half the side of a box that holds all but `leak` of each normal component."""
    deviations = stats.norm.isf(leak / (2 * parts.centres.shape[1]))
    marginals = (_marginals(parts, index) for index in range(len(parts.centres)))
    return max(float(np.max(np.abs(centre) + deviations * width)) for centre, width in marginals)


def log_masses(parts: Components, prior: Prior) -> np.ndarray:
    """ln of each component's part of Z. In a box it must follow the axes, or lie well inside."""
    freedoms = np.where(parts.heavy, parts.freedom, np.inf)
    unit = densities(parts.centres, parts.widths, freedom=freedoms)
    masses = parts.log_heights - unit.log_heights
    for index, freedom in enumerate(freedoms):
        if prior.uniform:
            centre, widths = _marginals(parts, index)
        else:
            centre, axes = frame(parts, index)
            centre, widths = axes @ centre, parts.widths[index]
        scales, log_weights = _scale_mixture(freedom)
        given_scale = prior.log_overlap(centre, scales[:, None] * widths).sum(1)
        masses[index] += special.logsumexp(given_scale + log_weights)
    return masses


def _scale_mixture(freedom: float) -> tuple[np.ndarray, np.ndarray]:
    """A Student-t is a normal whose precision has a gamma distribution."""
    if math.isinf(freedom):
        return np.ones(1), np.zeros(1)
    logs, log_weights = quadrature(-16.0, 4.0, 0.05)
    density = stats.gamma.logpdf(np.exp(logs), freedom / 2, scale=2 / freedom)
    return np.exp(-logs / 2), log_weights + density + logs


def with_shares(parts: Components, prior: Prior, log_shares: np.ndarray) -> Components:
    """The components, weighted so that their parts of Z are in these proportions."""
    log_weights = log_shares - log_masses(parts, prior)
    return parts._replace(log_heights=parts.log_heights + log_weights - log_weights.max())


def traceable(rng: np.random.Generator, parts: Components, prior: Prior) -> np.ndarray:
    """Which components leave a trace, by the rule that `bench.hard.generator` states."""
    count, dimension = parts.centres.shape

    def seen_at(points: np.ndarray) -> np.ndarray:
        points = points[np.all(np.abs(points) <= prior.reach, axis=1)]
        # In batches that stay in the processor's cache.
        batches = np.array_split(points, 1 + points.size * count // 30_000)
        largest = np.concatenate([log_terms(batch, parts).argmax(-1) for batch in batches])
        return np.bincount(largest, minlength=count) >= TRACE_SHARE * TRACE_POINTS

    traced = seen_at(prior.draw(rng, (TRACE_POINTS, dimension)))
    normals = rng.normal(size=(TRACE_POINTS, dimension))
    visited = np.zeros(count, bool)
    while not traced.all() and (traced & ~visited).any():
        index = int(np.argmax(traced & ~visited))
        visited[index] = True
        centre, axes = frame(parts, index)
        for factor in TRACE_FACTORS:
            widths = np.minimum(factor * parts.widths[index], prior.deviation)
            if not _out_of_reach(parts, ~traced, index, normals, widths):
                traced |= seen_at(centre + (normals * widths) @ axes)
    return traced


def _out_of_reach(parts, wanted, index, normals, widths) -> bool:
    """Whether component `index` surely tops all those `wanted` at these points about its centre.

    This only saves time: it bounds each term by the triangle inequality.
    """
    distances = np.linalg.norm(parts.centres - parts.centres[index], axis=1)
    gaps = np.maximum(distances - np.sqrt((normals**2 @ widths**2).max()), 0)
    squares = (gaps / parts.widths.max(1)) ** 2
    squares[index] = (normals**2 @ (widths / parts.widths[index]) ** 2).max()
    student = (parts.freedom + len(widths)) * np.log1p(squares / parts.freedom)
    bounds = parts.log_heights - 0.5 * np.where(parts.heavy, student, squares)
    return bool(np.all(bounds[wanted] < bounds[index]))
