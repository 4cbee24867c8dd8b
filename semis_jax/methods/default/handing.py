"""From the core to the remedies, with the calls that it spent and the peaks that it found."""

import contextlib
from dataclasses import dataclass

import numpy as np
from jax.sharding import Mesh

from semis_jax.maths.runtime.arrays import working_type
from semis_jax.methods.default.core.state import DENSE_DIMENSIONS, Core
from semis_jax.methods.default.probes import climbs_compiled_meanwhile
from semis_jax.methods.default.remedies import state as population
from semis_jax.methods.default.remedies.frugal import course, search
from semis_jax.methods.default.remedies.frugal.state import Frugal, from_prior, is_sound
from semis_jax.methods.default.remedies.frugal.steps import warm_start
from semis_jax.methods.default.remedies.schedule import STEPS, Stage
from semis_jax.methods.default.starting import from_the_prior, points_to_fit
from semis_jax.methods.default.verdict import DRIFT
from semis_jax.modelling.model import Model

# Up to this dimension a model with no gradient gets a frugal run. Beyond it, few proposals serve.
FRUGAL_DIMENSIONS = 64
# A warm one needs prior draws only for its tests, and takes those of so many chains.
WARM_CHAINS = 32
# The remedies must find half of a second mode that seems to add this share to a warp's Z.
HEAVY_MODE = 0.2


@dataclass(frozen=True)
class HandOver:
    """The remedies' first step. A few chains may have lost modes, so many start from the prior."""

    frugal: bool | None

    def __call__(
        self, model: Model, core: Core, mesh: Mesh | None
    ) -> Core | population.State | Frugal:
        most = DENSE_DIMENSIONS if self.frugal else FRUGAL_DIMENSIONS
        may_be_frugal = self.frugal is not False and model.dimension <= most
        is_frugal = may_be_frugal and (self.frugal or not core.adaptation.tuning.use_gradient)
        if core.start.is_warm and not is_frugal and core.ladder.fits:
            return from_the_prior(core)
        sizes, is_warm = _sizes(model, core), core.start.is_warm and is_frugal
        state = _blank(
            core, sizes._replace(chains=min(WARM_CHAINS, sizes.chains)) if is_warm else sizes
        )
        with contextlib.ExitStack() as stack:
            if model.has_pool and self.frugal is not False:
                # Later on, every worker would wait for this.
                climbs = model, state.proposal.frame, search.climbs(model.dimension)
                stack.enter_context(climbs_compiled_meanwhile(*climbs))
            state = STEPS[Stage.PRIOR].advance(model, state, mesh)
        if is_warm and is_sound(state):
            frugal = from_prior(state)._replace(sizes=np.array(sizes))
            return warm_start(model, mesh, frugal, points_to_fit(core))
        is_frugal = may_be_frugal and (self.frugal or not state.tuning.use_gradient)
        return course.proceed(from_prior(state)) if is_frugal and is_sound(state) else state


def _blank(core: Core, sizes: population.Sizes) -> population.State:
    guesses = core.start.guesses[~np.isnan(core.start.guesses[:, 0])]
    leads = np.concatenate([guesses, core.probe.leads.position[: core.probe.suspects]])
    state = population.afresh(core.key, core.goals, sizes, core.status.tally, leads)
    share, status = core.ladder.unreached, core.status
    history = state.history._replace(neck=share)
    if core.target.warp and core.probe.is_rugged and share > HEAVY_MODE:
        least = status.log_evidence + np.log1p(share) / 2 - DRIFT * status.log_evidence_error
        history = history._replace(least_log_evidence=least)
    return state._replace(history=history)


def bytes_after(model: Model, core: Core) -> int:
    return _sizes(model, core).numbers * working_type().itemsize


def _sizes(model: Model, core: Core) -> population.Sizes:
    return population.plan(model.dimension, core.goals, int(core.status.tally.calls))
