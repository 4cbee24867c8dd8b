"""The benchmark's problems, taken apart for samplers that don't know `Model`.

A peer gets the likelihood in the parameters' own space if the prior is a box, and as a function of
standard normals otherwise, which is also the form that Hamiltonian moves get.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp

import semis_jax as sj
from bench.hard import cases as hard
from bench.problems import model_and_evidence, schools_log_joint
from bench.public_data import DEFAULT_FOLDER
from semis_jax.applications import problems

Box = tuple[float, float] | None  # of a uniform prior; None for a standard normal one


class Estimate(NamedTuple):
    log_evidence: float
    stated_error: float | None
    calls: int
    reliable: bool | None = None  # only we give a verdict


Sampler = Callable[[int], Estimate]


class Target(NamedTuple):
    model: sj.Model
    log_evidence: float
    log_likelihood: Callable
    box: Box
    # For NUTS, where its users would choose other coordinates than standard normals.
    log_joint: Callable | None = None

    def log_prior(self, point: jax.Array) -> jax.Array:
        if self.box is None:
            return jax.scipy.stats.norm.logpdf(point).sum()
        return jax.scipy.stats.uniform.logpdf(point, self.box[0], self.box[1] - self.box[0]).sum()

    def prior_draws(self, key: jax.Array, count: int) -> jax.Array:
        shape = (count, self.model.dimension)
        if self.box is None:
            return jax.random.normal(key, shape)
        return jax.random.uniform(key, shape, minval=self.box[0], maxval=self.box[1])


def target(name: str, folder: Path = DEFAULT_FOLDER) -> Target:
    model, exact = model_and_evidence(name, folder)
    function = _in_a_box(name)
    if function is None:
        log_joint = _schools_by_log_scale if name == "schools" else None
        return Target(model, exact, model.log_likelihood_at, None, log_joint)
    low, high = (float(model.parameters(jnp.full(model.dimension, end))[0]) for end in (-50, 50))
    return Target(model, exact, lambda point: function(point, *model.args), (low, high))


def _schools_by_log_scale(point: jax.Array) -> jax.Array:
    """As a standard normal, a half-Cauchy scale is so stiff that chains stick in its tail."""
    params = {"mean": point[0], "scale": jnp.exp(point[1]), "offsets": point[2:]}
    return schools_log_joint(params) + point[1]


def _in_a_box(name: str) -> Callable | None:
    if name in ("spike", "rosenbrock"):
        return hard.draft(name).log_likelihood
    family = name.partition("-")[0]
    if family in ("eggbox", "loggamma", "banana", "funnel", "shells"):
        return getattr(problems, f"{family}_log_likelihood")
    return None
