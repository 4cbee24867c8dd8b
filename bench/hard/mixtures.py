"""The kinds that are made of components: mixtures, spikes on a plateau, and products of blocks."""

import itertools
import math

import jax
import numpy as np
from jax import Array
from scipy import special

from bench.hard import components
from bench.hard.components import Components
from bench.hard.pieces import (
    LEAK,
    Draft,
    Peak,
    Prior,
    log_uniform,
    log_uniform_count,
    rotation,
    turned,
)

MIRRORS = 3
# Up to here, modes differ in width by up to ten times, and normal ones stand among Student-t's.
# Beyond, the differences shrink as 1 / dimension, or the widest mode would hide all the others.
FEW_DIMENSIONS = 6
# Turned blocks can't be told apart by their coordinates, so their modes are held to hundreds.
MOST_TURNED_BLOCKS = 5


def sum_log_likelihood(x: Array, parts: Components) -> Array:
    return jax.nn.logsumexp(components.log_terms(x, parts))


def sum_draft(description: str, parts: Components, prior: Prior, *left_out: int) -> Draft:
    log_evidence = special.logsumexp(components.log_masses(parts, prior))
    distribution = prior.distribution(parts.centres.shape[1])
    return Draft(description, sum_log_likelihood, distribution, (parts,), log_evidence, *left_out)


def _oriented(rng, prior, centres, widths, freedom, leak, turn=True) -> tuple[Components, Prior]:
    """Turn the components, if Z stays exact, and widen a box to hold them if they are turned."""
    count, dimension = centres.shape
    if dimension == 1 or (prior.uniform and np.isfinite(freedom).any()):
        # Blocks are stacked, so one that isn't mirrored gets mirrors that do nothing.
        idle = None if turn else np.zeros((count, min(dimension, MIRRORS), dimension))
        return components.densities(centres, widths, idle, freedom), prior
    mirrors = rng.normal(size=(count, min(dimension, MIRRORS), dimension))
    mirrors /= np.linalg.norm(mirrors, axis=-1, keepdims=True)
    turn = rotation(rng, dimension) if turn else None
    parts = components.densities(turned(turn, centres), widths, mirrors, freedom, turn)
    if prior.uniform:
        prior = Prior(True, max(prior.width, components.holding_width(parts, leak)))
    return parts, prior


def _shapes(rng: np.random.Generator, count: int, dimension: int) -> np.ndarray:
    """Widths along the axes, with a geometric mean of 1, in another order for each component."""
    logs = np.linspace(-0.5, 0.5, dimension) * rng.uniform(0, math.log(8)) * (dimension > 1)
    return np.exp(rng.permuted(np.tile(logs, (count, 1)), axis=1))


def _modes(rng, prior, count, dimension, heavy) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Centres, widths and degrees of freedom."""
    spread = rng.uniform(0.2, 1) * math.log(10) * min(1, FEW_DIMENSIONS / dimension)
    sizes = log_uniform(rng, 0.03, 0.2) * np.exp(-rng.uniform(0, spread, (count, 1)))
    freedom = log_uniform(rng, 3, 10) * np.exp(rng.uniform(0, spread, count))
    light = (rng.random(count) < 0.3) & (dimension <= FEW_DIMENSIONS) | (not heavy)
    centres = rng.uniform(0.5, 0.95) * prior.draw(rng, (count, dimension))
    return centres, sizes * _shapes(rng, count, dimension), np.where(light, np.inf, freedom)


def mixture(rng: np.random.Generator, dimension: int, prior: Prior) -> Draft:
    count, heavy = log_uniform_count(rng, 2, 40), rng.random() < 0.4
    for redrawn in itertools.count():
        parts, held = _oriented(rng, prior, *_modes(rng, prior, count, dimension, heavy), LEAK)
        parts = components.with_shares(parts, held, rng.uniform(0.3, 1.5) * rng.normal(size=count))
        parts = parts.only(components.traceable(rng, parts, held))
        if (kept := len(parts.centres)) >= 2:
            description = f"{kept}-modes" + "-student" * bool(parts.heavy.any())
            return sum_draft(description, parts, held, count - kept, redrawn)


def spike(rng: np.random.Generator, dimension: int, prior: Prior) -> Draft:
    centred, heavy = rng.random() < 0.35, rng.random() < 0.25
    for redrawn in itertools.count():
        broad, ratio = log_uniform(rng, 0.1, 0.4), log_uniform(rng, 3, 30)
        widths = np.array([[broad], [broad / ratio]]) * _shapes(rng, 2, dimension) ** 0.5
        # In each coordinate, from half a width of the spike to one and a half of the plateau.
        offset = 0.0 if centred else log_uniform(rng, 0.5 * broad / ratio, 1.5 * broad)
        plateau = 0.5 * prior.draw(rng, dimension)
        centres = np.stack([plateau, plateau + offset * rng.normal(size=dimension)])
        freedom = np.array([log_uniform(rng, 3, 30) if heavy else np.inf, np.inf])
        parts, held = _oriented(rng, prior, centres, widths, freedom, LEAK)
        parts = components.with_shares(parts, held, np.log([1, log_uniform(rng, 0.2, 100)]))
        if components.traceable(rng, parts, held).all():
            place = "centred" if centred else "off-centre"
            description = f"{place}-{ratio:.0f}x" + "-student" * heavy
            return sum_draft(description, parts, held, 0, redrawn)


def blocks_log_likelihood(x: Array, turn: Array | None, parts: Components, rest: Peak) -> Array:
    """`parts` has a leading axis of blocks."""
    x, (count, _, size) = turned(turn, x), parts.centres.shape
    terms = components.log_terms(x[: count * size].reshape(count, size), parts)
    return jax.nn.logsumexp(terms, axis=-1).sum() + rest.log_likelihood(x[count * size :])


def blocks(rng: np.random.Generator, dimension: int, prior: Prior) -> Draft:
    size = int(rng.integers(1, min(3, dimension // 2) + 1))
    modes, heavy = int(rng.integers(2, 5)), rng.random() < 0.3
    count = int(rng.integers(max(2, dimension // size // 2), dimension // size + 1))
    # Only a normal prior is the same in turned coordinates.
    turn = rotation(rng, dimension) if not prior.uniform and rng.random() < 0.4 else None
    count = count if turn is None else min(count, MOST_TURNED_BLOCKS)
    drawn = []
    for _ in range(count):
        centres, widths, freedom = _modes(rng, prior, modes, size, heavy)
        drawn.append(_oriented(rng, prior, centres, widths, freedom, LEAK / count, turn=False))
    rest = Peak.drawn(rng, prior, dimension - count * size)
    prior = max(held for _, held in drawn)
    log_evidence, dropped, rows = rest.log_evidence(prior), 0, []
    for parts, _ in drawn:
        parts = components.with_shares(parts, prior, rng.normal(size=modes))
        kept = components.traceable(rng, parts, prior)
        log_evidence += special.logsumexp(components.log_masses(parts.only(kept), prior))
        dropped += int(np.sum(~kept))
        rows.append(parts._replace(log_heights=np.where(kept, parts.log_heights, -np.inf)))
    args = (turn, jax.tree.map(lambda *fields: np.stack(fields), *rows), rest)
    description = f"{count}x{size}-of-{modes}-modes" + "-student" * heavy
    description += "-turned" * (turn is not None)
    distribution = prior.distribution(dimension)
    return Draft(description, blocks_log_likelihood, distribution, args, log_evidence, dropped)
