"""The Laplace approximation of a peak, from gradients around it."""

import numpy as np

from semis_jax.maths.frame import Frame, within
from semis_jax.maths.runtime.arrays import Array, namespace, squared_norms, working_type
from semis_jax.maths.runtime.linear import eigen

# The step of the differences, in white units: above the cube root of each type's rounding.
STEPS = {np.dtype(np.float64): 1e-4, np.dtype(np.float32): 1e-2}
# A curvature the wrong way, of more than this share of the largest, makes a saddle.
SADDLE = 0.05


def probe_offsets(frame: Frame) -> Array:
    """Where to take gradients around a peak: a short step each way along every white axis."""
    both_ways = namespace(frame.colour).concatenate([frame.colour, -frame.colour])
    return STEPS[working_type()] * both_ways


def laplace(frame: Frame, peak: Array, scores: Array) -> Frame:
    """The frame of the normal that fits a peak, from the scores at `probe_offsets`.

    Its white axes are the peak's principal ones. It is NaN if this is no peak.
    """
    xp = namespace(scores)
    ahead, behind = xp.split(scores @ frame.colour.T, 2)
    values, axes = eigen((behind - ahead) / (2 * STEPS[working_type()]))
    # Along a ridge the curvature says nothing, but the peak is no wider there than the prior.
    least = squared_norms(axes.T @ frame.colour)
    is_saddle = values[0] < -SADDLE * xp.abs(values[-1])
    widths = xp.where(is_saddle, np.nan, xp.maximum(values, least) ** -0.5)
    inner = Frame(0 * peak, axes / widths, (axes * widths).T, -xp.log(widths).sum())
    return within(frame._replace(centre=peak), inner)
