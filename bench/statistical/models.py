"""Each function gives a `Case`: a likelihood for NumPy or JAX, its prior, and the exact ln Z.

A likelihood takes the array module and parameters with any leading axes. Coefficients have standard
normal priors, so data in the wrong units conflict with them. Scales are log-uniform.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.special import gammaln, logsumexp

import semis_jax as sj

SCALES = 0.01, 100.0
LOG_ROOT_TAU = 0.5 * math.log(math.tau)


class Case(NamedTuple):
    log_likelihood: Callable[[Any, Any], Any]
    prior: Any
    log_evidence: float

    def model(self, has_gradient: bool) -> sj.Model:
        own = self.log_likelihood
        if has_gradient:
            return sj.Model(lambda point: own(jnp, point), self.prior)
        return sj.Model.from_numpy(lambda rows: own(np, rows), self.prior, vectorized=True)


def _scale_grid(count: int, ends: Any = SCALES) -> np.ndarray:
    """Midpoints of equal prior mass."""
    return np.geomspace(*ends, 2 * count + 1)[1::2]


def _over_scale(log_likelihoods: Callable[[np.ndarray], np.ndarray], count: int = 3000) -> float:
    """ln of the prior mean. A second grid resolves a posterior that is pressed against a bound."""
    logs, edges = log_likelihoods(_scale_grid(count)), np.geomspace(*SCALES, count + 1)
    cells = np.flatnonzero(logs > logs.max() - 40)
    low, high = max(cells[0] - 1, 0), min(cells[-1] + 2, count)
    inner = _log_mean(log_likelihoods(_scale_grid(count, edges[[low, high]])))
    return inner + math.log((high - low) / count)


def _log_mean(logs: np.ndarray) -> float:
    return float(logsumexp(logs) - math.log(logs.size))


def _normal(xp: Any, misses: Any, deviation: Any) -> Any:
    return -0.5 * (misses / deviation) ** 2 - xp.log(deviation) - LOG_ROOT_TAU


def _log_sum(xp: Any, logs: Any) -> Any:
    """Over the last axis."""
    top = logs.max(axis=-1)
    return top + xp.log(xp.exp(logs - top[..., None]).sum(axis=-1))


def _spectrum(design: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variances that unit coefficients give the data's principal components, and those."""
    axes, values, _ = np.linalg.svd(design)
    return np.pad(values**2, (0, len(y) - len(values))), y @ axes


def regression(design: np.ndarray, y: np.ndarray) -> Case:
    """With an unknown noise, given which it is normal."""
    variances, components = _spectrum(design, y)

    def given_noise(noises: np.ndarray) -> np.ndarray:
        return _normal(np, components, np.sqrt(variances + noises[:, None] ** 2)).sum(axis=1)

    def log_likelihood(xp: Any, point: dict) -> Any:
        return _normal(xp, y - point["w"] @ design.T, point["noise"][..., None]).sum(axis=-1)

    prior = {"w": sj.Normal(shape=design.shape[1]), "noise": sj.LogUniform(*SCALES)}
    return Case(log_likelihood, prior, _over_scale(given_noise))


def random_effects(design: np.ndarray, y: np.ndarray) -> Case:
    """Effects of an unknown spread, under an unknown noise: groups, or the steps of a walk."""
    (variances, components), grid = _spectrum(design, y), _scale_grid(900)
    logs = [
        _normal(np, components, np.sqrt(spread**2 * variances + grid[:, None] ** 2)).sum(axis=1)
        for spread in grid
    ]

    def log_likelihood(xp: Any, point: dict) -> Any:
        means = point["spread"][..., None] * point["z"] @ design.T
        return _normal(xp, y - means, point["noise"][..., None]).sum(axis=-1)

    scale = sj.LogUniform(*SCALES)
    prior = {"z": sj.Normal(shape=design.shape[1]), "spread": scale, "noise": scale}
    return Case(log_likelihood, prior, _log_mean(np.array(logs)))


def robust(y: np.ndarray, freedom: float, scale: float) -> Case:
    """A mean for each row, under Student-t errors of a known scale. Each may have two modes."""
    constant = gammaln((freedom + 1) / 2) - gammaln(freedom / 2)
    constant -= math.log(scale * math.sqrt(math.pi * freedom))

    def terms(xp: Any, misses: Any) -> Any:
        return (constant - (freedom + 1) / 2 * xp.log1p((misses / scale) ** 2 / freedom)).sum(-1)

    step = min(scale, 1.0) / 50
    grid = np.arange(-abs(y).max() - 9, abs(y).max() + 9, step)
    rows = [logsumexp(terms(np, row - grid[:, None]) + _normal(np, grid, 1.0), b=step) for row in y]
    return Case(
        lambda xp, means: terms(xp, y - means[..., None]).sum(axis=-1),
        sj.Normal(shape=len(y)),
        float(sum(rows)),
    )


def mixture(y: np.ndarray, centres: np.ndarray, width: float, noise: float) -> Case:
    """Equal weights, and means whose priors have these centres. It sums over all allocations."""
    members = (np.arange(2 ** len(y))[:, None] >> np.arange(len(y))) & 1
    counts, subsets = members.sum(axis=1), np.arange(len(members))
    outer, inner = np.nonzero(subsets[:, None] & subsets == subsets)
    firsts, logs = np.searchsorted(outer, subsets), np.where(subsets == 0, 0.0, -np.inf)
    for centre in centres:
        shrunk = (members @ (y - centre)) ** 2 / (counts + (noise / width) ** 2) / noise**2
        own = members @ _normal(np, y - centre, noise) + shrunk / 2
        own -= np.log1p(counts * (width / noise) ** 2) / 2
        logs = np.logaddexp.reduceat(logs[outer - inner] + own[inner], firsts)
    log_weight = -math.log(len(centres))

    def log_likelihood(xp: Any, means: Any) -> Any:
        terms = log_weight + _normal(xp, y[:, None] - means[..., None, :], noise)
        return _log_sum(xp, terms).sum(axis=-1)

    return Case(log_likelihood, sj.Normal(centres, width), float(logs[-1] + len(y) * log_weight))


def selection(design: np.ndarray, y: np.ndarray, noise: float, share: float) -> Case:
    """Each predictor is in the model if its uniform is under `share`. It sums over all models."""
    logs = []
    for is_in in map(np.array, itertools.product([False, True], repeat=design.shape[1])):
        variances, components = _spectrum(design * is_in, y)
        own = _normal(np, components, np.sqrt(variances + noise**2)).sum()
        logs.append(own + np.log(np.where(is_in, share, 1 - share)).sum())

    def log_likelihood(xp: Any, point: dict) -> Any:
        return _normal(xp, y - (point["w"] * (point["in"] < share)) @ design.T, noise).sum(axis=-1)

    count = design.shape[1]
    prior = {"w": sj.Normal(shape=count), "in": sj.Uniform(0.0, 1.0, shape=count)}
    return Case(log_likelihood, prior, float(logsumexp(logs)))


def change_points(y: np.ndarray, count: int, width: float) -> Case:
    """Levels of this prior width under unit noise, which change at the floors of `count` uniforms.

    It sums over how many changes fall on each place in turn.
    """
    sums, size = np.append(0, np.cumsum(y)), len(y)
    constant = _normal(np, y, 1.0).sum()

    def segments(end: int) -> np.ndarray:
        """ln of the gain of a level from each earlier place to this one."""
        precisions = end - np.arange(end) + width**-2
        return (sums[end] - sums[:end]) ** 2 / precisions / 2 - np.log(width * precisions**0.5)

    # By the last change's place and the changes so far. Those that tie come in only one order.
    ties, logs = -gammaln(np.arange(count + 1) + 1), np.empty((size, count + 1))
    logs[0] = ties
    for place in range(1, size):
        before = logsumexp(logs[:place] + segments(place)[:, None], axis=0)
        each = (logsumexp(before[:made] + ties[made:0:-1]) for made in range(1, count + 1))
        logs[place] = [-np.inf, *each]
    total = logsumexp(logs[:, count] + segments(size)) - ties[count] - count * math.log(size)

    def log_likelihood(xp: Any, point: dict) -> Any:
        places, levels = xp.sort(point["places"].astype(int), axis=-1), point["levels"]
        totals = xp.diff(xp.asarray(sums)[places], prepend=0, append=sums[-1])
        lengths = xp.diff(places, prepend=0, append=size)
        return constant + (levels * (totals - lengths * levels / 2)).sum(axis=-1)

    prior = {
        "places": sj.Uniform(0.0, size, shape=count),
        "levels": sj.Normal(0.0, width, shape=count + 1),
    }
    return Case(log_likelihood, prior, float(constant + total))


def potts(spins: int, coupling: float, fields: np.ndarray) -> Case:
    """The mean-field Potts model in Hubbard and Stratonovich's form, with a field on each colour.

    `coupling` is over that of the first-order transition. It sums over the colours' counts.
    """
    colours, counts = len(fields), np.arange(spins + 1)
    beta = coupling * 2 * (colours - 1) * math.log(colours - 1) / (colours - 2)
    rests, logs = counts[:, None] - counts, np.where(counts == 0, gammaln(spins + 1), -np.inf)
    for field in fields:
        own = beta * counts**2 / (2 * spins) + field * counts - gammaln(counts + 1)
        logs = logsumexp(np.where(rests >= 0, logs[rests] + own, -np.inf), axis=1)
    return Case(
        lambda xp, normals: spins * _log_sum(xp, math.sqrt(beta / spins) * normals + fields),
        sj.Normal(shape=colours),
        float(logs[-1]),
    )
