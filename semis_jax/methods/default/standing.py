"""Where an unfinished run stands, whichever of the three kinds of state it is in.

Its estimate is settled once the schedule would end the run if the goals were met. A run that is
stopped then has passed all that a run with lower goals must, the search for other mass included.
"""

import jax
import numpy as np

from semis_jax.maths.estimators.weights import effective_size
from semis_jax.maths.runtime.arrays import Array
from semis_jax.methods.contract import Standing
from semis_jax.methods.default.core.schedule import Stage
from semis_jax.methods.default.core.state import Core
from semis_jax.methods.default.goals import Goals
from semis_jax.methods.default.remedies import conditions, course, schedule
from semis_jax.methods.default.remedies.frugal import course as frugal_course
from semis_jax.methods.default.remedies.frugal import schedule as frugal_schedule
from semis_jax.methods.default.remedies.frugal.state import Frugal
from semis_jax.methods.default.remedies.state import State

_APPROACHING, _FITTING = "approaching the posterior", "fitting the posterior"
_SEARCHING, _CHECKING = "looking for other modes", "checking the estimate"
_REFINING = "refining the estimate"

_PROBES = Stage.PROBE, Stage.BLIND_PROBE, Stage.BRIEF_TRIAL, Stage.TRIAL, Stage.VOLUMES
_ROUNDS = Stage.ROUND, Stage.BLIND_ROUND, Stage.ANNEALED_ROUND


def of_core(state: Core) -> Standing:
    parts = state.status, state.goals, state.checks, state.rounds.kept, state.target.temperature
    status, goals, checks, kept, temperature = jax.device_get(parts)
    if status.phase in _PROBES:
        return Standing(_SEARCHING)
    if status.phase == Stage.REMEDIES:
        return Standing("starting a wider search")
    if status.phase not in _ROUNDS:
        return Standing(_APPROACHING if temperature.power < 1 else _FITTING)
    if not (checks.passed and kept > 1):
        return Standing(_CHECKING)
    return _settled(kept, goals, status.log_evidence_error, checks.ess)


def of_chains(state: State) -> Standing:
    status, seen = state.status, course.findings(state)
    if seen.power < 1:
        return Standing(_APPROACHING)
    if status.phase in (schedule.Stage.SEARCH, schedule.Stage.EXPLORE, schedule.Stage.FOLD):
        return Standing(_SEARCHING)
    if status.phase not in (schedule.Stage.BRIDGE, schedule.Stage.ANNEAL):
        return Standing(_FITTING)
    if not conditions.is_finished(state.history, seen._replace(reached_goals=np.True_)):
        return Standing(_CHECKING)
    return _settled(state.history.kept, state.goals, seen.error, seen.checks.ess)


def of_frugal(state: Frugal) -> Standing:
    status, history = state.status, state.history
    if status.phase == frugal_schedule.Stage.HAND_OVER:
        return Standing("starting a wider search")
    if history.batches == 0:
        return Standing(_APPROACHING)
    if status.phase != frugal_schedule.Stage.DRAW:
        return Standing(_SEARCHING)
    seen = frugal_course.findings(state)._replace(reached_goals=True)
    if not frugal_schedule.is_finished(history, seen):
        return Standing(_FITTING)
    draws = state.islands[0].sizes[-history.batches :].sum()
    ess = effective_size(frugal_course.log_weights(state))
    return _settled(draws, state.goals, status.log_evidence_error, ess)


def _settled(work: Array, goals: Goals, error: Array, ess: Array) -> Standing:
    """The effective size grows as the work does, and the error falls as its root."""
    growth = max((error / goals.target_error) ** 2, goals.min_ess / max(ess, 1.0), 1.0)
    return Standing(_REFINING, True, float(work), float(work * growth))
