"""Guess a group from ties in ln L, keep the part that helps, and put that to the proof."""

import math

import numpy as np
from jax.sharding import Mesh

from semis_jax.maths.runtime.arrays import Array, firm
from semis_jax.maths.symmetry import Symmetry, fold, is_trivial, no_symmetry, scattered
from semis_jax.maths.variates import normals, split
from semis_jax.methods.default.remedies.symmetries.domain import TRIALS, helpful_part, with_walls
from semis_jax.methods.default.remedies.symmetries.exchanges import find_exchanges
from semis_jax.methods.default.remedies.symmetries.flips import find_flips, look
from semis_jax.methods.default.remedies.symmetries.trials import Subject, spaced
from semis_jax.methods.default.remedies.symmetries.witnesses import are_symmetries, summon
from semis_jax.modelling.evaluation import Tally
from semis_jax.modelling.model import Model

# The search holds tables of all pairs of coordinates, and may ask ln L for each.
MOST_DIMENSIONS = 256
# A guess is tried at this many particles and wide points. The second number is the larger since
# only some components of a mixture matter at any one of them.
TRIAL = 12, 28
# The group that is kept is proved at this many, so that 1% of the mass would be enough to break it.
PROOF = 1024, 256
FITTED_PARTICLES = 512


def find(
    key: Array,
    model: Model,
    mesh: Mesh | None,
    positions: Array,
    log_likelihoods: Array,
    tally: Tally,
    max_calls: Array = math.inf,
    is_keen: Array = False,
) -> tuple[Symmetry, Tally]:
    """The symmetry to fold by, given posterior particles in any of their labellings.

    It is the part of the group that `helpful_part` keeps.
    `tally.calls` never passes `max_calls`. What couldn't be proved by then isn't found.
    """
    dimension = model.dimension
    nothing = firm(no_symmetry(dimension))
    if dimension > MOST_DIMENSIONS:
        return nothing, tally
    subject = Subject(model, mesh, positions, log_likelihoods, max_calls)
    keys, ends = split(key, 2), np.cumsum([TRIAL[1], sum(TRIAL), TRIALS, len(positions)])
    drawn = normals(keys[0], (int(ends[-1]), dimension))
    for_witnesses, for_guesses, for_walls, for_copies = np.split(drawn, ends[:-1])
    witnesses = summon(subject, TRIAL[0], for_witnesses)

    axes, tally = look(subject, witnesses, tally)
    flips, tally = find_flips(subject, witnesses, axes, tally)
    symmetry, tally = find_exchanges(
        subject, witnesses, axes, nothing._replace(flips=flips), for_guesses, tally
    )
    if not is_trivial(symmetry):
        symmetry = with_walls(symmetry, spaced(subject, FITTED_PARTICLES)[0], for_walls)
        copies = scattered(symmetry, positions, for_copies)
        symmetry = firm(helpful_part(symmetry, copies, is_keen))
    if is_trivial(symmetry):
        return nothing, tally
    is_true, tally = holds(keys[1], model, mesh, symmetry, *subject[2:4], tally, max_calls)
    return symmetry if is_true else nothing, tally


def holds(
    key: Array,
    model: Model,
    mesh: Mesh | None,
    symmetry: Symmetry,
    positions: Array,
    log_likelihoods: Array,
    tally: Tally,
    max_calls: Array = math.inf,
) -> tuple[Array, Tally]:
    """Whether random members of the group leave ln L as it is, and fold to the same point.

    If the true symmetries are only a part of the group, they are at most half of it. No test
    can see an asymmetry that leaves no trace at its points, so ask again once more mass is found.
    """
    subject = Subject(model, mesh, positions, log_likelihoods, max_calls)
    for_witnesses, for_images = np.split(
        normals(key, (PROOF[1] + sum(PROOF), model.dimension)), [PROOF[1]]
    )
    witnesses = summon(subject, PROOF[0], for_witnesses)
    images = scattered(symmetry, witnesses.positions, for_images)
    is_true, tally = are_symmetries(
        subject, witnesses, np.ones(1, bool), lambda rows, _: images[rows], tally
    )
    # Flips and exchanges that overlap in some other way than `Symmetry` allows would fail here.
    folded = fold(symmetry, np.stack([witnesses.positions, images])[:, : PROOF[1] : 2])
    return is_true[0] & (folded[0] == folded[1]).all(), tally
