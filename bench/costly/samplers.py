"""Each sampler as it comes, from a problem and a seed to an estimate."""

import semis_jax as sj
from bench.costly.cases import Problem
from bench.speed import host_peers, samplers
from bench.speed.targets import Estimate


def semis(problem: Problem, seed: int) -> Estimate:
    return samplers.semis(problem.model, seed)


def nautilus(problem: Problem, seed: int) -> Estimate:
    """To our effective size."""
    sizes = {"live_points": 2000, "effective": sj.SeMIS().min_ess}
    return host_peers.nautilus(problem.function, problem.model.dimension, None, seed, **sizes)


def pocomc(problem: Problem, seed: int) -> Estimate:
    """It maps a bounded prior to standard normals itself, so it loses nothing by getting those."""
    return host_peers.pocomc(problem.function, problem.model.dimension, None, seed, effective=512)


SAMPLERS = {"semis": semis, "nautilus": nautilus, "pocomc": pocomc}
