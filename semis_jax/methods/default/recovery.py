"""One run's state from a checkpoint's arrays, by name.

A state that is laid out as one is now goes on as it is. Of any other, only what every design has is
read: the calls, the table of levels and the points. The core then starts from those points.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from semis_jax.maths.estimators.bridge_sums import independent_size
from semis_jax.maths.estimators.tempering import Temperature
from semis_jax.maths.estimators.weights import normalise
from semis_jax.maths.frame import Frame
from semis_jax.maths.point import Point
from semis_jax.maths.preconditioners.low_rank import LowRank
from semis_jax.maths.proposals.student import Student
from semis_jax.maths.runtime.arrays import Array, firm
from semis_jax.maths.runtime.trees import Tree, by_path
from semis_jax.maths.symmetry import no_symmetry
from semis_jax.maths.warps.basis import Basis
from semis_jax.maths.warps.scales import Normals, Product
from semis_jax.maths.warps.warp import Effects, Warp
from semis_jax.methods.contract import DONE, Levels, Outcome, Status, with_phase
from semis_jax.methods.default import bridge, verdict
from semis_jax.methods.default.core.schedule import Stage
from semis_jax.methods.default.core.state import FIRST_AXES, Core, initial_state
from semis_jax.methods.default.goals import Goals
from semis_jax.methods.default.remedies import state as population
from semis_jax.methods.default.remedies.annealing import Paths
from semis_jax.methods.default.remedies.frugal import course as frugal_course
from semis_jax.methods.default.remedies.frugal import state as frugal
from semis_jax.methods.default.starting import at_points
from semis_jax.methods.flags import Flag, flag_if

Arrays = dict[str, Array]

# The names that positions and their ln L have had, in any format.
_POINTS = (
    ("particles/position", "particles/log_likelihood"),
    ("samples/position", "samples/log_likelihood"),
    ("chains/position", "chains/log_likelihood"),
)
# In format 1, peaks that had no room in the proposal made a run unreliable at this share of Z.
_UNPLACED_SHARE = 0.02
# These have only the names of their arrays.
_LOW_RANK = LowRank._make([0] * 4)
_WARP = Warp(0, Frame(0, 0, 0, 0), Basis(0, 0), Effects(0, 0, 0, 0))
_PATHS = Paths(0, Frame(0, 0, 0, 0), 0, 0, Point(0, 0, 0), 0, 0)
_PRODUCT = Product(0, Normals(Frame(0, 0, 0, 0), 0), Student(0, 0, 0))


class Ended(NamedTuple):
    """A finished run of format 1, which stored no result."""

    status: Status
    levels: Levels
    goals: Goals
    key: Array
    particles: Point
    outcome: Outcome


def recover(stored: Arrays, version: int, is_lane: bool) -> Any:
    """None if even the points are lacking. Only the core runs in a batch's lanes."""
    try:
        if not is_lane and version > 1 and (state := _as_stored(stored)) is not None:
            return state
        core = restarted(stored)
        is_ended = version == 1 and not is_lane and stored["status/phase"] == DONE
        return _ended(stored, core) if is_ended else core
    except (KeyError, StopIteration):
        return None


def restarted(stored: Arrays) -> Core:
    names = next(pair for pair in _POINTS if pair[0] in stored)
    positions, values = (stored[name] for name in names)
    blank = _blank(stored)
    status, levels = (
        _filled(blank.status, stored, "status/"),
        _filled(blank.levels, stored, "levels/"),
    )
    is_idle = status.phase == DONE and status.tally.calls == 0
    status = with_phase(status._replace(flags=0), np.int32(DONE if is_idle else Stage.PRIOR))
    state, row = blank._replace(status=status, levels=levels), status.num_levels - 1
    if not levels.power[row] > 0:
        return firm(state)
    temperature = Temperature(levels.threshold[row], levels.power[row])
    points, figures = (
        positions.reshape(values.size, -1),
        (levels.log_normaliser[row], status.log_evidence),
    )
    return firm(at_points(state, points, temperature, *figures))


def _blank(stored: Arrays) -> Core:
    goals = Goals(*(stored[f"goals/{name}"].item() for name in Goals._fields))
    return initial_state(
        stored["key"], goals, len(stored["status/tally/fault_position"]), FIRST_AXES
    )


def _as_stored(stored: Arrays) -> Any:
    """With the file's sizes: a run keeps those of its first settings and its first device."""
    core = _blank(stored)
    sizes = population.Sizes(1, 16, core.particles.position.shape[-1], 1)
    blank: Any = core._replace(target=core.target._replace(preconditioner=Frame(0, 0, 0, 0)))
    if "target/warp/places" in stored:
        blank = blank._replace(target=blank.target._replace(tail=_PRODUCT, warp=_WARP))
    if "target/preconditioner/axes" in stored:
        blank = blank._replace(target=blank.target._replace(preconditioner=_LOW_RANK))
    if "proposal/log_top" in stored:
        blank = population.initial_state(core.key, core.goals, sizes)
    if "sizes" in stored:  # format 2 had no warm runs
        blank, stored = frugal.from_prior(blank), {"history/is_warm": np.False_} | stored
    elif "proposal/log_top" in stored:  # and a shorter history, whose later parts start blank
        stored = by_path({"history": blank.history}) | stored
    if "paths/rungs" in stored:
        blank = blank._replace(paths=_PATHS)
    if by_path(blank).keys() != stored.keys():
        return None
    state = _filled(blank, stored)
    return frugal_course.proceed(state) if isinstance(state, frugal.Frugal) else state


def _ended(stored: Arrays, core: Core) -> Ended:
    status, checks = _filled(core.status, stored, "status/"), "checks/{}".format
    harvest = _filled(core.bridge._replace(draws=None), stored, "harvest/")
    positions, values, log_weights = bridge.weighted_points(harvest)
    is_stray = stored[checks("stray")] | (stored["course/unplaced"] > _UNPLACED_SHARE)
    failed = {name: stored[checks(name)] for name in ("remembers", "drifts", "heavy_tail")}
    flags = verdict.flags(core.checks._replace(stray=is_stray, **failed), False, False, False, 0.0)
    is_reached = core.goals.are_reached(status.log_evidence_error, stored[checks("ess")])
    flags |= flag_if(Flag.CALL_LIMIT, ~is_reached) | flag_if(
        Flag.UNFINISHED, stored["course/kept"] == 0
    )
    outcome = Outcome(
        status._replace(flags=status.flags | flags),
        stored["ladder/log_evidence"],
        stored[checks("ess")],
        independent_size(harvest.sums),
        positions,
        values,
        normalise(log_weights),
        core.levels,
        no_symmetry(positions.shape[1]),
    )
    return Ended(status, *core[1:5], firm(outcome))


def _filled(like: Tree, stored: Arrays, prefix: str = "") -> Tree:
    return jax.tree.unflatten(
        jax.tree.structure(like), [stored[prefix + name] for name in by_path(like)]
    )
