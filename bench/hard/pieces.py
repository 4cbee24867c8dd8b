"""What the kinds of problem share: priors with their integrals, and a plain normal peak."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

import semis_jax as sj

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
# The share of Z that a box may cut off where the exact answer can't allow for it.
LEAK = 2e-5
# A normal density has no mass that matters beyond this many deviations.
REACH = 9.0
_PANEL = np.polynomial.legendre.leggauss(8)


class Prior(NamedTuple):
    """The same in every coordinate and centred on 0: N(0, width²) or U(−width, width)."""

    uniform: bool
    width: float

    @staticmethod
    def of_deviation(uniform: bool, deviation: float = 1.0) -> "Prior":
        return Prior(uniform, deviation * math.sqrt(3) if uniform else deviation)

    @property
    def deviation(self) -> float:
        return self.width / math.sqrt(3) if self.uniform else self.width

    @property
    def reach(self) -> float:
        return self.width if self.uniform else REACH * self.width

    def distribution(self, shape: Any = ()) -> Any:
        if self.uniform:
            return sj.Uniform(-self.width, self.width, shape)
        return sj.Normal(0.0, self.width, shape)

    def draw(self, rng: np.random.Generator, shape: Any = None) -> np.ndarray:
        return self.width * (rng.uniform(-1, 1, shape) if self.uniform else rng.normal(size=shape))

    def log_overlap(self, means: Any, widths: Any) -> np.ndarray:
        """ln of the mean of N(x; means, widths²) over the prior, coordinate by coordinate."""
        if not self.uniform:
            return log_normal(means, 0.0, np.hypot(widths, self.width))
        near = special.log_ndtr((self.width - np.abs(means)) / widths)
        far = special.log_ndtr((-self.width - np.abs(means)) / widths)
        return near + np.log(-np.expm1(far - near)) - math.log(2 * self.width)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        if self.uniform:
            return np.where(np.abs(x) <= self.width, -math.log(2 * self.width), -np.inf)
        return log_normal(x, 0.0, self.width)

    def nodes(self, low: float, high: float, step: float) -> tuple[np.ndarray, np.ndarray]:
        """Points and ln weights that integrate over the prior, from `low` to `high`."""
        points, log_weights = quadrature(max(low, -self.reach), min(high, self.reach), step)
        return points, log_weights + self.log_density(points)


class Draft(NamedTuple):
    """A problem before it is made a model. `prior` is what `Model` takes."""

    description: str
    log_likelihood: Callable
    prior: Any
    args: tuple
    log_evidence: float
    dropped: int = 0  # components that left no trace
    redrawn: int = 0  # whole draws that were given up for that reason


class Peak(NamedTuple):
    """Independent normals: the coordinates of a problem that take no part in its difficulty."""

    centres: np.ndarray
    widths: np.ndarray

    @staticmethod
    def drawn(rng: np.random.Generator, prior: Prior, dimension: int) -> "Peak":
        return Peak(0.8 * prior.draw(rng, dimension), log_uniform(rng, 0.03, 0.5, dimension))

    def log_likelihood(self, x: Any) -> Any:
        return log_normal(x, self.centres, self.widths).sum()

    def log_evidence(self, prior: Prior) -> float:
        return float(prior.log_overlap(self.centres, self.widths).sum())


def log_normal(x: Any, mean: Any, width: Any) -> Any:
    """In NumPy or in JAX, as `x` and `width` are."""
    log = width.__array_namespace__().log if hasattr(width, "__array_namespace__") else math.log
    return -0.5 * ((x - mean) / width) ** 2 - log(width) - LOG_ROOT_TWO_PI


def merged_normals(means: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, ...]:
    """A product of normal densities along axis 0, as ln of a factor, a mean and a width."""
    width = np.sum(widths**-2.0, axis=0) ** -0.5
    mean = np.sum(means / widths**2, axis=0) * width**2
    return log_normal(mean, means, widths).sum(0) - log_normal(0.0, 0.0, width), mean, width


def quadrature(low: float, high: float, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre panels, with points `step` apart on average: the points and ln weights."""
    points, weights = _PANEL
    edges = np.linspace(low, high, math.ceil((high - low) / (step * len(points))) + 1)
    half = (edges[1] - edges[0]) / 2
    nodes = edges[:-1, None] + half * (1 + points)
    return nodes.ravel(), np.tile(np.log(half * weights), len(nodes))


def log_uniform(rng: np.random.Generator, low: float, high: float, shape: Any = None) -> Any:
    return np.exp(rng.uniform(math.log(low), math.log(high), shape))


def log_uniform_count(rng: np.random.Generator, low: int, high: int) -> int:
    return int(log_uniform(rng, low, high + 1))


def rotation(rng: np.random.Generator, dimension: int) -> np.ndarray:
    return (
        stats.special_ortho_group.rvs(dimension, random_state=rng) if dimension > 1 else np.eye(1)
    )


def turned(turn: Any, x: Any) -> Any:
    """The last axis of `x` in turned coordinates. A `turn` of None costs nothing."""
    return x if turn is None else x @ turn.T
