"""One round at the posterior: independence Metropolis on the proposal's draws, and local moves.

The jumps set the weights of the modes, and the local moves reach what the proposal misses.
"""

from typing import NamedTuple

import numpy as np

from semis_jax.maths.diagnostics.mixing import movement
from semis_jax.maths.kernels.frames import Frames
from semis_jax.maths.point import Point
from semis_jax.maths.proposals.clustering import assign
from semis_jax.maths.proposals.mixture import draw, normals_per_draw
from semis_jax.maths.runtime.arrays import Array, namespace, working_type
from semis_jax.maths.runtime.control import scan, when
from semis_jax.maths.runtime.trees import choose_rows, pick, stack
from semis_jax.maths.variates import golden_points, normals, split, to_uniform
from semis_jax.methods.calls import evaluate_batch
from semis_jax.methods.default.islands import ISLANDS
from semis_jax.methods.default.moves.contract import Setting, Tuning
from semis_jax.methods.default.moves.walking import Walker, walk
from semis_jax.methods.default.proposal import Proposal
from semis_jax.modelling.evaluation import Tally

# Draws from the proposal for each state of a chain. They cost less than a local move does.
DRAWS = 4
# Above this, frames by component cost too much, and all chains share the posterior's.
MOST_FRAMED_DIMENSIONS = 64
# This share of the time a chain takes any component's frame, so that no move is sure to be undone.
ANY_FRAME = 0.05
# Each transplant begins this much further along the chains, so that it spares the last ones.
TRANSPLANT_SHIFT = 1 / 32


class Draws(NamedTuple):
    """Laid out as [repeat, a chain's state and then the draws that it was offered, chain]."""

    positions: Array
    log_likelihoods: Array
    log_ratios: Array


class Round(NamedTuple):
    states: Point  # [repeat, chain]
    draws: Draws
    acceptance: Array  # of the jumps
    movement: Array
    tuning: Tuning
    tally: Tally


def step(
    key: Array,
    walker: Walker,
    proposal: Proposal,
    chains: Point,
    allowance: Array,
    adapt: Array,
    tuning: Tuning,
    tally: Tally,
) -> Round:
    """`walker.length` repeats of jumps and a local move, which may cost `allowance` calls."""
    xp, (count, dimension) = namespace(key), chains.position.shape

    def repeat(carry: tuple[Point, Tuning, Tally], keys: Array) -> tuple[tuple, tuple]:
        chains, tuning, tally = carry
        noise = normals(keys[0], (DRAWS * count, normals_per_draw(dimension) + 2))
        uniforms = to_uniform(noise[:, :2].T).reshape(2, DRAWS, count)
        draws, tally = _offer(walker, proposal, chains, noise[:, 2:], tally)
        chains, acceptance = jump(chains, draws, uniforms[0])
        frames, chances = _frames(proposal, chains.position, uniforms[1, 0])
        setting = Setting(1.0, frames, allowance, True, adapt)
        path = walk(keys[1], walker, setting, 1, chains, tuning, tally)
        # The frame was drawn given the position, so the move is kept with the ratio of its chances.
        moved = pick(path.states, 0)
        after = _chances(proposal, moved.position)[frames.labels, np.arange(count)]
        unmoved = chains._replace(gradient=path.first_gradient)
        chains = choose_rows(uniforms[1, 1] * chances <= after, moved, unmoved)
        return (chains, path.tuning, path.tally), (chains, draws, acceptance)

    keys = split(key, 2 * walker.length).reshape(walker.length, 2, -1)
    (end, tuning, tally), (states, draws, acceptances) = scan(repeat, (chains, tuning, tally), keys)
    moved = movement(*map(proposal.frame.white, (chains.position, end.position)))
    return Round(states, draws, xp.mean(acceptances), moved, tuning, tally)


def _offer(
    walker: Walker, proposal: Proposal, chains: Point, noise: Array, tally: Tally
) -> tuple[Draws, Tally]:
    xp = namespace(noise)
    drawn = draw(proposal.mixture, noise).astype(working_type())
    values, tally = evaluate_batch(
        walker.model, drawn, np.ones(len(drawn), bool), tally, walker.mesh
    )
    positions = xp.concatenate([chains.position, drawn])
    values = xp.concatenate([chains.log_likelihood, values])
    flat = (positions, values, proposal.log_ratios(positions, values))
    return Draws(*(each.reshape(DRAWS + 1, -1, *each.shape[1:]) for each in flat)), tally


def jump(chains: Point, draws: Draws, uniforms: Array) -> tuple[Point, Array]:
    """Offer each chain its draws in turn. Also gives the mean chance that one is accepted."""
    xp, log_ratios, lanes = namespace(uniforms), draws.log_ratios, np.arange(uniforms.shape[1])
    landed, current = 0 * lanes, log_ratios[0]
    acceptance = xp.exp(xp.minimum(log_ratios[1:] - current, 0.0)).mean()
    for row in range(1, len(log_ratios)):
        accepted = xp.log(uniforms[row - 1]) < log_ratios[row] - current
        landed = xp.where(accepted, row, landed)
        current = xp.where(accepted, log_ratios[row], current)
    return Point(*pick(draws[:2], (landed, lanes)), chains.gradient), acceptance


def frame_count(proposal: Proposal) -> int:
    """The rows of the stack of frames that the local moves are given."""
    is_framed = len(proposal.frame.centre) <= MOST_FRAMED_DIMENSIONS
    return proposal.mixture.capacity if is_framed else ISLANDS


def _frames(proposal: Proposal, positions: Array, uniforms: Array) -> tuple[Frames, Array]:
    """For each chain the frame of a component near it, since modes differ in shape; its chance."""
    xp, chances = namespace(uniforms), _chances(proposal, positions)
    frames, size = proposal.mixture.components.frame, proposal.mixture.size
    if positions.shape[1] > MOST_FRAMED_DIMENSIONS:
        frames, size = stack([proposal.frame] * ISLANDS), 1
    labels = xp.minimum(xp.sum(xp.cumsum(chances, axis=0) < uniforms, axis=0), size - 1)
    return Frames(frames, labels), chances[labels, np.arange(len(labels))]


def _chances(proposal: Proposal, positions: Array) -> Array:
    """A row a frame, and a column a chain."""
    xp, clusters = namespace(positions), proposal.mixture.clusters
    certain = xp.ones((len(clusters.log_weights), len(positions)))
    if positions.shape[1] > MOST_FRAMED_DIMENSIONS:
        return certain

    def by_membership(_: Array) -> Array:
        shares = assign(clusters, positions).shares
        return (1 - ANY_FRAME) * shares + ANY_FRAME / clusters.size

    return when(clusters.size > 1, by_membership, certain)


def transplant(
    chains: Point, position: Array, log_likelihood: Array, share: Array, turn: Array
) -> Point:
    """Put a share of the chains, spread evenly and different at each turn, at one point."""
    chosen = golden_points(len(chains.position), turn * TRANSPLANT_SHIFT) < share
    return choose_rows(chosen, Point(position, log_likelihood, chains.gradient), chains)
