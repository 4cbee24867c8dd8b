"""The core: what it solves alone, what it doubts, and its runs in batches and under `jit`."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from agreement import assert_right
from driver_support import compilations
from jax.scipy.stats import norm
from scipy import special, stats

import semis_jax as sj
from bench.hard.generator import generated
from bench.pages import is_wrong
from bench.scaling import counts
from bench.scaling.cases import regressions
from bench.statistical.models import potts
from semis_jax.driver.running.runners import Single, drive
from semis_jax.maths.estimators.tempering import Temperature
from semis_jax.maths.frame import unit_frame
from semis_jax.maths.kernels.quick import hashed_key, hashed_normals
from semis_jax.maths.kernels.split import Target
from semis_jax.maths.point import Point
from semis_jax.maths.proposals.student import Student
from semis_jax.maths.runtime import compilation
from semis_jax.methods.contract import DONE
from semis_jax.methods.default.core import moves
from semis_jax.methods.default.core.doubting import Policy, doubts
from semis_jax.methods.default.core.outcome import finish
from semis_jax.methods.default.core.schedule import Stage
from semis_jax.methods.flags import Flag
from semis_jax.modelling.evaluation import empty_tally
from semis_jax.modelling.staging import stage

DIMENSION = 6


def two_peaks(x, centres, widths, log_heights):
    return jax.nn.logsumexp(norm.logpdf(x, centres, widths[:, None]).sum(axis=1) + log_heights)


def peaks(centre, width, log_mass):
    """The arguments and ln Z of a broad peak of mass 1, and another."""
    centres, widths = np.array([[0.5], [centre]]) * np.ones(DIMENSION), np.array([0.2, width])
    at_prior = stats.norm.logpdf(centres, 0, np.hypot(1, widths)[:, None]).sum(axis=1)
    return (centres, widths, np.array([0, log_mass]) - at_prior), np.logaddexp(0, log_mass)


ONE_PEAK, APART, SPIKE = peaks(0.5, 0.2, 0.0), peaks(-1.0, 0.1, 0.0), peaks(0.55, 0.01, 1.0)
MODEL = sj.Model(two_peaks, sj.Normal(shape=DIMENSION), ONE_PEAK[0])


def end_of_core(model, seed, watch=lambda state, status: None):
    runner = Single(stage(model), sj.SeMIS(), None, np.array([0, seed], np.uint32))
    return drive(runner, runner.start(), lambda *now: watch(*now) or now[1].phase == Stage.REMEDIES)


def doubts_of(model, seed=0):
    """The names of those for which the core leaves a run."""
    state = end_of_core(model, seed)
    found = doubts(Policy(True, None), state)
    names = {name for name in found._fields if getattr(found, name)}
    assert (state.status.phase == DONE) == (not names)
    return names


def test_an_easy_posterior_takes_few_calls_and_its_stated_errors_are_true():
    results = [sj.run(key, MODEL) for key in range(100)]
    assert all(each.reliable and each.num_calls < 25_000 and each.ess >= 4000 for each in results)
    scores = np.array(
        [(each.log_evidence - ONE_PEAK[1]) / each.log_evidence_error for each in results]
    )
    assert abs(scores.mean()) < 3.5 / len(scores) ** 0.5
    assert 0.0005 < stats.chi2.cdf(scores @ scores, len(scores)) < 0.9995
    # The posterior's variance is 1 / 26 in each coordinate.
    means = [(np.exp(r.log_weights) @ r.samples - 12.5 / 26) * (26 * r.ess) ** 0.5 for r in results]
    assert stats.chi2.cdf(np.sum(np.square(means)), np.size(means)) < 0.9995


@pytest.mark.parametrize(("failures", "is_doubted"), [(1, False), (2, True)])
def test_checks_that_fail_once_may_have_done_so_by_chance(failures, is_doubted):
    state = sj.SeMIS().init(jax.random.key(0), DIMENSION)
    rounds = state.rounds._replace(since_change=np.int32(9), failures=np.int32(failures))
    found = doubts(Policy(True, None), state._replace(rounds=rounds))
    assert found.failed_checks == is_doubted


@pytest.mark.parametrize("problem", [APART, SPIKE], ids=["apart", "spike"])
def test_it_never_ends_a_run_that_has_other_mass(problem):
    for seed in range(20):
        assert doubts_of(MODEL.with_args(problem[0]), seed) & {"other_mass", "poor_proposal"}


@pytest.mark.slow
def test_a_pedestal_that_tempering_loses_is_in_the_error_or_is_a_doubt():
    """It is six times as wide as the peak on it, and has 1% of Z. The chains often lose it."""
    problem = generated(21139)
    ends = [end_of_core(problem.model, seed).status for seed in range(120)]
    figures = [(at.log_evidence, at.log_evidence_error) for at in ends if at.phase == DONE]
    values, errors = np.transpose(figures)
    assert len(values) > 20 and not is_wrong(values - problem.log_evidence, errors).any()


def test_a_run_that_is_reopened_at_any_step_goes_on_as_it_would_have():
    """Also before and after a probe that a heavy draw calls for, as on some of these keys."""
    probes = []

    def reopen(state, status):
        assert sj.SeMIS().reopen(state).status.phase == status.phase
        probes.append(int(state.probe.count))

    for seed in range(20):
        end_of_core(MODEL.with_args(peaks(0.5, 0.1, np.log(10))[0]), seed, reopen)
    assert max(probes) > 1


@pytest.mark.slow
def test_a_curve_and_a_gradient_of_zero_are_doubts():
    curve = sj.Model(lambda x: -50 * (x[1] - x[0] ** 2) ** 2, sj.Normal(shape=2))
    assert doubts_of(curve) == {"poor_proposal"}
    assert doubts_of(sj.Model(lambda x: -(jnp.floor(x) ** 2), sj.Normal())) == {"no_gradient"}


@pytest.mark.slow
def test_mass_beyond_a_phase_change_is_found_from_the_chains():
    """A mean in the wrong units: either the noise is large, or the mean is far out in its prior."""
    y = 10 + 0.1 * np.random.default_rng(0).normal(size=14)
    noises = np.geomspace(0.01, 100, 4001)[:, None]
    each = stats.norm.logpdf(y - y.mean(), 0, noises).sum(axis=1, keepdims=True)
    each += stats.norm.logpdf(y.mean(), 0, np.hypot(1, noises / 14**0.5))
    exact = special.logsumexp(each + np.log(noises * (2 * np.pi / 14) ** 0.5)) - np.log(4000)
    prior = {"mean": sj.Normal(), "noise": sj.LogUniform(0.01, 100.0)}
    model = sj.Model(lambda p: norm.logpdf(y, p["mean"], p["noise"]).sum(), prior)
    assert_right(sj.run(0, model), exact)


@pytest.mark.slow
def test_in_a_batch_each_lane_gives_its_own_keys_result_and_some_need_remedies():
    problems = [ONE_PEAK, APART, ONE_PEAK, SPIKE]
    args = jax.tree.map(lambda *leaves: np.stack(leaves), *(each[0] for each in problems))
    study = sj.run_many(range(4), MODEL, args=args, batch_size=4)
    assert (study.num_calls > 25_000).tolist() == [False, True, False, True]
    for key, ((own, exact), result) in enumerate(zip(problems, study, strict=True)):
        assert_right(result, exact)
        alone = sj.run(key, MODEL.with_args(own))
        assert result.log_evidence == pytest.approx(alone.log_evidence, abs=1e-6)


@pytest.mark.slow
def test_under_jit_a_hard_posterior_is_nan_and_under_grad_alone_it_has_the_remedies():
    def estimate(log_heights, args):
        return sj.log_evidence(0, MODEL.with_args((*args[:2], log_heights)))

    traced = jax.jit(estimate)
    assert traced(ONE_PEAK[0][2], ONE_PEAK[0]) == pytest.approx(ONE_PEAK[1], abs=0.01)
    assert np.isnan([traced(args[2], args) for args, _ in (APART, SPIKE)]).all()
    value, shares = jax.value_and_grad(estimate)(APART[0][2], APART[0])
    assert value == pytest.approx(APART[1], abs=0.02)
    np.testing.assert_allclose(shares, 0.5, atol=4 * 0.5 / 4000**0.5)


@pytest.mark.slow
def test_with_no_gradient_it_takes_elliptical_slices():
    def blind(x):
        return jax.lax.stop_gradient(norm.logpdf(x, 0.5, 0.1).sum())

    result = sj.run(0, sj.Model(blind, sj.Normal(shape=3)), sj.SeMIS(frugal=False))
    assert_right(result, 3 * stats.norm.logpdf(0.5, 0, math.hypot(1, 0.1)))
    assert result.num_calls < 50_000  # the remedies take several times that


@pytest.mark.slow
def test_on_an_accelerator_a_run_takes_no_more_calls_and_waits_once_a_level(monkeypatch):
    model = regressions(1)[0]
    monkeypatch.setattr(compilation, "platform", lambda: "gpu")
    with counts.waits() as sizes, compilations() as compiled:
        result = sj.run(0, model)
    assert compiled.count("jit(advance)") == 4  # ahead, and not again when they are needed
    assert result.reliable and result.num_calls < 25_000
    assert len(sizes) <= len(result.levels) + 5
    assert max(sizes[:-1]) <= 10 + model.dimension  # the status, until the result


@pytest.mark.parametrize("rungs", [0, 1, 6])
def test_paths_up_and_down_each_give_the_evidence(rungs):
    """From a proposal that is a little too wide, so that both estimates have a variance."""
    count, exact, random = 8192, -1.5 * math.log(1.3), np.random.default_rng(0)
    draws = stats.multivariate_t(np.zeros(3), df=200).rvs(count, random)
    for sign, positions in ((1, draws), (-1, random.normal(size=(count, 3)) / math.sqrt(1.3))):
        starts = Point(positions, -0.15 * np.sum(positions**2, axis=1), -0.3 * positions)
        weights = np.exp(sign * (traversed(moves.Path(rungs, 1.0), sign > 0, starts) - exact))
        assert abs(weights.mean() - 1) < 4 * stats.sem(weights) < 0.025


@jax.jit
def traversed(path, is_upward, starts):
    mover = moves.Mover(sj.Model(lambda x: -0.15 * x @ x, sj.Normal(shape=3)), None, True)
    target = Target(unit_frame(np.zeros(3)), Student.standard(200.0, 3), Temperature(0.0, 1.0))
    key, adaptation = jnp.array([0, 1], jnp.uint32), moves.Adaptation(0.8, 1.6, 1.0, None)
    return moves.traverse(key, mover, target, path, is_upward, starts, adaptation, empty_tally(3))[
        1
    ]


def test_hashed_normals_are_standard_and_independent_between_neighbouring_keys():
    def stream(seed, index):
        return hashed_normals(hashed_key(jnp.stack([0 * seed, seed]), index), (20_000,))

    seeds, indices = np.divmod(np.arange(16, dtype=np.uint32), 4)
    streams = np.asarray(jax.jit(jax.vmap(stream))(seeds, indices))
    assert stats.kstest(streams.ravel(), "norm").pvalue > 1e-3
    lagged = np.corrcoef(np.concatenate([streams[:, 1:], streams[:, :-1]])) - np.eye(32)
    assert np.abs(lagged).max() < 4.5 / math.sqrt(20_000)


@pytest.mark.slow
def test_a_likelihood_with_a_maximum_keeps_its_gradient():
    """Compiled with no optimisation, a quarter of this one's gradients are NaN."""
    case = potts(200, 0.5, np.linspace(-0.005, 0.005, 10))
    result = sj.run(0, case.model(has_gradient=True))
    assert_right(result, case.log_evidence)
    assert result.num_calls < 30_000


@pytest.mark.parametrize(("unreached", "is_flagged"), [(0.0, False), (0.04, True)])
def test_mass_beyond_a_warp_that_the_error_leaves_out_is_flagged(unreached, is_flagged):
    """As where the last suspects show it, in too many dimensions for the remedies."""
    state = end_of_core(MODEL, 0)
    state = state._replace(ladder=state.ladder._replace(unreached=jnp.asarray(unreached)))
    assert bool(jax.jit(finish)(state).status.flags & Flag.MISSED_PEAK) == is_flagged
