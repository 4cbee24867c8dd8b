"""Whole runs of `SeMIS()` on each kind of hard posterior, against exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from agreement import assert_right
from scipy import special, stats

import semis_jax as sj
from bench.hard import components
from bench.hard.cases import named
from bench.hard.generator import generated
from semis_jax.driver.running.runners import Single, drive
from semis_jax.methods.default.core.schedule import Stage
from semis_jax.methods.flags import WARNINGS, Flag
from semis_jax.modelling.staging import stage

pytestmark = pytest.mark.slow


def right_run(key, model, log_evidence):
    result = sj.run(key, model, progress=False)
    assert_right(result, log_evidence)
    return result


def assert_right_or_says_so(key, problem, method):
    result = sj.run(key, problem.model, method, progress=False)
    miss = abs(result.log_evidence - problem.log_evidence)
    assert miss < 5 * result.log_evidence_error or not result.reliable


@pytest.mark.parametrize("name", ["spike", "ordered", "turned-banana-20"])
def test_a_named_problem(name):
    problem = named(name)
    assert not right_run(0, problem.model, problem.log_evidence).warnings


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(25123, id="a spike under the centre of a warp"),
        pytest.param(25070, id="a thin tail that the core's rounds wait on"),
        pytest.param(25077, id="a warp whose reach isn't known", marks=pytest.mark.long),
    ],
)
def test_the_core_leaves_to_the_remedies(seed):
    problem = generated(seed)
    right_run(seed, problem.model, problem.log_evidence)


def test_the_cores_probe_meets_the_spike_on_nearly_every_key():
    """It misses about 1 key in 200, and so 3 of 60 once in 300 draws of keys."""
    model = stage(named("spike").model)

    def is_handed_over(key):
        runner = Single(model, sj.SeMIS(), None, np.array([0, key], np.uint32))
        end = drive(runner, runner.start(), lambda _, status: status.phase == Stage.REMEDIES)
        return end.status.phase == Stage.REMEDIES

    assert sum(map(is_handed_over, range(60))) >= 58


def test_a_series_with_an_unknown_step_and_noise_needs_few_calls():
    count, random = 60, np.random.default_rng(0)
    y = np.cumsum(random.normal(size=count)) + random.normal(size=count)

    def log_likelihood(x):
        return jax.scipy.stats.norm.logpdf(y, x["step"] * x["walk"].cumsum(), x["noise"]).sum()

    scales = {"step": sj.Uniform(0.2, 3.0), "noise": sj.Uniform(0.2, 3.0)}
    model = sj.Model(log_likelihood, scales | {"walk": sj.Normal(shape=count)})
    axes, gains, _ = np.linalg.svd(np.tril(np.ones((count, count))))
    grid = 0.2 + 2.8 * (np.arange(200) + 0.5) / 200
    deviations = np.hypot(grid[:, None, None] * gains, grid[:, None])
    logs = stats.norm.logpdf(y @ axes, 0, deviations).sum(axis=-1)
    assert right_run(0, model, special.logsumexp(logs) - np.log(logs.size)).num_calls < 500_000


@pytest.mark.parametrize("max_calls", [16_000, 64_000])
def test_a_budget_that_cuts_the_search_short_says_so(max_calls):
    result = sj.run(2000, named("spike").model, sj.SeMIS(max_calls=max_calls), progress=False)
    assert not result.reliable and WARNINGS[Flag.SHORT_SEARCH] in result.warnings


@pytest.mark.long
@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(10001, id="blocks whose modes multiply"),
        pytest.param(10014, id="a mode under the heavy tails of others, with no gradient"),
        pytest.param(10017, id="labels that overlap"),
        pytest.param(13053, id="a label that explains nothing, in every order"),
        pytest.param(12148, id="the neck of a centred hierarchy"),
        pytest.param(16033, id="a spike that the prior parts from the posterior"),
    ],
)
def test_a_generated_problem(seed):
    problem = generated(seed)
    right_run(seed, problem.model, problem.log_evidence)


@pytest.mark.xfail(strict=True, raises=AssertionError, reason="The frugal search is too short.")
def test_a_frugal_run_that_loses_one_blocks_mode_says_so():
    """About one key in four fails, and which ones depends on the processor's rounding.

    The first ends the test. Forty keys all pass by luck once in 100,000 times.
    """
    problem, method = generated(17231), sj.SeMIS(max_calls=240_000)  # too few to hand over
    for key in range(17231, 17271):
        assert_right_or_says_so(key, problem, method)


def known_fault(seed, keys, reason):
    mark = pytest.mark.xfail(strict=True, raises=AssertionError, reason=reason)
    return pytest.param(seed, keys, marks=mark, id=str(seed))


@pytest.mark.long
@pytest.mark.parametrize(
    ("seed", "keys"),
    [
        known_fault(17105, range(5, 21), "One climb in thousands reaches one block's mode."),
        known_fault(21143, range(21143, 21163), "Its neighbours' heavy tails hide a mode's top."),
        known_fault(25235, range(25235, 25255), "With no gradient, one block's mode is lost."),
        known_fault(25236, range(25236, 25256), "A frugal run never meets a heavy mode."),
    ],
)
def test_a_run_that_loses_mass_says_so(seed, keys):
    """Only some keys fail, and the first ends the test."""
    problem = generated(seed)
    for key in keys:
        assert_right_or_says_so(key, problem, sj.SeMIS())


@pytest.mark.long
@pytest.mark.parametrize("key", [22054, 22058])
def test_frugal_explorers_that_miss_a_neck_once_go_on(key):
    problem = generated(22054)
    right_run(key, problem.model, problem.log_evidence)


@pytest.mark.long
def test_among_22_blocks_every_mode_that_climbs_often_reach_is_sampled():
    """That is all but the one of its known fault."""
    problem = generated(17105)
    parts = problem.model.args[1]
    samples = sj.run(5, problem.model).samples[:, :44].reshape(-1, 22, 2)
    is_sampled = (components.log_terms(samples, parts).argmax(-1)[..., None] == [0, 1]).any(axis=0)
    assert np.argwhere(~is_sampled & (parts.log_heights > -np.inf)).tolist() in ([], [[3, 0]])


def test_every_labelling_is_counted_and_sampled():
    problem = named("labels-8")
    result = right_run(0, problem.model, problem.log_evidence)
    shares = np.bincount(result.samples.argmin(axis=1), np.exp(result.log_weights))
    np.testing.assert_allclose(shares, np.full(8, 1 / 8), atol=4 * np.sqrt(7 / 64 / result.ess))


def test_a_symmetry_that_a_spike_breaks_is_given_up():
    """The spike is too narrow for the ladder or the first proof to meet, and holds most of Z."""
    centres = np.array([[1.0], [-1.0], [1.02], [-1.02]]) * np.ones(12)
    widths, heights = np.array([0.1, 0.1, 0.01, 0.01]), np.array([1.0, 1.0, 8.0, 2.0])

    def log_likelihood(x):
        terms = jax.scipy.stats.norm.logpdf(x, centres, widths[:, None]).sum(axis=1)
        return jax.nn.logsumexp(terms + jnp.log(heights))

    masses = heights * stats.norm.pdf(centres, 0, np.hypot(1, widths)[:, None]).prod(axis=1)
    model = sj.Model(log_likelihood, sj.Normal(shape=12))
    result = right_run(0, model, np.log(masses.sum()))
    positive = np.exp(result.log_weights) @ (result.samples[:, 0] > 0)
    assert abs(positive - masses[::2].sum() / masses.sum()) < 4 * np.sqrt(0.25 / result.ess)
