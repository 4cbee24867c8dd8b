"""The plug-in, under the real bilby."""

import signal

import numpy as np
import pytest
from scipy import integrate, special, stats

bilby = pytest.importorskip("bilby")
priors = bilby.core.prior

pytestmark = pytest.mark.slow

NOISE_EVIDENCE, WIDTH, SHARPNESS = -40.0, 0.2, 20.0


class Likelihood(bilby.Likelihood):
    """Two normal peaks whose width is a parameter, and a phase that peaks on its seam."""

    calls, stop_at = 0, None

    def log_likelihood(self, parameters):
        self.calls += 1
        if self.calls == self.stop_at:
            signal.raise_signal(signal.SIGTERM)
        offsets = np.array([parameters["a"] - 0.1, parameters["b"]]) / parameters["width"]
        phase = SHARPNESS * np.cos(parameters["phase"])
        return -0.5 * offsets @ offsets - np.log(2 * np.pi * parameters["width"] ** 2) + phase

    def noise_log_likelihood(self):
        return NOISE_EVIDENCE


def with_gap(parameters):
    return parameters | {"gap": parameters["a"] - parameters["b"]}


def constrained():
    named = {
        "a": priors.Uniform(-3, 3),
        "b": priors.Uniform(-3, 3),
        "phase": priors.Uniform(0, 2 * np.pi, boundary="periodic"),
        "width": WIDTH,
        "gap": priors.Constraint(0, 10),
    }
    return priors.PriorDict(named, conversion_function=with_gap)


PHASE_EVIDENCE = np.log(special.i0(SHARPNESS))
EXACT = stats.norm.logcdf(0.1 / WIDTH / 2**0.5) - np.log(18) + PHASE_EVIDENCE
QUICK = {"target_error": 0.05, "min_ess": 500}


def run(folder, likelihood=None, prior=None, **options):
    given = likelihood or Likelihood(), prior or constrained()
    return bilby.run_sampler(*given, sampler="semis", outdir=str(folder), **options)


def assert_right(result, exact=EXACT):
    assert result.meta_data["semis"]["reliable"]
    assert abs(result.log_evidence - exact) < 4 * result.log_evidence_err


def test_the_exact_evidence_and_a_result_that_saves_loads_and_plots(tmp_path):
    result = run(tmp_path, seed=1)
    print(f"bilby: {result.log_evidence - EXACT:+.4f} ± {result.log_evidence_err:.4f}")
    assert_right(result)
    assert result.log_bayes_factor == pytest.approx(result.log_evidence - NOISE_EVIDENCE)
    assert 0 < result.sampling_time < 3600 and result.log_evidence_err < 0.02
    loaded = bilby.read_in_result(outdir=str(tmp_path), label="label")
    table = loaded.posterior
    assert loaded.log_evidence == result.log_evidence and len(table) >= 4000
    assert (table.a > table.b).all() and (table.width == WIDTH).all()
    assert abs((table.phase < np.pi).mean() - 0.5) < 4 * (0.5 / len(table)) ** 0.5
    values = [Likelihood().log_likelihood(row) for _, row in table[:5].iterrows()]
    np.testing.assert_allclose(table.log_likelihood[:5], np.subtract(values, NOISE_EVIDENCE))
    loaded.plot_corner()
    assert (tmp_path / "label_corner.png").exists()


def test_a_conditional_prior_without_the_ratio(tmp_path):
    def below_a(reference, a):
        return {"minimum": reference["minimum"], "maximum": a}

    named = {"a": priors.Uniform(-1, 3), "phase": 0.0, "width": WIDTH}
    named["b"] = priors.ConditionalUniform(below_a, minimum=-3, maximum=3)
    prior = priors.ConditionalPriorDict(named)
    result = run(tmp_path, prior=prior, seed=1, use_ratio=False, save="hdf5", **QUICK)

    def given_a(a):
        return stats.norm.pdf(a, 0.1, WIDTH) * stats.norm.cdf(a / WIDTH) / (a + 3) / 4

    assert_right(result, np.log(integrate.quad(given_a, -1, 3, points=[0.1])[0]) + SHARPNESS)
    assert result.log_noise_evidence == NOISE_EVIDENCE


def simple():
    return {"a": priors.Uniform(-3, 3), "b": 0.0, "phase": 0.0, "width": WIDTH}


def test_a_seed_repeats_on_any_pool_and_a_signal_leaves_a_run_that_resumes(tmp_path):
    stopped, resumed = Likelihood(), Likelihood()
    stopped.stop_at = 2500
    handlers = {n: signal.getsignal(n) for n in (signal.SIGTERM, signal.SIGINT, signal.SIGALRM)}
    with pytest.raises(SystemExit, match="130"):
        run(tmp_path / "parts", stopped, prior=simple(), **QUICK)
    for number, handler in handlers.items():  # which bilby leaves in place after a signal
        signal.signal(number, handler)
    result, fresh = run(tmp_path / "parts", resumed, prior=simple(), **QUICK), Likelihood()
    seed = result.meta_data["semis"]["seed"]
    whole = run(tmp_path / "whole", fresh, sampling_seed=seed, prior=simple(), **QUICK)
    pooled = run(tmp_path / "pooled", seed=seed, npool=2, prior=simple(), **QUICK)
    assert result.log_evidence == whole.log_evidence == pooled.log_evidence
    assert resumed.calls < fresh.calls - 1500
