"""Generated problems against brute force, and the rule for what they leave out."""

import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from bench.hard import components, curves
from bench.hard.generator import KINDS, generated
from bench.hard.pieces import LEAK, Prior, rotation


def first(pattern, dimension):
    """The first problem with such a name."""
    start = list(KINDS).index(pattern.split("-")[0])
    problems = (generated(seed, dimension) for seed in range(start, 3000, len(KINDS)))
    return next(problem for problem in problems if re.match(pattern, problem.name))


def brute_force(model, points):
    """ln Z from the model's values alone, on a grid of positions that closes in on the mass."""

    @jax.jit
    def marginals(axes):
        others = jnp.stack(jnp.meshgrid(*axes[1:], indexing="ij"), -1)

        def log_density(position):
            return model.log_likelihood_at(position) - position @ position / 2

        def slab(value):
            grid = jnp.concatenate([jnp.full_like(others[..., :1], value), others], -1)
            density = jnp.exp(jnp.vectorize(log_density, signature="(d)->()")(grid))
            return jnp.stack([density.sum(0), density.sum(1)][::-1] if grid.ndim > 2 else [density])

        slabs = jax.lax.map(slab, axes[0])
        return jnp.concatenate([slabs[:, 0].sum(1)[None], slabs.sum(0)])

    axes = np.tile(np.linspace(-6.5, 6.5, points), (model.dimension, 1))
    shares = np.array(marginals(axes))
    below = np.cumsum(shares, axis=1) / shares[0].sum()
    for axis, mass in zip(axes, below, strict=True):
        ends = np.clip(np.searchsorted(mass, [1e-7, 1 - 1e-7]) + np.array([-2, 2]), 0, points - 1)
        axis[:] = np.linspace(*axis[ends], points)
    cell = np.prod((axes[:, 1] - axes[:, 0]) / np.sqrt(2 * np.pi))
    return np.log(marginals(axes)[0].sum() * cell)


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


FORMS = [
    ("mixture-.*student.*normal", 2, 800),
    (r"spike-off-centre-\dx-2d-uniform", 2, 600),
    ("curve-sine.*turned.*normal", 2, 800),
    ("copies-labels-and-signs.*overlapping", 2, 800),
    ("hierarchy-non-centred", 2, 800),
    ("blocks-.*turned", 2, 800),
    *(
        slow(f"{form}.*{prior}", 2, 3000)
        for prior in ("normal", "uniform")
        for form in (
            r"mixture-\d+-modes-2d",
            "mixture-.*student",
            "spike-centred",
            "spike-off-centre.*student",
            "curve-banana.*turned",
            "curve-cubic.*turned",
            "curve-sine-1-pairs-2d",
            "copies-labels-2x1-overlapping",
            "copies-sorted.*overlapping",
            "copies-signs.*overlapping",
            "hierarchy-centred",
            "hierarchy-funnel",
            "blocks-.*student",
        )
    ),
    *(
        slow(f"{form}.*{prior}", 3, 400 if "banana" in form else 250)
        for prior in ("normal", "uniform")
        for form in (
            "mixture-2-modes-3d",
            "curve-banana-chain",
            "curve-sine-chain",
            "copies-labels-3x1",
            "copies-signs-1x2",
            "hierarchy-centred-with-mean",
            "hierarchy-non-centred-with-mean",
        )
    ),
]


@pytest.mark.parametrize(("pattern", "dimension", "points"), FORMS)
def test_the_exact_answer_is_the_integral_of_the_model(pattern, dimension, points):
    problem = first(pattern, dimension)
    assert brute_force(problem.model, points) == pytest.approx(problem.log_evidence, abs=1e-4)


def test_a_seed_gives_one_problem_and_its_gradient_is_as_it_says():
    for pattern in ("copies-.*no-gradient", "copies-(?!.*no-gradient)"):
        problem, again = first(pattern, 5), first(pattern, 5)
        assert (problem.name, problem.log_evidence) == (again.name, again.log_evidence)
        slope = jax.jit(jax.grad(problem.model.log_likelihood_at))(jnp.linspace(-1, 1, 5))
        assert bool(jnp.any(slope != 0)) == problem.has_gradient == ("?!" in pattern)


def test_a_turned_component_is_the_student_t_of_its_frame():
    rng = np.random.default_rng(0)
    mirrors = rng.normal(size=(1, 3, 7))
    mirrors /= np.linalg.norm(mirrors, axis=-1, keepdims=True)
    widths, points = rng.uniform(0.2, 2, (1, 7)), rng.normal(size=(5, 7))
    parts = components.densities(rng.normal(size=(1, 7)), widths, mirrors, 4.0, rotation(rng, 7))
    centre, axes = components.frame(parts, 0)
    expected = stats.multivariate_t(centre, axes.T * widths**2 @ axes, df=4).logpdf(points)
    np.testing.assert_allclose(components.log_terms(points, parts)[:, 0], expected)


def nested(*rows):
    """Round normals in 20 dimensions, from an offset in every coordinate and a width."""
    offsets, widths = np.array(rows).T
    parts = components.densities(np.outer(offsets, np.ones(20)), widths[:, None])
    return list(components.traceable(np.random.default_rng(0), parts, Prior(False, 1.0)))


def test_a_spike_leaves_a_trace_near_the_centre_of_a_traceable_component_only():
    assert nested((0, 0.3), (0, 0.01)) == [True, True]
    assert nested((0, 0.3), (0.3, 0.01)) == [True, False]
    # The narrowest is too narrow to be seen from the broadest, but not from one between them.
    assert nested((0, 0.3), (0, 0.001)) == [True, False]
    assert nested((0, 0.3), (0, 0.001), (0, 0.015)) == [True, True, True]


@pytest.mark.long
def test_the_shortcut_in_the_rule_changes_no_problem(monkeypatch):
    seeds = [seed for seed in range(90) if seed % len(KINDS) < 2]
    quick = [generated(seed) for seed in seeds]
    assert any(problem.dropped for problem in quick) and any(problem.redrawn for problem in quick)
    monkeypatch.setattr(components, "_out_of_reach", lambda *_: False)
    assert [generated(seed).log_evidence for seed in seeds] == [one.log_evidence for one in quick]


@pytest.mark.slow
def test_the_box_holds_turned_curves():
    model = first("curve-cubic-6-pairs-turned.*uniform", 12).model
    (turn, pairs, _), wall = model.args, float(model.parameters(jnp.full(12, 9.0))[0])
    rng, count = np.random.default_rng(0), 1_000_000
    along = pairs.anchors + rng.normal(size=(count, 6, 1))
    across = pairs.gains * curves.cubic(along) + pairs.thickness * rng.normal(size=along.shape)
    points = pairs.origins + pairs.scales * np.concatenate([along, across], -1)
    outside = np.sum(np.abs(points.reshape(count, 12) @ turn).max(1) > wall)
    assert outside <= stats.poisson.isf(1e-3, LEAK * count)


@pytest.mark.long
def test_the_problems_span_the_kinds_and_dimensions():
    problems = [generated(seed) for seed in range(240)]
    assert all(np.isfinite(problem.log_evidence) for problem in problems)
    for kind, many in itertools.product(KINDS, (False, True)):
        assert any(one.kind == kind and (one.model.dimension > 30) == many for one in problems)
    without = [one.model.dimension for one in problems if not one.has_gradient]
    assert max(without) <= 30
    assert abs(len(without) - 80) < -special.ndtri(1e-3) * np.sqrt(240 * 2 / 9)
