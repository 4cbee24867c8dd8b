"""Exact symmetries: blocks of parameters whose labels can be swapped, or whose signs flipped."""

import itertools
import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import integrate, spatial, special

from bench.hard.pieces import (
    REACH,
    Draft,
    Peak,
    Prior,
    log_normal,
    log_uniform,
    log_uniform_count,
    merged_normals,
    rotation,
    turned,
)

MOST_LABELS = 8
MOST_SIGNS = 12
# Copies that don't overlap are at least this many widths apart.
APART = 8.0


def _split(x: Array, turn: Array | None, sites: Peak) -> tuple[Array, Array]:
    size = sites.centres.size
    return turned(turn, x[:size].reshape(sites.centres.shape)), x[size:]


def labels_log_likelihood(
    flips: bool, x: Array, turn: Array | None, sites: Peak, rest: Peak
) -> Array:
    """A mixture model with one measurement at each site, which any block may explain."""
    blocks, others = _split(x, turn, sites)
    blocks = jnp.concatenate([blocks, -blocks]) if flips else blocks
    terms = log_normal(blocks[:, None], sites.centres, sites.widths).sum(-1)
    return jax.nn.logsumexp(terms, axis=0).sum() + rest.log_likelihood(others)


def labels_log_evidence(flips: bool, sites: Peak, prior: Prior) -> float:
    """The sum over every way to share the sites among the blocks, a subset at a time."""
    count = len(sites.centres)
    subsets = np.arange(2**count)
    one_block = np.zeros(len(subsets))
    for subset in subsets[1:]:
        members = np.flatnonzero(subset >> np.arange(count) & 1)
        signs = np.array([*itertools.product((1, -1) if flips else (1,), repeat=len(members))])
        means = signs.T[:, :, None] * sites.centres[members, None]
        log_factor, mean, width = merged_normals(means, sites.widths[members, None])
        one_block[subset] = special.logsumexp((log_factor + prior.log_overlap(mean, width)).sum(1))
    whole, part = subsets[:, None], subsets
    total = one_block
    for _ in range(count - 1):
        terms = np.where(whole & part == part, total[whole ^ part] + one_block, -np.inf)
        total = special.logsumexp(terms, axis=1)
    return float(total[-1])


def sorted_log_likelihood(x: Array, turn: Array | None, sites: Peak, rest: Peak) -> Array:
    """The blocks meet the sites in the order of their first coordinates."""
    blocks, others = _split(x, turn, sites)
    return sites.log_likelihood(blocks[jnp.argsort(blocks[:, 0])]) + rest.log_likelihood(others)


def sorted_log_evidence(sites: Peak, prior: Prior) -> float:
    """One ordering's integral, nested from the least coordinate up, times their number."""
    centres, widths = sites.centres[:, 0], sites.widths[:, 0]
    low = max(np.min(centres - REACH * widths), -prior.reach)
    high = min(np.max(centres + REACH * widths), prior.reach)
    x = np.linspace(low, high, math.ceil(30 * (high - low) / widths.min()))
    below = np.ones_like(x)
    for centre, width in zip(centres, widths, strict=True):
        density = np.exp(log_normal(x, centre, width) + prior.log_density(x))
        below = integrate.cumulative_simpson(below * density, x=x, initial=0)
    others = Peak(sites.centres[:, 1:], sites.widths[:, 1:]).log_evidence(prior)
    return math.lgamma(len(centres) + 1) + math.log(below[-1]) + others


def signs_log_likelihood(x: Array, turn: Array | None, sites: Peak, rest: Peak) -> Array:
    """Each block is at its own site, or at minus that."""
    blocks, others = _split(x, turn, sites)
    terms = log_normal(jnp.stack([blocks, -blocks]), sites.centres, sites.widths).sum(-1)
    return jnp.logaddexp(*terms).sum() + rest.log_likelihood(others)


def _sites(rng, prior: Prior, count: int, size: int, form: str, overlap: bool) -> Peak:
    centres = 0.8 * prior.draw(rng, (count, size))
    # One to a stratum in the first coordinate, so that chance makes no two alike.
    places = (np.arange(count) + rng.uniform(0.25, 0.75, count)) / count
    flips = form in ("signs", "labels-and-signs")
    centres[:, 0] = 1.6 * (places if flips else 2 * places - 1)
    widths = log_uniform(rng, 0.02, 0.15) * log_uniform(rng, 0.4, 1, (count, size))
    if overlap:
        gap = rng.normal(size=size)
        gap *= np.sign(gap[0]) * rng.uniform(1.5, 5) / np.linalg.norm(gap) * widths[0]
        if form == "signs":
            centres[0] = gap / 2
        else:
            centres[0] = centres[1] - gap
        return Peak(centres, widths)
    if form == "signs":
        nearest = 2 * np.linalg.norm(centres, axis=1).min()
    else:
        images = np.concatenate([centres, -centres]) if flips else centres
        nearest = spatial.distance.pdist(images[:, :1] if form == "sorted" else images).min()
    return Peak(centres, widths * min(1, nearest / APART / widths.max()))


def copies(rng: np.random.Generator, dimension: int, prior: Prior) -> Draft:
    form = str(
        rng.choice(["labels", "sorted", "signs", "labels-and-signs"], p=[0.35, 0.15, 0.25, 0.25])
    )
    fewest, most = (1, MOST_SIGNS) if form == "signs" else (2, MOST_LABELS)
    count = log_uniform_count(rng, fewest, min(most, dimension))
    size = int(rng.choice([dimension // count, rng.integers(dimension // count) + 1]))
    overlap = rng.random() < 0.3
    sites = _sites(rng, prior, count, size, form, overlap)
    rest = Peak.drawn(rng, prior, dimension - count * size)
    # One turn for all blocks correlates their coordinates and keeps the symmetry.
    turn = None if prior.uniform or form == "sorted" else rotation(rng, size)
    if form == "signs":
        likelihood = signs_log_likelihood
        log_evidence = count * math.log(2) + sites.log_evidence(prior)
    elif form == "sorted":
        likelihood, log_evidence = sorted_log_likelihood, sorted_log_evidence(sites, prior)
    else:
        likelihood = partial(labels_log_likelihood, form != "labels")
        log_evidence = labels_log_evidence(form != "labels", sites, prior)
    description = f"{form}-{count}x{size}" + "-overlapping" * overlap
    log_evidence += rest.log_evidence(prior)
    args = (turn, sites, rest)
    return Draft(description, likelihood, prior.distribution(dimension), args, log_evidence)
