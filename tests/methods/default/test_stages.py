"""Each stage alone, from exact samples and against an exact answer."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import semis_jax as sj
from semis_jax.maths.estimators.bridge_sums import self_consistent
from semis_jax.maths.frame import frame_of
from semis_jax.maths.kernels.frames import Frames
from semis_jax.maths.point import Point, log_prior
from semis_jax.maths.proposals.mixture import extended, reweighted, single
from semis_jax.maths.runtime.trees import filled, pick, stack
from semis_jax.methods.default import bridge, prior, proposal, rounds, search, tempering, verdict
from semis_jax.methods.default.moves import walking
from semis_jax.methods.default.moves.contract import Setting
from semis_jax.methods.flags import Flag
from semis_jax.modelling.evaluation import empty_tally

pytestmark = pytest.mark.usefixtures("silent_numpy")

LENGTH, CHAINS, CAPACITY = 4, 512, 8
# The posterior is two normals, and Z is 1.
SHARES, WIDTHS = np.array([0.7, 0.3]), np.array([0.3, 0.1])
CENTRES = np.array([[1.0, 0.5], [-1.5, -1.0]])
TALLY = empty_tally(2, np)


def log_likelihood(x, log_shares, edge):
    terms = jax.scipy.stats.norm.logpdf(x, CENTRES, WIDTHS[:, None]).sum(axis=1)
    value = jax.nn.logsumexp(terms + log_shares) - jax.scipy.stats.norm.logpdf(x).sum()
    return jnp.where(x[1] < edge, value, -jnp.inf)


MODEL = sj.Model(log_likelihood, sj.Normal(0.0, 1.0, shape=2), (np.log(SHARES), np.array(np.inf)))
WALKER = walking.Walker(MODEL, None, LENGTH)


def key(number):
    return np.asarray(jax.random.key_data(jax.random.fold_in(jax.random.key(0), number)))


def points_at(positions):
    white = (positions[..., None, :] - CENTRES) / WIDTHS[:, None]
    terms = log_prior(white) + np.log(SHARES / WIDTHS**2)
    values = special.logsumexp(terms, axis=-1) - log_prior(positions)
    scores = special.softmax(terms, axis=-1)[..., None] * -white / WIDTHS[:, None]
    return Point(positions, values, scores.sum(axis=-2) + positions)


def exact(*shape, shares=SHARES, seed=0):
    random = np.random.default_rng(seed)
    modes = random.choice(2, shape, p=shares)
    return points_at(CENTRES[modes] + WIDTHS[modes, None] * random.normal(size=(*shape, 2)))


def assert_exact(positions):
    for column, centres in zip(positions.T, CENTRES.T, strict=True):
        uniforms = stats.norm.cdf(column[:, None], centres, WIDTHS) @ SHARES
        assert stats.kstest(uniforms, "uniform").pvalue > 1e-3


def frame_at(mode, widening=1.0):
    return frame_of(CENTRES[mode], np.eye(2) * (widening * WIDTHS[mode]) ** 2)


def rough_proposal(modes=2):
    """Too wide, and with the wrong weights."""
    mixture = single(frame_at(0, 1.3), CAPACITY)
    if modes == 2:
        mixture = reweighted(extended(mixture, frame_at(1, 1.3), 0.0))
    return proposal.Proposal(mixture, frame_at(0), 0.0)


def tuning(use_gradient=True):
    return walking.first_tuning(np.asarray(use_gradient), 2)


def test_the_prior_stage_finds_the_mass_that_is_possible_and_the_gradient():
    model = MODEL.with_args((np.log(SHARES), np.array(-2.0)))
    particles, info = prior.sample(key(0), model, None, (LENGTH, CHAINS), 10**6, TALLY)
    found = particles.log_likelihood > -np.inf
    assert info.has_gradient and info.flags == 0 and np.all(particles.position[found, 1] < -2)
    assert abs(found[:, : CHAINS // 2].sum() - found[:, CHAINS // 2 :].sum()) <= 1
    estimate = info.log_mass + math.log(found.mean())
    assert abs(estimate - stats.norm.logcdf(-2)) < 4 / math.sqrt(found.sum())
    assert (
        prior.sample(key(0), model, None, (LENGTH, CHAINS), 500, TALLY)[1].flags == Flag.FEW_SEEDS
    )


def test_a_level_of_tempering_has_the_exact_normaliser_and_particles():
    """With ln L = -50 |x|², the moves can be exact draws."""
    random = np.random.default_rng(0)

    def drawn(power):
        positions = random.normal(size=(LENGTH, CHAINS, 2)) / math.sqrt(1 + 100 * power)
        return Point(positions, -50 * np.sum(positions**2, axis=-1), -100 * positions)

    def walk(_, setting, seeds):
        white = seeds.position * math.sqrt(1 + 100 * setting.power)
        assert abs(white.var() - 1) < 4 * math.sqrt(2 / white.size + 2 / (0.6 * LENGTH * CHAINS))
        return walking.Path(drawn(setting.power), None, None, None)

    particles = drawn(0.0)
    ladder, levels = tempering.begin(particles, 0.0), 0
    while ladder.temperature.power < 1:
        ladder, path, _ = tempering.step(key(levels), ladder, particles, 1e3, np.True_, walk)
        particles, levels = path.states, levels + 1
    # Each level narrows the variance 6.1 times, which leaves 30% of a 2-D normal effective.
    assert levels == math.ceil(math.log(101) / math.log(6.1))
    assert abs(ladder.log_evidence + math.log(101)) < 4 * ladder.error < 0.3
    np.testing.assert_allclose(np.linalg.svdvals(ladder.frames.colour), 101**-0.5, rtol=0.1)


@pytest.mark.parametrize("use_gradient", [True, False])
def test_the_moves_keep_the_posterior_count_their_calls_and_adapt_only_if_asked(use_gradient):
    start, first = exact(CHAINS), tuning(use_gradient)
    frames = Frames(filled(stack([frame_at(0)]), CAPACITY), np.zeros(CHAINS, int))

    def walk(adapt):
        setting = Setting(1.0, frames, 20.0, True, adapt)
        return walking.walk(key(0), WALKER, setting, LENGTH, start, first, TALLY)

    path = walk(False)
    end = pick(path.states, -1)
    assert_exact(end.position)
    assert np.mean(np.any(end.position != start.position, axis=1)) > 0.7
    np.testing.assert_allclose(end.log_likelihood, points_at(end.position).log_likelihood)
    assert LENGTH * CHAINS < path.tally.calls <= 20 * LENGTH * CHAINS
    assert path.tuning[:4] == first[:4] != walk(True).tuning[:4]


@pytest.mark.parametrize("from_ladder", [True, False])
def test_the_fitted_proposal_is_close_to_the_posterior(from_ladder):
    latest, earlier = exact(LENGTH, CHAINS), exact(LENGTH, CHAINS, seed=1)
    pool = proposal.pool_of(latest, earlier, np.asarray(from_ladder), 0.0, np.True_)
    training = pool.training.positions[pool.training.weights > 0]
    assert not np.isin(pool.held_out.positions, training).any()
    fitted = proposal.fit(rough_proposal(1), pool, np.True_)
    # The mean is the Kullback-Leibler divergence, since Z is 1.
    assert (
        fitted.mixture.size == 2 and 0 < fitted.log_ratios(*exact(20_000, seed=2)[:2]).mean() < 0.02
    )


def test_the_search_finds_a_missed_peak_its_shape_and_its_share():
    chains = exact(CHAINS, shares=[1, 0])
    starts = search.begin(np.random.default_rng(0).normal(size=(CHAINS, 2)))
    searched, coverage = search.step(
        key(0), MODEL, None, starts, rough_proposal(1), chains, math.log(0.7), 1e6, TALLY
    )
    assert coverage.mixture.size == 2 and searched.calls == coverage.tally.calls
    frame = pick(coverage.mixture.components.frame, 1)
    np.testing.assert_allclose(frame.centre, CENTRES[1], atol=0.01 * WIDTHS[1])
    np.testing.assert_allclose(frame.colour.T @ frame.colour, np.eye(2) * 0.01, atol=1e-6)
    assert np.exp(coverage.mixture.log_weights[1]) == pytest.approx(0.3, abs=0.01)
    assert np.sum(coverage.chains.position[:, 0] < -1) == pytest.approx(CHAINS / 32, abs=1)


def test_a_peak_with_no_room_is_reported():
    full = rough_proposal(1)._replace(mixture=single(frame_at(0), 1))
    starts = search.begin(np.random.default_rng(0).normal(size=(CHAINS, 2)))
    chains = exact(CHAINS, shares=[1, 0])
    searched, _ = search.step(key(0), MODEL, None, starts, full, chains, math.log(0.7), 1e6, TALLY)
    assert searched.unplaced == pytest.approx(0.3 / 0.7, rel=0.01)


def one_round(fitted, chains, number=0):
    return rounds.step(key(number), WALKER, fitted, chains, 7.0, False, tuning(), TALLY)


def test_a_round_gives_the_modes_their_weights_from_a_wrong_start():
    made = one_round(rough_proposal(), exact(CHAINS, shares=[0, 1]))
    assert_exact(made.states.position[-1])


def test_the_bridge_gives_the_exact_evidence_and_posterior_from_a_rough_proposal():
    fitted, kept = rough_proposal(), bridge.empty(np.asarray(0.5), CHAINS, 2, 6000)
    for number in range(3):
        draws = one_round(fitted, exact(CHAINS, seed=number), number).draws
        kept = bridge.add(key(9 + number), kept, draws, bridge.features(fitted.frame, *draws[:2]))
    log_evidence, error = bridge.estimate(kept)
    assert abs(log_evidence) < 4 * error < 0.04
    positions, _, log_weights = bridge.weighted_points(kept)
    share = special.softmax(log_weights) @ (positions[:, 0] < -0.5)
    assert abs(share - 0.3) < 4 * math.sqrt(0.3 * 0.7 / bridge.ess(kept))


def failed_checks(fitted, chains, spoil=lambda made: made):
    then = bridge.features(fitted.frame, *chains[:2])
    made = spoil(one_round(fitted, chains))
    log_ratios, described = made.draws.log_ratios, bridge.features(fitted.frame, *made.draws[:2])
    kept = bridge.empty(self_consistent(log_ratios), CHAINS, 2, 6000)
    kept = bridge.add(key(1), kept, made.draws, described)
    latest = bridge.features(fitted.frame, *pick(made.states, -1)[:2])
    watch = verdict.unchecked(then)
    checks = verdict.examine(watch, kept, log_ratios, described, latest, made.acceptance, 1).checks
    return {name for name in checks._fields[2:] if getattr(checks, name)}


def test_the_verdict_passes_exact_chains_and_names_each_fault():
    fitted, chains = rough_proposal(), exact(CHAINS)

    def with_heavy_draw(made):
        made.draws.log_ratios[0, 1, 0] = 8.0
        return made

    assert failed_checks(fitted, chains) == set()
    assert failed_checks(fitted, chains, with_heavy_draw) == {"stray"}
    assert failed_checks(fitted, exact(CHAINS, shares=[1, 0])) == {"drifts"}
    assert "remembers" in failed_checks(rough_proposal(1), chains)
    elsewhere = fitted._replace(
        mixture=single(frame_of(np.full(2, 3.0), 1e-4 * np.eye(2)), CAPACITY)
    )
    assert "heavy_tail" in failed_checks(elsewhere, chains)
