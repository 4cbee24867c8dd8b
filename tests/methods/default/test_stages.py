"""Each stage alone, from exact samples and against an exact answer."""

import math
from types import SimpleNamespace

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
from semis_jax.maths.runtime.trees import filled, join, pick, put, stack
from semis_jax.maths.variates import exponentials
from semis_jax.methods.default import bridge, verdict
from semis_jax.methods.default.moves import walking
from semis_jax.methods.default.moves.contract import Setting
from semis_jax.methods.default.probes import Prober
from semis_jax.methods.default.remedies import (
    course,
    exploring,
    prior,
    proposal,
    refitting,
    rounds,
    tempering,
)
from semis_jax.methods.default.remedies.search import batches, hybrids
from semis_jax.methods.flags import Flag
from semis_jax.modelling.evaluation import empty_tally

pytestmark = pytest.mark.usefixtures("silent_numpy")

LENGTH, CHAINS, CAPACITY = 4, 512, 48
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


EXPONENTIALS = np.random.default_rng(0).exponential(size=LENGTH * (rounds.DRAWS + 1) * CHAINS)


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
    return of_both_islands(mixture)


def of_both_islands(mixture):
    return proposal.unfitted(frame_at(0))._replace(mixture=stack([mixture] * 2))


def tuning(use_gradient=True):
    return walking.first_tuning(np.asarray(use_gradient), 2)


@pytest.mark.parametrize(
    ("dimension", "jump", "is_used"), [(4, 1.0, False), (4, 0.0, True), (12, 1.0, True)]
)
def test_a_gradient_is_left_unused_if_it_misses_the_jumps_of_many_coordinates(
    dimension, jump, is_used
):
    def log_likelihood(x):
        return jump * (x[0] > 0) - x[1:] @ x[1:]

    model = sj.Model(log_likelihood, sj.Normal(shape=dimension))
    info = prior.sample(key(0), model, None, (LENGTH, CHAINS), 10**6, empty_tally(dimension, np))[1]
    assert info.has_gradient == is_used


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
    frames = Frames(filled(stack([frame_at(0)]), 2 * CAPACITY), np.zeros(CHAINS, int))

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


def fit(states, from_ladder, old=None, explorers=None):
    explorers = jax.tree.map(np.zeros_like, states) if explorers is None else explorers
    material = refitting.Material(states, np.asarray(len(states.position)), explorers, LENGTH)
    old = rough_proposal(1) if old is None else old
    return refitting.fit(old, material, np.asarray(from_ladder), np.True_, np.zeros(()), np.True_)


@pytest.mark.parametrize("from_ladder", [True, False])
def test_each_island_s_proposal_is_close_to_the_posterior(from_ladder):
    fitted = fit(exact(2 * LENGTH, CHAINS), from_ladder)
    for own in map(fitted.of_island, range(2)):
        # The mean is the Kullback-Leibler divergence, since Z is 1.
        assert own.mixture.size == 2
        assert 0 < own.log_ratios(*exact(20_000, seed=2)[:2]).mean() < 0.03


def test_an_island_s_proposal_knows_nothing_of_the_other_s_chains():
    halves = [exact(2 * LENGTH, CHAINS // 2, shares=shares) for shares in ([1, 0], [0, 1])]
    fitted = fit(jax.tree.map(lambda *sides: np.concatenate(sides, axis=1), *halves), False)
    densities = np.array([fitted.of_island(island).log_density(CENTRES) for island in range(2)])
    assert np.all(np.diag(densities) > np.diag(densities[::-1]) + 5)


def test_an_island_tries_every_family_once_the_other_has_a_tree(monkeypatch):
    thorough, plain = [], rough_proposal(1)
    monkeypatch.setattr(refitting, "fit_mixture", lambda *a: thorough.append(a[3]) or a[0])
    chosen = plain.mixture.components.chosen
    chosen = chosen | {"Tree": put(chosen["Tree"], np.array(0), True)}
    mixture = plain.mixture._replace(components=plain.mixture.components._replace(chosen=chosen))
    states = exact(2 * LENGTH, CHAINS)
    material = refitting.Material(states, np.array(LENGTH), jax.tree.map(np.zeros_like, states), 4)
    for old in (plain, plain._replace(mixture=mixture)):
        refitting.fit(old, material, np.False_, np.False_, np.zeros(()), np.True_)
    assert thorough == [False, False, False, True]


def searched(model, fitted, chains, is_exact=True, search=None):
    prober = Prober(model, None, fitted.frame, np.asarray(is_exact), rounds.DRAWS * CHAINS)
    search = batches.begin(chains.position) if search is None else search
    rough, tally = np.log(0.7), empty_tally(model.dimension, np)
    return batches.step(
        key(0), prober, search, fitted, chains, chains.position[0], rough, 1e7, tally
    )


@pytest.mark.parametrize("is_exact", [True, False])
def test_the_search_finds_a_missed_peak_its_shape_and_its_share(is_exact):
    search, examined = searched(MODEL, rough_proposal(1), exact(CHAINS, shares=[1, 0]), is_exact)
    assert examined.peaks.size.tolist() == [1, 1] and search.calls == examined.tally.calls
    frame = pick(examined.peaks.frames, (0, 0))
    np.testing.assert_allclose(frame.centre, CENTRES[1], atol=0.02 * WIDTHS[1])
    np.testing.assert_allclose(frame.colour.T @ frame.colour, np.eye(2) * 0.01, atol=1e-5)
    assert np.exp(examined.peaks.log_masses[0, 0]) == pytest.approx(0.3, rel=0.01)


def test_the_search_has_no_news_of_what_the_proposal_covers():
    search, examined = searched(MODEL, rough_proposal(), exact(CHAINS))
    assert examined.peaks.size.max() == 0 == search.calls_at_news
    assert not search.hybrids.are_waiting


def test_a_peak_in_the_catalogue_is_drawn_from_with_its_density():
    lacking = rough_proposal(1)
    peaks = searched(MODEL, lacking, exact(CHAINS, shares=[1, 0]))[1].peaks
    own = lacking._replace(peaks=peaks).of_island(0)
    noise = np.random.default_rng(0).normal(size=(20_000, proposal.normals_per_draw(2)))
    weights = np.exp(own.log_ratios(*points_at(own.draw(noise)[0])[:2]))
    assert abs(weights.mean() - 1) < 4 * weights.std() / math.sqrt(len(weights)) < 0.03


def test_a_hybrid_takes_a_whole_block_from_a_climb_s_end():
    blocks = np.kron(np.eye(4), [[1.0, 0.8], [0.8, 1.0]])
    chains = Point(np.zeros((8, 8)), np.zeros(8), np.zeros((8, 8)))
    noise = np.random.default_rng(0).normal(size=(4000, 18))
    bred, _ = hybrids.bred(chains, np.ones((3, 8)), frame_of(np.zeros(8), blocks), noise)
    pairs = bred[np.sum(bred == 1, axis=1) == 2].reshape(-1, 4, 2)
    assert len(pairs) > 300 and np.all(pairs[..., 0] == pairs[..., 1])


def test_a_hybrid_takes_the_block_that_one_end_has_and_no_chain_does():
    """Of 100 ends in 80 dimensions. By chance, one hybrid in 100,000 would."""
    random = np.random.default_rng(0)
    states, ends = random.normal(0, 0.1, (512, 80)), np.zeros((100, 80))
    ends[7, [3, 50]] = 1.0
    chains, noise = Point(states, states[:, 0], states), random.normal(size=(20_000, 162))
    bred, parents = hybrids.bred(chains, ends, frame_of(np.zeros(80), np.eye(80)), noise)
    is_just_that = (np.sum(bred == 1, axis=1) == 2) & (np.sum(bred != parents.position, axis=1) < 9)
    assert is_just_that.sum() > 5  # 16 ± 4 are expected


def test_far_hybrids_that_gained_nothing_dont_bar_all_nearer_ones():
    far = hybrids.none(CENTRES)._replace(surprises=np.array([200.0, 9.0]))
    assert far.bar < hybrids.spent(far, 0.5).bar < hybrids.spent(far, 0.0).bar < 20


def test_a_hybrid_is_kept_only_across_a_valley():
    parents = points_at(CENTRES[[0, 0]])
    children = points_at(np.array([CENTRES[0] + 0.6, CENTRES[1]]))
    midpoints = points_at((parents.position + children.position) / 2)
    kept = hybrids.kept(hybrids.none(CENTRES), children, np.array([9.0, 7.0]), parents, midpoints)
    assert kept.surprises.tolist() == [7.0, -np.inf] and np.all(kept.positions[0] == CENTRES[1])


def test_peaks_found_by_chance_lengthen_the_search_up_to_a_limit():
    fresh = batches.begin(exact(CHAINS).position)
    calls = [
        batches.usual_calls(fresh._replace(by_chance=count), rough_proposal(1), np.True_)
        for count in np.array([0, 1, 3, 1000])
    ]
    assert calls == [units * batches.USUAL_UNIT for units in (8, 8, 24, batches.MOST_SCOUTS)]


def test_explorers_bring_a_tail_that_the_proposal_misses_within_reach():
    narrow = of_both_islands(single(frame_at(0, 0.25), CAPACITY))
    states = exact(LENGTH, CHAINS, shares=[1, 0])
    nothing = hybrids.none(states.position[0, :2])
    explorers, tally = exploring.step(
        key(0), WALKER, narrow, states, nothing, False, 7.0, tuning(), TALLY
    )
    radii = [np.linalg.norm(each.position - CENTRES[0], axis=-1) for each in (explorers, states)]
    assert tally.calls > 0 and np.median(radii[0]) > np.quantile(radii[1], 0.6)
    wide = fit(join([states, states]), False, narrow, explorers)
    gained = [exploring.gained_share(key(1), old, wide, explorers, 0.0) for old in (narrow, wide)]
    assert gained[0] > 0.01 and gained[1] == 0


def one_round(fitted, chains, number=0):
    return rounds.step(key(number), WALKER, fitted, chains, 7.0, False, tuning(), TALLY)


def test_a_round_gives_the_modes_their_weights_from_a_wrong_start():
    made = one_round(rough_proposal(), exact(CHAINS, shares=[0, 1]))
    assert_exact(made.states.position[-1])


def test_the_bridge_gives_the_exact_evidence_and_posterior_from_a_rough_proposal():
    fitted, kept = rough_proposal(), bridge.empty(np.asarray(0.5), CHAINS, 2, 6000)
    for number in range(3):
        draws = one_round(fitted, exact(CHAINS, seed=number), number).draws
        kept = bridge.add(
            exponentials(key(9 + number), draws.log_ratios.size),
            kept,
            draws,
            bridge.features(fitted.frame, *draws[:2]),
        )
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
    kept = bridge.add(EXPONENTIALS, kept, made.draws, described)
    latest = bridge.features(fitted.frame, *pick(made.states, -1)[:2])
    watch = verdict.unchecked(then)
    checks = verdict.examine(watch, kept, log_ratios, described, latest, made.acceptance, 1).checks
    return {name for name in checks._fields[3:] if getattr(checks, name)}


def test_the_verdict_passes_exact_chains_and_names_each_fault():
    fitted, chains = rough_proposal(), exact(CHAINS)

    def with_heavy_draw(made):
        made.draws.log_ratios[0, 1, 0] = 8.0
        return made

    assert failed_checks(fitted, chains) == set()
    assert failed_checks(fitted, chains, with_heavy_draw) == {"stray", "outlier"}
    assert failed_checks(fitted, exact(CHAINS, shares=[1, 0])) == {"drifts"}
    assert "remembers" in failed_checks(rough_proposal(1), chains)
    elsewhere = of_both_islands(single(frame_of(np.full(2, 3.0), 1e-4 * np.eye(2)), CAPACITY))
    assert "heavy_tail" in failed_checks(elsewhere, chains)


def test_an_island_that_lacks_a_mode_disagrees_and_widens_the_error():
    fitted = rough_proposal()
    lacking = single(frame_at(0, 1.3), CAPACITY)
    fitted = fitted._replace(mixture=stack([pick(fitted.mixture, 0), lacking]))
    chains = join([exact(CHAINS // 2), exact(CHAINS // 2, shares=[1, 0])])
    assert "disagree" in failed_checks(fitted, chains)
    draws = one_round(fitted, chains).draws
    kept = bridge.empty(np.zeros(()), CHAINS, 2, 6000)
    kept = bridge.add(EXPONENTIALS, kept, draws, bridge.features(fitted.frame, *draws[:2]))
    estimates, errors = bridge.island_estimates(kept)
    assert np.all(np.abs(estimates - np.log([1, 0.7])) < 4 * errors)
    assert bridge.estimate(kept)[1] > 0.15


def test_chains_that_the_proposal_doesn_t_reach_are_frozen():
    for fitted, share in ((rough_proposal(), 0), (rough_proposal(1), 0.05)):
        chains = exact(CHAINS, shares=[0.95, 0.05])
        draws = one_round(fitted, chains).draws
        kept = bridge.empty(np.zeros(()), CHAINS, 2, 6000)
        kept = bridge.add(EXPONENTIALS, kept, draws, bridge.features(fitted.frame, *draws[:2]))
        assert abs(bridge.frozen_share(kept) - share) <= 4 * math.sqrt(share / CHAINS)


@pytest.mark.parametrize(
    ("claimed", "growth", "is_noise"),
    [(0.7, 0.0, True), (0.2, 0.05, True), (0.7, 1.2, False), (0.05, 0.0, False)],
)
def test_a_large_gain_that_added_nothing_to_the_evidence_is_noise(claimed, growth, is_noise):
    error = np.float64(0.06)
    state = SimpleNamespace(
        status=SimpleNamespace(log_evidence=np.float64(5 + growth), log_evidence_error=error),
        history=SimpleNamespace(gained=claimed, first_log_evidence=5.0, fits=3, rounds=6),
        tempering=SimpleNamespace(log_evidence=0.0),
        proposal=SimpleNamespace(log_top=7.0),
        watch=SimpleNamespace(baseline=SimpleNamespace(log_evidence=-2.0, error=error)),
    )
    assert course.are_gains_noise(state) == is_noise
