"""On the host: weigh a hierarchy's suspects by Laplace's approximation.

Its climbs end far up a neck, where the density is high and the volume next to nothing. Copies would
take many times the rest of the run to drain from there.
"""

import numpy as np
from jax.sharding import Mesh

from semis_jax.maths.frame import Frame, within
from semis_jax.maths.point import log_prior, score
from semis_jax.maths.preconditioners.low_rank import as_frame
from semis_jax.maths.proposals.peak_shape import STEPS, flank_offsets, widened
from semis_jax.maths.proposals.peaks import log_volume
from semis_jax.maths.runtime.arrays import Array, or_else, precise, squared_norms, working_type
from semis_jax.maths.runtime.linear import eigen
from semis_jax.maths.runtime.trees import pick
from semis_jax.methods.default.core.state import Core
from semis_jax.methods.default.probes import gradients_at
from semis_jax.methods.default.verdict import NEGLIGIBLE
from semis_jax.modelling.evaluation import Tally
from semis_jax.modelling.model import Model

# Each suspect takes a call for each dimension, and they get this many in all.
MOST_CALLS = 4096
# But at least this many of them are weighed.
FEWEST_WEIGHED = 3


def step(model: Model, state: Core, mesh: Mesh | None) -> Core:
    """The heaviest are weighed, as the warp's own volume ranks them."""
    form, tally = precise(state.target.preconditioner), state.status.tally
    frame = form if isinstance(form, Frame) else as_frame(form)
    suspects = precise(pick(state.probe.leads, slice(int(state.probe.suspects))))
    densities = suspects.log_likelihood + log_prior(suspects.position)
    order = np.argsort(state.target.white(suspects.position)[1] - densities)
    is_heavy = False
    for peak in suspects.position[order[: max(MOST_CALLS // model.dimension, FEWEST_WEIGHED)]]:
        log_mass = np.inf
        if state.goals.max_calls - tally.calls > 2 * model.dimension + MOST_CALLS:
            log_mass, tally = _log_mass(model, mesh, frame, peak, tally)
        if is_heavy := not log_mass < state.status.log_evidence + NEGLIGIBLE:
            break
    probe = state.probe._replace(suspects=state.probe.suspects * is_heavy, is_rugged=is_heavy)
    return state._replace(status=state.status._replace(tally=tally), probe=probe)


def _log_mass(
    model: Model, mesh: Mesh | None, frame: Frame, peak: Array, tally: Tally
) -> tuple[Array, Tally]:
    step = STEPS[working_type()]
    around = np.vstack([peak, peak + step * frame.colour])
    points, tally = gradients_at(model, mesh, around, np.ones(len(around), bool), tally)
    pulls, height = frame.pull(score(1.0, points)), points.log_likelihood[0] + log_prior(peak)
    values, axes = eigen((pulls[0] - pulls[1:]) / step)
    # Along a ridge the curvature says nothing, but the mass is no wider there than the prior.
    widths = np.maximum(abs(values), squared_norms(axes.T @ frame.colour)) ** -0.5
    # A climb that was cut short of a top has this much further to go.
    rise = (values[0] > 0) * squared_norms(widths * (pulls[0] @ axes)) / 2
    inner = Frame(0 * peak, axes / widths, (axes * widths).T, -np.log(widths).sum())
    shape = within(frame._replace(centre=peak), inner)
    flanks = peak + flank_offsets(shape)
    rows = flanks.reshape(-1, len(peak))
    points, tally = gradients_at(model, mesh, rows, np.ones(len(rows), bool), tally)
    falls = points.log_likelihood.reshape(flanks.shape[:2]) + log_prior(flanks) - height
    return height + rise + log_volume(shape) + or_else(widened(shape, falls)[1], 0.0), tally
