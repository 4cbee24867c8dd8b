"""In words, which stage a run has chosen, and why."""

from typing import Any

from semis_jax.methods.contract import DONE
from semis_jax.methods.default.core import schedule as core_schedule
from semis_jax.methods.default.core.doubting import Policy, doubts
from semis_jax.methods.default.core.state import Core
from semis_jax.methods.default.remedies import schedule
from semis_jax.methods.default.remedies.frugal import course as frugal_course
from semis_jax.methods.default.remedies.frugal import schedule as frugal_schedule
from semis_jax.methods.default.remedies.frugal.state import Frugal
from semis_jax.methods.default.remedies.state import State
from semis_jax.methods.default.rules import first


def explain(policy: Policy, state: Core | State | Frugal) -> str:
    """By asking the schedule again."""
    stages: Any
    if isinstance(state, Core):
        part, stages, (stage, reason) = "core", core_schedule.Stage, _of_core(policy, state)
    elif isinstance(state, Frugal):
        part, stages, (stage, reason) = "frugal", frugal_schedule.Stage, frugal_course.choice(state)
    else:
        part, stages, (stage, reason) = "remedies", schedule.Stage, schedule.choice(state)
    phase = int(state.status.phase)
    name = "DONE" if phase == DONE else stages(phase).name
    return f"{part}, {name}: {reason if stage == phase else 'the last step leads to it'}"


def _of_core(policy: Policy, state: Core) -> tuple[int, str]:
    stage, reason = first(core_schedule.rules(policy, state))
    found = doubts(policy, state)._asdict()
    named = ", ".join(name.replace("_", " ") for name, is_held in found.items() if is_held)
    return stage, f"{reason} ({named})" if named else reason
