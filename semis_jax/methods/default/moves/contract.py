"""What the two kernels share."""

from collections.abc import Callable
from typing import NamedTuple

from jax.sharding import Mesh

from semis_jax.maths.kernels.frames import Frames
from semis_jax.maths.point import Point
from semis_jax.maths.runtime.arrays import Array
from semis_jax.modelling.evaluation import Tally
from semis_jax.modelling.model import Model


class Tuning(NamedTuple):
    """The state of the moves."""

    use_gradient: Array
    step_size: Array
    duration: Array
    slices: Array  # in one move
    slice_cost: Array  # calls for each
    open_share: Array  # of the chains whose last slices didn't all close


class Setting(NamedTuple):
    """The target prior × L^power, and how to move on it."""

    power: Array
    frames: Frames
    allowance: Array  # the most calls that a chain should spend on one move
    stale: Array  # the chains' gradients are out of date
    adapt: Array  # a kernel that adapts doesn't leave its target exactly invariant


class Walk(NamedTuple):
    chains: Point
    first_gradient: Array  # where the last move began, in case it is undone
    tallies: Tally  # of each chain
    tuning: Tuning


# One move of every chain, from a typed key. It is always traced.
Kernel = Callable[[Array, Model, Mesh | None, Setting, Walk], Walk]
