"""The calibration study's verdict, on exact posteriors. `bench.calibration` runs the sampler."""

import numpy as np
from driver_support import make_result
from scipy import stats

from bench.accuracy import calibration


def test_exact_posteriors_pass_and_biased_ones_fail():
    generator = np.random.default_rng(0)
    width = calibration.DIMENSION
    found = []
    for _ in range(500):
        # A standard normal prior, and one observation of each parameter with unit noise.
        truth = generator.normal(size=width)
        y = truth + generator.normal(size=width)
        points = np.vstack([truth, y / 2 + generator.normal(size=(1000, width)) / np.sqrt(2)])
        values = stats.norm.logpdf(y, points).sum(axis=1)
        samples = dict(zip(("mean", "spread", "noise"), points[1:].T, strict=False))
        result = make_result(samples | {"effects": points[1:, 3:]}, log_likelihoods=values[1:])
        true_row = np.append(truth, values[0])
        found.append([calibration.ranks(result, true_row, power) for power in (1.0, 1.5)])
    exact, biased = np.moveaxis(found, 1, 0)
    assert calibration.passes(exact) and not calibration.passes(biased)
