"""The peers that run in NumPy. Each takes a function of rows, and makes one run."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special, stats

from bench.speed.targets import Box, Estimate


def _from_cube(box: Box, cube: np.ndarray) -> np.ndarray:
    return special.ndtri(cube) if box is None else box[0] + (box[1] - box[0]) * cube


def dynesty(function: Callable, dimension: int, box: Box, seed: int, live_points: int) -> Estimate:
    """Static, which it advises for an evidence."""
    from dynesty import NestedSampler

    nested = NestedSampler(
        lambda point: float(function(point[None])[0]),
        partial(_from_cube, box),
        dimension,
        nlive=live_points,
        rstate=np.random.default_rng(seed),
    )
    nested.run_nested(print_progress=False)
    result = nested.results
    return Estimate(float(result.logz[-1]), float(result.logzerr[-1]), int(sum(result.ncall)))


def nautilus(
    function: Callable, dimension: int, box: Box, seed: int, live_points: int, effective: int
) -> Estimate:
    """It needs to discard its exploration for an unbiased estimate."""
    from nautilus import Sampler

    prior = partial(_from_cube, box)
    nested = Sampler(prior, function, dimension, live_points, vectorized=True, seed=seed)
    nested.run(discard_exploration=True, n_eff=effective)
    return Estimate(float(nested.log_z), float(nested.n_eff**-0.5), int(nested.n_like))


def pocomc(function: Callable, dimension: int, box: Box, seed: int, effective: int) -> Estimate:
    """Its sizes keep the ratios of its defaults, which `effective=512` gives."""
    from pocomc import Prior, Sampler

    each = stats.norm() if box is None else stats.uniform(box[0], box[1] - box[0])
    sizes = {"n_effective": effective, "n_active": effective // 2}
    smc = Sampler(Prior([each] * dimension), function, vectorize=True, random_state=seed, **sizes)
    # The evidence's draws cost it no training, so a small run keeps as many as the default.
    smc.run(n_total=8 * effective, n_evidence=8 * max(effective, 512), progress=False)
    return Estimate(*map(float, smc.evidence()), int(smc.calls))
