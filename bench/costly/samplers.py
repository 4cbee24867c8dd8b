"""Each sampler as it comes, from a problem and a seed to ln Z, its stated error and the calls."""

from scipy import special, stats

import semis_jax as sj
from bench.costly.cases import Problem


def semis(problem: Problem, seed: int) -> dict:
    result = sj.run(seed, problem.model, progress=False)
    return _figures(result.log_evidence, result.log_evidence_error, result.num_calls) | {
        "reliable": result.reliable
    }


def nautilus(problem: Problem, seed: int) -> dict:
    """To our effective size. It needs to discard its exploration for an unbiased estimate."""
    from nautilus import Sampler

    size = problem.model.dimension
    sampler = Sampler(special.ndtri, problem.function, n_dim=size, vectorized=True, seed=seed)
    sampler.run(discard_exploration=True, n_eff=sj.SeMIS().min_ess)
    return _figures(sampler.log_z, sampler.n_eff**-0.5, sampler.n_like)


def pocomc(problem: Problem, seed: int) -> dict:
    """It maps a bounded prior to standard normals itself, so it loses nothing by getting those."""
    from pocomc import Prior, Sampler

    prior = Prior([stats.norm()] * problem.model.dimension)
    sampler = Sampler(prior, problem.function, vectorize=True, random_state=seed)
    sampler.run(progress=False)
    return _figures(*sampler.evidence(), sampler.calls)


def _figures(log_evidence: float, error: float, calls: int) -> dict:
    return {"log_evidence": float(log_evidence), "error": float(error), "calls": int(calls)}


SAMPLERS = {"semis": semis, "nautilus": nautilus, "pocomc": pocomc}
