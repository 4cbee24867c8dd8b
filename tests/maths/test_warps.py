"""Warps, on normal models with one unknown scale, whose posteriors are known."""

import jax
import numpy as np
import pytest
from scipy import special, stats

from semis_jax.maths.point import Point
from semis_jax.maths.proposals.contract import SPARE_NORMALS
from semis_jax.maths.proposals.student import Student
from semis_jax.maths.warps import adapting

pytestmark = pytest.mark.usefixtures("silent_numpy")

COUNT, DRAWS = 40, 1024
# y = e^x₀ × design @ effects + unit noise
GROUPS, WALK = np.diag(np.geomspace(0.3, 30, COUNT)), np.tril(np.ones((COUNT, COUNT)))
RANDOM = np.random.default_rng(0)
TRUTH, NOISE = RANDOM.normal(size=(2, COUNT))
# A linear preconditioner's axes: all of them, or a few at random.
ALL, FEW = np.eye(COUNT + 1), RANDOM.normal(size=(12, COUNT + 1))
every_case = pytest.mark.parametrize(
    ("design", "axes"),
    [(GROUPS, ALL), (GROUPS, FEW), (WALK, ALL)],
    ids=["groups", "groups at a low rank", "a random walk"],
)


def points_at(design, x):
    fitted = np.exp(x[:, :1]) * x[:, 1:] @ design.T
    misses = design @ TRUTH + NOISE - fitted
    gradients = np.column_stack([(fitted * misses).sum(1), np.exp(x[:, :1]) * misses @ design])
    return Point(x, stats.norm.logpdf(misses).sum(axis=1), gradients)


def narrow_start(design, random):
    """Exact draws of the effects, at scales that lie to one side and hardly vary; and ln Z."""
    (left, values, right), grid = np.linalg.svd(design), np.linspace(-5, 5, 4001)
    y = (design @ TRUTH + NOISE) @ left
    logs = stats.norm.logpdf(y, 0, np.hypot(1, np.exp(grid)[:, None] * values)).sum(axis=1)
    logs += stats.norm.logpdf(grid)
    scales = grid[logs.argmax()] + random.normal(-0.3, 0.08, (256, 1))
    gains = np.exp(scales) * values
    effects = (gains * y + random.normal(size=gains.shape) * np.hypot(1, gains)) / (1 + gains**2)
    points = points_at(design, np.hstack([scales, effects @ right]))
    return points, special.logsumexp(logs, b=grid[1] - grid[0])


def drawn_from(source, design, random, count=DRAWS):
    white = source.density.draw_white(
        random.normal(size=(count, COUNT + 2 + SPARE_NORMALS)), COUNT + 1
    )
    return points_at(design, source.warp.positions(white)[0])


def adapted(design, axes):
    random = np.random.default_rng(1)
    points, exact = narrow_start(design, random)
    units = points.position.std(axis=0) if axes is FEW else np.ones(COUNT + 1)
    fit, reviews = adapting.first_fit(points, units, axes), []
    tail = Student.standard(300.0, COUNT + 1 - len(fit.places))
    for _ in range(7):
        source = adapting.proposal(fit, tail, True)
        drawn = drawn_from(source, design, random)
        fit, review = adapting.reviewed(fit, source, drawn)
        fit, reviews = adapting.refitted(fit, drawn), [*reviews, review]
    return adapting.proposal(fit, tail, False), reviews, exact


@every_case
def test_it_finds_the_scale_and_its_whole_range_and_its_draws_give_the_evidence(design, axes):
    source, reviews, exact = adapted(design, axes)
    assert source.warp.places[0, 0] == 1
    assert reviews[0].unreached > 0.05 and reviews[-1].unreached < 0.005
    drawn = drawn_from(source, design, np.random.default_rng(2), 20_000)
    weights = np.exp(source.log_ratios(drawn) - exact)
    assert abs(weights.mean() - 1) < 4 * stats.sem(weights) < 0.02


@every_case
def test_its_two_maps_are_inverses_with_the_stated_jacobian_however_far_out(design, axes):
    warp = adapted(design, axes)[0].warp
    for white in np.random.default_rng(3).normal(size=(3, COUNT + 1)) * [[1], [3], [6]]:
        position, log_jacobian = warp.positions(white)
        np.testing.assert_allclose(warp.white(position)[0], white, atol=1e-7)
        with jax.enable_x64(True):
            slopes = jax.jacfwd(lambda x: warp.white(x)[0])(position)
        assert np.linalg.slogdet(slopes)[1] == pytest.approx(log_jacobian, abs=1e-6)


def test_coordinates_that_are_only_skewed_have_no_scales():
    x = np.log(np.random.default_rng(0).gamma(3.0, size=(256, COUNT)))
    points = Point(x, np.zeros(len(x)), 3 - np.exp(x) + x)
    assert adapting.first_fit(points, np.ones(COUNT), np.eye(COUNT)) is None
