"""The named hard problems, each with its evidence worked out: `named(name)`."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special, stats

import semis_jax as sj
from bench.hard import components, copies, curves, mixtures
from bench.hard.generator import Problem, finished
from bench.hard.pieces import (
    LOG_ROOT_TWO_PI,
    Draft,
    Peak,
    Prior,
    log_normal,
    merged_normals,
    quadrature,
)

_NO_PEAK = Peak(np.zeros(0), np.ones(0))


def named(name: str) -> Problem:
    if name not in _BUILDERS:
        raise ValueError(f"There is no hard problem {name!r}. Choose from {', '.join(NAMES)}.")
    return finished(name, _BUILDERS[name][0], draft(name))


def draft(name: str) -> Draft:
    return _BUILDERS[name][1]()


def _spike() -> Draft:
    """Skilling's spike in 20 dimensions, with 100 times its plateau's mass, moved off centre."""
    parts = components.densities(np.outer([0.031, 0.0], np.ones(20)), np.array([[0.01], [0.1]]))
    parts = parts._replace(log_heights=parts.log_heights + np.log([100, 1]))
    return mixtures.sum_draft("", parts, Prior(True, 0.5))


def _forty_modes() -> Draft:
    """GMM40 in 50 dimensions (Blessing and others)."""
    centres = np.random.default_rng(0).uniform(-40, 40, size=(40, 50))
    return mixtures.sum_draft("", components.densities(centres, 1.0), Prior(False, 40.0))


def rosenbrock_log_likelihood(x: Array) -> Array:
    before, after = x[:-1], x[1:]
    return -jnp.sum((before - 1) ** 2) - 100 * jnp.sum((after - before**2) ** 2)


def _rosenbrock() -> Draft:
    """The chained valley in 10 dimensions: a chain of bananas, less their normalising factors."""
    prior, links, spread, thickness = Prior(True, 5.0), 9, 2**-0.5, 200**-0.5
    chain = curves.Curves(np.zeros(links + 1), 1.0, 1.0, spread, 1.0, thickness)
    log_evidence = curves.chain_log_evidence(curves.banana, chain, prior)
    log_evidence += links * math.log(2 * math.pi * spread * thickness)
    return Draft("", rosenbrock_log_likelihood, prior.distribution(links + 1), (), log_evidence)


def _turned_banana(dimension: int) -> Draft:
    ones = np.ones((dimension // 2, 1))
    pairs = curves.Curves(np.zeros((len(ones), 2)), ones, ones, 0.7 * ones, ones, 0.07 * ones)
    turn = stats.special_ortho_group(dimension, seed=5).rvs()
    return curves.curves_draft("", curves.banana, turn, pairs, _NO_PEAK, Prior(True, 20.0))


def clusters_log_likelihood(means: Array, data: Array) -> Array:
    terms = log_normal(data[:, None], means, 1.0) - math.log(means.size)
    return jax.nn.logsumexp(terms, axis=1).sum()


def _labels(count: int) -> Draft:
    """Clusters of 15 points, 14 deviations apart: only the ways to label whole clusters count."""
    prior, noise = Prior(False, 30.0), np.random.default_rng(1).standard_normal((count, 15))
    data = noise.T + 14 * np.arange(count) - 7 * count
    log_factor, mean, width = merged_normals(data, np.ones_like(data))
    one_labelling = np.sum(log_factor + prior.log_overlap(mean, width))
    log_evidence = one_labelling + math.lgamma(count + 1) - data.size * math.log(count)
    args = (data.T.ravel(),)
    return Draft("", clusters_log_likelihood, prior.distribution(count), args, log_evidence)


def _ordered() -> Draft:
    """A peak in six parameters whose prior sorts the unit cube."""
    peak = Peak(0.2 + 0.12 * np.arange(6), np.full(6, 0.02))
    about_zero = Peak(peak.centres[:, None] - 0.5, peak.widths[:, None])
    log_evidence = copies.sorted_log_evidence(about_zero, Prior(True, 0.5))
    return Draft("", _peak_log_likelihood, sj.UnitCube(jnp.sort, 6), (peak,), log_evidence)


def _peak_log_likelihood(x: Array, peak: Peak) -> Array:
    return peak.log_likelihood(x)


def _double_well(x: Array) -> Array:
    return x * (0.5 + x * (6 - x**2))


def many_well_log_likelihood(x: Array) -> Array:
    wells, plain = x
    return jnp.sum(_double_well(wells) - 0.5 * plain**2)


def _many_well() -> Draft:
    """Sixteen tilted double wells, each beside a normal (Midgley and others)."""
    prior, count = Prior(True, 6.0), 16
    x, log_weights = prior.nodes(-np.inf, np.inf, 0.02)
    well = special.logsumexp(_double_well(x) + log_weights)
    log_evidence = count * (well + prior.log_overlap(0.0, 1.0) + LOG_ROOT_TWO_PI)
    return Draft("", many_well_log_likelihood, prior.distribution((2, count)), (), log_evidence)


def tones_log_likelihood(params: dict, times: Array, data: Array) -> Array:
    angles = jnp.outer(times, 2 * math.pi / params["period"])
    signal = jnp.sum(params["a"] * jnp.sin(angles) + params["b"] * jnp.cos(angles), axis=1)
    return log_normal(data, signal, 1.0).sum()


def tones_log_evidence(times: np.ndarray, data: np.ndarray, periods: tuple, size: float) -> float:
    """Two tones in unit noise: quadrature in frequency, exact in the N(0, size²) amplitudes."""
    # A peak is about as narrow as a cycle over the record, divided by its signal-to-noise ratio.
    step = 0.5 / (np.ptp(times) * np.linalg.norm(data))
    frequencies, log_weights = quadrature(1 / periods[1], 1 / periods[0], step)
    log_weights -= np.log(frequencies * math.log(periods[1] / periods[0]))
    angles = 2 * math.pi * np.outer(frequencies, times)
    waves = size * np.stack([np.sin(angles), np.cos(angles)])
    total = -np.inf
    for rows in (slice(start, start + 16) for start in range(0, len(frequencies), 16)):
        columns = [*waves[:, rows, None], *waves[:, None], data]
        # The four amplitudes' precision, bordered by the data, for each pair of frequencies.
        gram = {
            (i, j): np.einsum("...t,...t", columns[i], columns[j], optimize=True) + (i == j < 4)
            for i in range(5)
            for j in range(i, 5)
        }
        logs = log_weights[rows, None] + log_weights - len(data) * LOG_ROOT_TWO_PI
        for pivot in range(4):  # to eliminate an amplitude is to integrate it out
            logs = logs - 0.5 * np.log(gram[pivot, pivot])
            for i, j in (pair for pair in gram if pair[0] > pivot):
                gram[i, j] = gram[i, j] - gram[pivot, i] * gram[pivot, j] / gram[pivot, pivot]
        total = np.logaddexp(total, special.logsumexp(logs - 0.5 * gram[4, 4]))
    return float(total)


def _two_tones() -> Draft:
    """Two periods in 70 unevenly spaced points, as in a search for planets."""
    rng, periods, size = np.random.default_rng(7), (1.5, 200.0), 2.0
    times = np.sort(120 * rng.random(70))
    turns = 2 * math.pi * times
    data = rng.standard_normal(70) + 1.6 * np.sin(turns / 11.3) + 0.75 * np.cos(turns / 2.9)
    amplitudes = sj.Normal(0.0, size, 2)
    prior = {"period": sj.LogUniform(*periods, 2), "a": amplitudes, "b": amplitudes}
    log_evidence = tones_log_evidence(times, data, periods, size)
    return Draft("", tones_log_likelihood, prior, (times, data), log_evidence)


def level_log_likelihood(params: dict, data: Array) -> Array:
    return log_normal(data, jnp.cumsum(params["e"]) * params["q"], params["r"]).sum()


def _local_level() -> Draft:
    """150 steps of a random walk of scale q, in noise of scale r. Exact by Kalman's filter."""
    steps, noise = np.random.default_rng(5).standard_normal((2, 150))
    data = 0.3 * steps.cumsum() + 0.4 * noise
    logs, log_weights = Prior(False, 1.0).nodes(-4.0, 3.0, 0.03)
    variances = np.exp(2 * (logs - 1))
    level, doubt, total = 0.0, 0.0, log_weights[:, None] + log_weights
    for value in data:
        doubt = doubt + variances[:, None]
        total += log_normal(value, level, np.sqrt(doubt + variances))
        gain = doubt / (doubt + variances)
        level, doubt = level + gain * (value - level), (1 - gain) * doubt
    scale = sj.LogNormal(-1.0, 1.0)
    prior = {"q": scale, "r": scale, "e": sj.Normal(shape=len(data))}
    return Draft("", level_log_likelihood, prior, (data,), special.logsumexp(total))


_BUILDERS = {
    "spike": ("spike", _spike),
    "rosenbrock": ("curve", _rosenbrock),
    "labels-6": ("copies", partial(_labels, 6)),
    "labels-8": ("copies", partial(_labels, 8)),
    "ordered": ("copies", _ordered),
    "two-tones": ("copies", _two_tones),
    "forty-modes": ("mixture", _forty_modes),
    "many-well": ("blocks", _many_well),
    "turned-banana-20": ("curve", partial(_turned_banana, 20)),
    "turned-banana-32": ("curve", partial(_turned_banana, 32)),
    "local-level": ("hierarchy", _local_level),
}
NAMES = tuple(_BUILDERS)
