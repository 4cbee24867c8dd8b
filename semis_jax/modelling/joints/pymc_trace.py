"""A PyMC trace's draws, moved to the real line by the model's own transforms."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from semis_jax.modelling.base import working
from semis_jax.modelling.bridges.pymc import transforms
from semis_jax.modelling.bridges.pymc.graphs import Function, pt
from semis_jax.modelling.bridges.pymc.model import PymcModel
from semis_jax.modelling.joints.joint import Joint, columns_of


def pymc_joint(source: Any, trace: Any) -> Joint:
    model = PymcModel(source)  # which refuses a prior that has no evidence, or measures its mass
    program, samples = model.program, _samples_of(trace)
    forwards, densities, shapes = {}, {}, {}
    for original in source.free_RVs:
        name, own = original.name, program.graphs.own(original)
        subject, shape = f"The free variable {name!r}", program.graphs.shape_of(own)
        if name not in samples or samples[name].shape[2:] != shape:
            raise ValueError(f"The trace has no draws of {name!r} with the model's shape {shape}.")
        steps = transforms.steps_of(own, source.rvs_to_transforms[original])
        value = pt.tensor(dtype=own.dtype, shape=shape)
        free = transforms.forward(own, steps, value)
        forwards[name], shapes[name] = (
            Function(subject, [free], [value]),
            program.graphs.shape_of(free, value),
        )
        densities[name] = transforms.on_the_line(subject, own, steps, shapes[name])

    def to_line(values: dict[str, Any]) -> dict[str, Any]:
        return {name: f(values | dict(model.data), values[name])[0] for name, f in forwards.items()}

    with jax.enable_x64(True):  # as the draws are
        free = jax.jit(jax.vmap(jax.vmap(to_line)))({name: samples[name] for name in forwards})
        names, points = columns_of(free)
    order = sorted(shapes)  # of the columns
    ends = np.cumsum([math.prod(shapes[name]) for name in order])

    def log_density(point: jax.Array) -> jax.Array:
        parts, values = dict(zip(order, jnp.split(point, ends[:-1]), strict=True)), dict(model.data)
        total = working(-sum(each.log_mass for each in program.variables))
        for name, density in densities.items():
            values[name], terms = density(values, parts[name].reshape(shapes[name]))
            total += terms.sum()
        return total + program.log_likelihood(values)

    return Joint(samples, points, names, log_density)


def _samples_of(trace: Any) -> dict[str, np.ndarray]:
    posterior = getattr(trace, "posterior", trace)
    if not {"chain", "draw"} <= set(getattr(posterior, "dims", ())):
        raise TypeError(f"With a PyMC model, draws must be what pm.sample returns, not {trace!r}.")
    variables = posterior.data_vars.items()
    return {name: np.array(each.transpose("chain", "draw", ...)) for name, each in variables}
