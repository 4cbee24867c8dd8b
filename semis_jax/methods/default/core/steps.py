"""The core's stages as the driver's steps, and how the preconditioner gets more axes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jax.sharding import Mesh

from semis_jax.maths.kernels.quick import hashed_key
from semis_jax.maths.preconditioners.low_rank import LowRank, as_frame
from semis_jax.maths.runtime.arrays import Array, firm
from semis_jax.maths.runtime.compilation import Routine, program
from semis_jax.maths.runtime.trees import filled, pick
from semis_jax.methods.contract import DONE, Step, with_phase
from semis_jax.methods.default.core import (
    annealing,
    ladder,
    prior,
    probe,
    rounds,
    trial,
    volumes,
    warping,
)
from semis_jax.methods.default.core.doubting import Policy, skips_core
from semis_jax.methods.default.core.moves import Mover
from semis_jax.methods.default.core.schedule import Stage, next_stage
from semis_jax.methods.default.core.state import DENSE_DIMENSIONS, Core, most_axes, moves_for
from semis_jax.modelling.model import Model

# A preconditioner that is crowded gets this many times the axes, or all if those are near.
MORE_AXES = 4

_next_stage = Routine(next_stage, "the next stage", False, static_argnums=(0,))


@dataclass(frozen=True)
class _Advance:
    stage: Callable[[Array, Mover, Core], Core]
    policy: Policy
    use_gradient: bool = True

    def __call__(self, model: Model, state: Core, mesh: Mesh | None) -> Core:
        # What this model's runs never come to isn't compiled.
        is_reached = not skips_core(self.policy, model.dimension, model.differentiable)
        if self.stage is not prior.step:
            is_reached &= (
                model.differentiable if self.use_gradient else model.dimension <= DENSE_DIMENSIONS
            )
        if is_reached:
            key = hashed_key(state.key, state.status.tally.calls)  # which every step adds to
            state = self.stage(key, Mover(model, mesh, self.use_gradient), state)
        elif self.stage is not prior.step:  # so a fault in the schedule can't loop for ever
            return state._replace(status=with_phase(state.status, np.int32(DONE)))
        return proceed.function(self.policy, state)


@program("the next stage", static_argnums=0)
def proceed(policy: Policy, state: Core) -> Core:
    """With the phase that the schedule chooses."""
    state = firm(state)
    return state._replace(status=with_phase(state.status, next_stage(policy, state)))


@dataclass(frozen=True)
class _OnHost:
    stage: Callable[[Model, Core, Mesh | None], Core]
    policy: Policy

    def __call__(self, model: Model, state: Core, mesh: Mesh | None) -> Core:
        state = firm(self.stage(model, state, mesh))
        # One small program, where the rules' operations would each compile their own.
        return state._replace(status=with_phase(state.status, _next_stage(self.policy, state)))


def _brief_trial(key: Array, mover: Mover, state: Core) -> Core:
    return trial.step(key, mover, state, trial.BRIEF_LEVELS)


def _with_more_axes(model: None, state: Core, mesh: Mesh | None) -> Core:
    """And with room for the points that they need, which the next level's fit repeats."""
    (count, chains, dimension), form = state.particles.position.shape, state.target.preconditioner
    assert isinstance(form, LowRank)
    most = most_axes(dimension)
    axes = most if 2 * MORE_AXES * form.rank > most else MORE_AXES * form.rank
    if axes == dimension:
        form = as_frame(form)
    else:
        form = form._replace(axes=filled(form.axes, axes), widths=filled(form.widths - 1, axes) + 1)
    return state._replace(
        status=with_phase(state.status, np.int32(Stage.LEVEL)),
        particles=pick(state.particles, np.arange(-moves_for(axes, chains), 0) % count),
        target=state.target._replace(preconditioner=form),
        ladder=state.ladder._replace(steady_fits=np.int32(0), lags=np.True_),
    )


def steps(policy: Policy) -> dict[Stage, Step]:
    """All but the last. With no remedies a run is always patient, so two stages need no program."""
    advances = {
        Stage.PRIOR: _Advance(prior.step, policy),
        Stage.LEVEL: _Advance(ladder.step, policy),
        Stage.BLIND_LEVEL: _Advance(ladder.step, policy, False),
        Stage.PROBE: _Advance(probe.step, policy),
        Stage.BLIND_PROBE: _Advance(probe.step, policy, False),
        Stage.BRIEF_TRIAL: _Advance(_brief_trial if policy.has_remedies else trial.step, policy),
        Stage.TRIAL: _Advance(trial.step, policy),
        Stage.ROUND: _Advance(rounds.step if policy.has_remedies else annealing.step, policy),
        Stage.BLIND_ROUND: _Advance(rounds.step, policy, False),
        Stage.ANNEALED_ROUND: _Advance(annealing.step, policy),
    }
    compiled = {
        stage: Step(advance, takes=Core, is_brief=True, is_rare=stage == Stage.PROBE)
        for stage, advance in advances.items()
    }
    return compiled | {
        Stage.MORE_AXES: Step(_with_more_axes, False, Core, on_host=True),
        Stage.WARP: Step(_OnHost(warping.step, policy), takes=Core, on_host=True),
        Stage.VOLUMES: Step(_OnHost(volumes.step, policy), takes=Core, on_host=True),
    }
