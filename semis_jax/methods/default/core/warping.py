"""On the host: fit a warp to a hierarchy, which the core's programs then draw from and move in."""

from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh

from semis_jax.maths.estimators.weights import log_mean
from semis_jax.maths.frame import Frame
from semis_jax.maths.kernels.split import QUARTER_TURN, Target
from semis_jax.maths.point import Point
from semis_jax.maths.proposals.contract import SPARE_NORMALS
from semis_jax.maths.proposals.student import LIGHTEST_A_DIMENSION, Student
from semis_jax.maths.runtime.arrays import Array, or_else, precise
from semis_jax.maths.runtime.trees import choose_rows, pick, put
from semis_jax.maths.warps import adapting
from semis_jax.maths.warps.adapting import Hierarchy, Proposal
from semis_jax.methods.default.core import volumes
from semis_jax.methods.default.core.state import Core, no_rounds
from semis_jax.methods.default.islands import merged
from semis_jax.methods.default.probes import gradients_at
from semis_jax.methods.default.verdict import most_unreached
from semis_jax.modelling.evaluation import Tally
from semis_jax.modelling.model import Model

# In a turn. The outermost few must fit the features that only they reach.
DRAWS = 1024
# They follow a neck over several decades of its scale.
MOST_TURNS = 32
# The turns may spend this share of the calls that are left.
TURNS_SHARE = 0.25
# A turn is quiet if this share of its draws are effective,
LEAST_EFFECTIVE = 0.15
# and the share of Z beyond them is under this part of the asked error.
QUIET = 0.2
# The turns end once this share of them, the last, were quiet. So a long neck gets a longer look.
QUIET_SHARE = 0.3
# Noise spreads the weights, and calls for local moves, which reach beyond the draws. So the share
# that counts as unreached is divided by 1 and this many times the noise.
NOISE_ALLOWED = 10.0
# A warp has this many turns to bring its noise under half the misfit that it started from.
LEAST_TURNS = 3
# A noise under this is small enough whatever that was.
SLIGHT_NOISE = 0.1
# With more than this, its own draws show it too little of the posterior, and it shrinks.
MOST_NOISE = 5.0
# Chains were still on their way, and are replaced by draws, if ln w was this far below ln Z there.
LAGGING = 3.0


class _Adapted(NamedTuple):
    fit: Hierarchy
    drawn: Point  # in the last turn
    log_evidence: Array
    noise: Array
    unreached: Array


def step(model: Model, state: Core, mesh: Mesh | None) -> Core:
    """The state keeps its linear preconditioner if there are no scales, or they explain little."""
    random = np.random.default_rng(np.append(state.key, state.status.tally.calls))
    first = adapting.first_fit(precise(merged(state.particles)), *_linear(state))
    ladder = state.ladder._replace(is_warp_tried=True, has_scales=first is not None)
    if first is None:
        return state._replace(ladder=ladder)
    adapted, tally = _adapted(random, model, mesh, state, first)
    if adapted:
        final = _proposal(adapted.fit, False)
        budget = TURNS_SHARE * (state.goals.max_calls - tally.calls)
        share, tally = volumes.survey(random, model, mesh, final, budget, tally)
        if share is not None:  # it is a measurement, where the turns could only extrapolate
            guess = min(adapted.unreached, most_unreached(state.goals.target_error) / 2)
            share /= 1 + NOISE_ALLOWED * adapted.noise
            adapted = adapted._replace(unreached=np.hypot(guess, share))
    state = state._replace(status=state.status._replace(tally=tally), ladder=ladder)
    return _warped(random, state, first, adapted, final) if adapted else state


def affordable_turns(state: Core) -> Array:
    return TURNS_SHARE * (state.goals.max_calls - state.status.tally.calls) // DRAWS


def _adapted(
    random: np.random.Generator, model: Model, mesh: Mesh | None, state: Core, fit: Hierarchy
) -> tuple[_Adapted | None, Tally]:
    tally, turns = state.status.tally, min(affordable_turns(state), MOST_TURNS)
    useful_noise = np.clip(state.ladder.misfit / 2, SLIGHT_NOISE, MOST_NOISE)
    is_useful, quiet, shares = False, 0, list[float]()
    while True:
        source = _proposal(fit, True)
        normals = random.normal(size=(DRAWS, model.dimension + SPARE_NORMALS + 1))
        positions = source.warp.positions(source.density.draw_white(normals, model.dimension))[0]
        drawn, tally = gradients_at(model, mesh, positions, np.isfinite(positions.sum(1)), tally)
        drawn = precise(pick(drawn, drawn.log_likelihood > -np.inf))
        if len(drawn.position) < DRAWS / 2:
            return None, tally
        fit, review = adapting.reviewed(fit, source, drawn)
        shares.append(review.unreached / (1 + NOISE_ALLOWED * review.noise))
        is_useful |= review.noise < useful_noise
        if len(shares) >= LEAST_TURNS and not (is_useful and review.noise < 2 * MOST_NOISE):
            return None, tally
        is_quiet = shares[-1] < QUIET * state.goals.target_error
        quiet = (quiet + 1) * (is_useful and is_quiet and review.effective > LEAST_EFFECTIVE)
        if (has_ended := quiet >= max(QUIET_SHARE * len(shares), 2)) or len(shares) >= turns:
            # Quiet turns may have lost sight of a neck, so those before them count a little too.
            most = most_unreached(state.goals.target_error) if has_ended else np.inf
            unreached = np.minimum(shares[-max(len(shares) // 2, 2) :], most).mean()
            log_evidence = log_mean(source.log_ratios(drawn))
            return _Adapted(fit, drawn, log_evidence, review.noise, unreached), tally
        if len(shares) == 1:
            fit = adapting.reselected(fit, drawn, *_linear(state))
        fit = adapting.refitted(fit, drawn)


def _warped(
    random: np.random.Generator, state: Core, first: Hierarchy, adapted: _Adapted, final: Proposal
) -> Core:
    """Chains that don't lag stay, so that a mode which the warp leaves out shows in the checks."""
    (fit, drawn, log_evidence, noise, unreached), probe = adapted, state.probe
    chains, (warp, density) = precise(pick(state.particles, -1)), final
    shares = _proposal(first, False).log_ratios(chains) - log_evidence
    seeds = pick(drawn, random.choice(len(fit.weights), len(shares), p=fit.weights))
    chains = choose_rows(np.minimum(shares, np.median(shares)) < -LAGGING, seeds, chains)
    turn = QUARTER_TURN + 0 * noise
    return state._replace(
        particles=put(state.particles, len(state.particles.position) - 1, chains),
        target=Target(warp.at_centre(), density, state.target.temperature, warp),
        adaptation=state.adaptation._replace(angle=turn / np.sqrt(1 + noise), turn=turn),
        ladder=state.ladder._replace(
            misfit=noise, unreached=or_else(unreached, 1.0), is_settled=True, wants_axes=False
        ),
        rounds=no_rounds(state.rounds.origin)._replace(count=state.rounds.count),
        # What it found out of reach was so for another proposal.
        probe=probe._replace(is_due=probe.is_due | (probe.unreached > 0), unreached=0.0),
    )


def _linear(state: Core) -> tuple[Array, Array]:
    """The preconditioner's units and axes."""
    form = precise(state.target.preconditioner)
    return (np.ones(form.rank), np.eye(form.rank)) if isinstance(form, Frame) else form[1:3]


def _proposal(fit: Hierarchy, is_exploring: bool) -> Proposal:
    count = fit.effects.means.shape[1]
    tail = Student.standard(LIGHTEST_A_DIMENSION * count, count)
    return adapting.proposal(fit, tail, is_exploring)
