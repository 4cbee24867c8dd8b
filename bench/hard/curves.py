"""Thin curves: each coordinate of a pair or a chain follows a bend of the one before it."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from scipy import special

from bench.hard.pieces import (
    LEAK,
    REACH,
    Draft,
    Peak,
    Prior,
    log_normal,
    log_uniform,
    quadrature,
    rotation,
    turned,
)

LONGEST_CHAIN = 12


def banana(u: Any) -> Any:
    return u**2


def cubic(u: Any) -> Any:
    return u**3 / 3 - u


def sine(u: Any) -> Any:
    return 2 * u.__array_namespace__().sin(2 * u)


class Curves(NamedTuple):
    """A row for each chain, in its own units u = (x − origins) / scales.

    Each u but the last is N(anchors, spreads²), and each but the first is also
    N(gains × bend(the one before), thickness²). A pair is a chain of two.
    """

    origins: np.ndarray  # (chain, coordinate); the others are (chain, 1)
    scales: np.ndarray
    anchors: np.ndarray
    spreads: np.ndarray
    gains: np.ndarray
    thickness: np.ndarray


def curves_log_likelihood(
    bend: Callable, x: Array, turn: Array | None, curves: Curves, rest: Peak
) -> Array:
    x, size = turned(turn, x), curves.origins.size
    u = (x[:size].reshape(curves.origins.shape) - curves.origins) / curves.scales
    along = log_normal(u[:, :-1], curves.anchors, curves.spreads)
    across = log_normal(u[:, 1:], curves.gains * bend(u[:, :-1]), curves.thickness)
    return (along + across).sum() + rest.log_likelihood(x[size:])


def chain_log_evidence(bend: Callable, chain: Curves, prior: Prior) -> float:
    """One row's integral over the prior, by its transfer operator from the last link back."""
    origins, (scale, anchor, spread, gain, thickness) = chain.origins, np.ravel(chain[1:])
    # A link is narrower in the coordinate before it, by the slope of the bend.
    step = scale * min(thickness, spread) / 4

    def nodes(origin: float) -> tuple[np.ndarray, np.ndarray]:
        centre, reach = origin + scale * anchor, scale * spread * REACH
        x, log_weights = prior.nodes(centre - reach, centre + reach, step)
        u = (x - origin) / scale
        return u, log_weights + log_normal(u, anchor, spread)

    u, logs = nodes(origins[-2])
    logs += prior.log_overlap(origins[-1] + scale * gain * bend(u), scale * thickness)
    for origin in origins[-3::-1]:
        before, log_weights = nodes(origin)
        links = np.exp(log_normal(u, gain * bend(before)[:, None], thickness))
        with np.errstate(divide="ignore"):
            logs = np.log(links @ np.exp(logs - logs.max())) + logs.max() + log_weights
        u = before
    return float(special.logsumexp(logs)) + math.log(scale)


def holding_width(bend: Callable, pairs: Curves, rest: Peak, turn: np.ndarray) -> float:
    """Half the side of a box that holds all but `LEAK` of turned pairs, by Chernoff's bound."""
    size, dimension = pairs.origins.size, len(turn)
    # Half of the leak is allowed for the ends of the curves, and half for the walls.
    end = -special.ndtri(LEAK / 2 / size)
    z, log_weights = quadrature(-end, end, 0.2)
    log_weights = log_weights + log_normal(z, 0.0, 1.0)
    u = pairs.anchors + pairs.spreads * z
    first = pairs.origins[:, :1] + pairs.scales * u
    second = pairs.origins[:, 1:] + pairs.scales * pairs.gains * bend(u)
    rates = np.geomspace(0.3, 300, 24)
    widths = []
    for normal in np.concatenate([turn.T, -turn.T]):
        along, across, others = normal[:size:2, None], normal[1:size:2, None], normal[size:]
        heights = rates[:, None, None] * (along * first + across * second)
        top = heights.max(-1)
        cumulants = (np.log(np.exp(heights - top[..., None] + log_weights).sum(-1)) + top).sum(-1)
        variance = np.sum((across * pairs.scales * pairs.thickness) ** 2)
        variance += np.sum((others * rest.widths) ** 2)
        cumulants += rates * (others @ rest.centres) + rates**2 * variance / 2
        widths.append(np.min((cumulants + math.log(4 * dimension / LEAK)) / rates))
    return float(max(widths))


def curves_draft(
    description: str, bend: Callable, turn: Any, curves: Curves, rest: Peak, prior: Prior
) -> Draft:
    """In a box, only pairs may be turned, and it is widened if it doesn't hold them."""
    dimension = curves.origins.size + len(rest.centres)
    if prior.uniform and turn is not None:
        prior = Prior(True, max(prior.width, holding_width(bend, curves, rest, turn)))
        log_volume = 2 * np.log(curves.scales).sum()
        log_evidence = log_volume - dimension * math.log(2 * prior.width)
    else:
        chains = (Curves(*row) for row in zip(*curves, strict=True))
        log_evidence = sum(chain_log_evidence(bend, chain, prior) for chain in chains)
        log_evidence += rest.log_evidence(prior)
    likelihood, args = partial(curves_log_likelihood, bend), (turn, curves, rest)
    return Draft(description, likelihood, prior.distribution(dimension), args, log_evidence)


def curve(rng: np.random.Generator, dimension: int, prior: Prior) -> Draft:
    is_chain = dimension > 2 and rng.random() < 0.25
    if is_chain:
        # Rosenbrock's valley, or one as mild: a steeper bend, repeated, is a chaotic map.
        count, length = 1, int(rng.integers(3, min(dimension, LONGEST_CHAIN) + 1))
        bend, gain = ((banana, rng.uniform(0.5, 1)), (sine, rng.uniform(0.25, 0.4)))[
            rng.integers(2)
        ]
        description, is_turned = f"{bend.__name__}-chain-of-{length}", not prior.uniform
    else:
        count, length = int(rng.choice([1, rng.integers(dimension // 2) + 1, dimension // 2])), 2
        bend, gain = (banana, sine, cubic)[rng.integers(3)], rng.uniform(0.3, 1)
        description, is_turned = f"{bend.__name__}-{count}-pairs", rng.random() < 0.8
    rows = (count, 1)
    curves = Curves(
        origins=0.5 * prior.draw(rng, (count, length)),
        scales=log_uniform(rng, 0.05, 0.2) * log_uniform(rng, 0.7, 1.4, rows),
        anchors=rng.uniform(0, 1, rows),
        spreads=np.ones(rows),
        gains=np.full(rows, gain),
        thickness=np.clip(
            log_uniform(rng, 0.05, 0.5) * log_uniform(rng, 0.7, 1.4, rows), 0.05, 0.5
        ),
    )
    rest = Peak.drawn(rng, prior, dimension - count * length)
    turn = rotation(rng, dimension) if is_turned else None
    return curves_draft(description + "-turned" * is_turned, bend, turn, curves, rest, prior)
