"""Guess a group from ties in ln L, keep the part that helps, and put that to the proof."""

import math

import numpy as np
from jax.sharding import Mesh

from semis_jax.maths.runtime.arrays import Array, firm, namespace
from semis_jax.maths.runtime.control import when
from semis_jax.maths.runtime.trees import choose
from semis_jax.maths.symmetry import Symmetry, fold, is_trivial, no_symmetry, scattered
from semis_jax.maths.variates import golden_points, normals
from semis_jax.methods.default.symmetries.domain import TRIALS, helpful_part, with_walls
from semis_jax.methods.default.symmetries.exchanges import TRIED_PARTICLES, find_exchanges
from semis_jax.methods.default.symmetries.flips import find_flips, look
from semis_jax.methods.default.symmetries.trials import Subject, agree, ask, is_unchanged, spaced
from semis_jax.modelling.base import is_concrete
from semis_jax.modelling.evaluation import Tally
from semis_jax.modelling.model import Model

# The search holds tables of all pairs of coordinates, and may ask ln L for each.
MOST_DIMENSIONS = 256
# The walls are fitted to this many particles, and a group is proved at the images of as many.
FITTED_PARTICLES = 512
# It is also proved at this many points of the prior, and as many between that and the posterior.
WIDE_POINTS = 128
# Out there a likelihood may be ill-conditioned, so this many times the rounding is allowed.
WIDE_SLACK = 30.0


def find(
    key: Array,
    model: Model,
    mesh: Mesh | None,
    positions: Array,
    log_likelihoods: Array,
    tally: Tally,
    max_calls: Array = math.inf,
) -> tuple[Symmetry, Tally]:
    """The symmetry to fold by, given posterior particles in any of their labellings.

    `tally.calls` never passes `max_calls`. What couldn't be proved by then isn't found.
    """
    xp, dimension = namespace(positions), model.dimension
    nothing = firm(no_symmetry(dimension, xp))
    # Under `jit`, an exception of a NumPy likelihood at a trial point would end the run.
    if dimension > MOST_DIMENSIONS or (model.on_host and not is_concrete(positions)):
        return nothing, tally
    subject = Subject(model, mesh, positions, log_likelihoods, max_calls)
    counts = TRIED_PARTICLES, TRIALS, 2 * WIDE_POINTS, 2 * WIDE_POINTS, FITTED_PARTICLES
    drawn = normals(key, (sum(counts) + len(positions), dimension))
    for_guesses, for_walls, *for_proof, for_copies = xp.split(drawn, np.cumsum(counts))

    def keep_helpful(symmetry: Symmetry) -> Symmetry:
        symmetry = with_walls(symmetry, spaced(subject, FITTED_PARTICLES)[0], for_walls)
        return helpful_part(symmetry, scattered(symmetry, positions, for_copies))

    def keep_proved(found: tuple[Symmetry, Tally]) -> tuple[Symmetry, Tally]:
        holds, tally = _prove(subject, *found, *for_proof)
        return choose(holds, found[0], nothing), tally

    axes, tally = look(subject, tally)
    flips, tally = find_flips(subject, axes, tally)
    symmetry, tally = find_exchanges(
        subject, axes, nothing._replace(flips=flips), for_guesses, tally
    )
    symmetry = firm(when(~is_trivial(symmetry), keep_helpful, symmetry))
    return when(~is_trivial(symmetry), keep_proved, (symmetry, tally))


def _prove(
    subject: Subject,
    symmetry: Symmetry,
    tally: Tally,
    prior_draws: Array,
    wide_normals: Array,
    near_normals: Array,
) -> tuple[Array, Tally]:
    """Whether random members of the group leave ln L as it is, and fold to the same point.

    If the true symmetries are only a part of the group, they are at most half of it.
    """
    xp, (particles, before) = namespace(prior_draws), spaced(subject, len(near_normals))
    # Between the origin, the posterior and the prior lie features that neither sample shows.
    between = np.arange(len(prior_draws))[:, None] % 2
    shares = golden_points(len(prior_draws))[:, None]
    reach = np.linspace(0, 1, len(prior_draws))[:, None] ** 2
    wide = xp.where(between, shares * particles[: len(shares)] + reach * prior_draws, prior_draws)
    originals = xp.concatenate([wide, particles])
    images = scattered(symmetry, originals, xp.concatenate([wide_normals, near_normals]))
    # The particles' images come last, so that the proof fails if the calls run out.
    points = xp.concatenate([wide, images])
    values, tally = ask(subject, xp.ones(len(points), bool), lambda rows: points[rows], tally)
    at_wide, at_images, after = xp.split(values, [len(wide), 2 * len(wide)])
    is_symmetric = agree(at_wide, at_images, WIDE_SLACK).all() & is_unchanged(before, after).all()
    # Flips and exchanges that overlap in some other way than `Symmetry` allows would fail here.
    folded = fold(symmetry, xp.stack([wide, images[: len(wide)]]))
    return is_symmetric & (folded[0] == folded[1]).all(), tally
