"""Likelihoods with exact evidences. An argument picks one, so they share compiled programs."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, special, stats

import semis_jax as sj
from semis_jax.driver.running.runners import Single, drive
from semis_jax.modelling.staging import stage

METHODS = {"paper": sj.SeMIS.paper(), "sus": sj.SuS(), "abus": sj.ABUS(), "default": sj.SeMIS()}
LADDERS = ("paper", "sus", "abus")
EVERY_METHOD = (*LADDERS, "default")


class Case(NamedTuple):
    function: Callable  # of x ~ N(0, 1), y ~ U(0, 1) and the number
    log_evidence: float
    number: float = 0.0


def log_normal(x, mean, width):
    return -0.5 * ((x - mean) / width) ** 2 - jnp.log(width * math.sqrt(2 * math.pi))


def peak(x, y, offset):
    return log_normal(x, 0.5, 0.1) + log_normal(y, 0.4, 0.03) + offset


def narrow(x, y, centre):
    return log_normal(x, centre, 1e-8)


def constant(x, y, value):
    return value


def steps(x, y, _):
    return 3.0 * jnp.sum(y < jnp.array([0.5, 0.04, 0.002]), dtype=float)


def flat_top(x, y, _):
    return -jnp.maximum(jnp.abs(y - 0.5) - 0.01, 0.0) / 0.002


def cut(x, y, share):
    return jnp.where(y < share, log_normal(x, 0.5, 0.1), -jnp.inf)


def impossible(x, y, stand_in):
    return jnp.where(y < 0.01, log_normal(x, 0.5, 0.1), stand_in)


def spoiled(x, y, value):
    return jnp.where(y > 0.9, value, peak(x, y, 0.0))


def nan_gradient(x, y, _):
    return peak(x, y, 0.0) + jnp.where(y > 2, jnp.sqrt(y - 2), 0.0)


def zero_gradient(x, y, _):
    return jax.lax.stop_gradient(peak(x, y, 0.0))


def unbounded(x, y, power):
    return -power * jnp.log(y)


def _gaussian(mean, width):
    return float(stats.norm.logpdf(mean, scale=math.hypot(1.0, width)))


PEAK = _gaussian(0.5, 0.1)
CASES = {
    "peak": Case(peak, PEAK),
    "constant": Case(constant, -3.0, -3.0),
    "zero": Case(constant, 0.0),
    "steps": Case(steps, special.logsumexp([0, 3, 6, 9], b=[0.5, 0.46, 0.038, 0.002])),
    "flat top": Case(flat_top, math.log(0.024)),
    "-inf on half": Case(cut, PEAK + math.log(0.5), 0.5),
    "-inf on all but 1e-4": Case(cut, PEAK + math.log(1e-4), 1e-4),
    "-1e30 on 99%": Case(impossible, PEAK + math.log(0.01), -1e30),
    "-1e300 on 99%": Case(impossible, PEAK + math.log(0.01), -1e300),
    "-1e20 on 99%": Case(impossible, PEAK + math.log(0.01), -1e20),
    "NaN gradient": Case(nan_gradient, PEAK),
    "zero gradient": Case(zero_gradient, PEAK),
    "ignored parameter": Case(cut, PEAK, 2.0),
    "unbounded": Case(unbounded, math.log(2), 0.5),
    "1e-8 wide": Case(narrow, _gaussian(0.0, 1e-8)),
}
_FUNCTIONS = (*dict.fromkeys(case.function for case in CASES.values()), spoiled)


def _switch(params, which, number):
    return jax.lax.switch(which, _FUNCTIONS, params["x"], params["y"], number)


def model_of(function, number=0.0):
    dtype = jax.dtypes.canonicalize_dtype(float)
    with np.errstate(over="ignore"):
        args = (np.int32(_FUNCTIONS.index(function)), dtype.type(number))
    return _shared_model(dtype).with_args(args)


@functools.cache
def _shared_model(dtype):
    prior = {"x": sj.Normal(0.0, 1.0), "y": sj.Uniform(0.0, 1.0)}
    return sj.Model(_switch, prior, (np.int32(0), dtype.type(0)))


def case_model(name):
    return model_of(CASES[name].function, CASES[name].number)


# One scalar parameter: its prior, and the likelihood's centre and width.
SCALAR_CASES = {
    "Cauchy, far in the tail": (stats.cauchy(), 1e4, 10.0),
    "truncated, against the bound": (stats.truncnorm(-1.0, 2.0), 2.05, 0.02),
    "1e-8 wide": (stats.truncnorm(-1.0, 2.0), 0.3, 1e-8),
}


def scalar_problem(name):
    """A model and its ln Z, by quadrature."""
    prior, centre, width = SCALAR_CASES[name]
    low, high = np.clip((np.array(prior.support()) - centre) / width, -12, 12)
    evidence = integrate.quad(
        lambda z: stats.norm.pdf(z) * prior.pdf(centre + width * z), low, high, epsabs=0
    )[0]
    return sj.Model(log_normal, prior, (centre, width)), math.log(evidence)


def host_log_likelihood(x, noise, spoil, generator):
    """NumPy code, so it has no gradient. It is NaN above `spoil`."""
    values = -0.5 * ((x - 0.5) / 0.1) ** 2 - math.log(0.1 * math.sqrt(2 * math.pi))
    return np.where(x > spoil, np.nan, values + noise * generator.standard_normal(x.shape))


def host_model(noise=0.0, spoil=np.inf):
    args = (noise, spoil, np.random.default_rng(0))
    return sj.Model.from_numpy(
        host_log_likelihood, sj.Normal(0.0, 1.0), args, vectorized=True, nan_is_zero=True
    )


def run(name, model, seed=0):
    return sj.run(seed, model, METHODS[name], progress=False)


def final_state(method, model, seed=0, state=None):
    """A run's last state, through the programs that `run` compiles."""
    runner = Single(stage(model), method, None, np.array([0, seed], np.uint32))
    return drive(runner, runner.start() if state is None else runner.place(state), lambda *_: None)
