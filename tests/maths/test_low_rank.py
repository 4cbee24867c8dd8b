"""A reference of low rank is the normal density that it claims to be, and is fitted exactly."""

import jax
import numpy as np
import pytest

from semis_jax.maths.low_rank import fitting
from semis_jax.maths.low_rank.form import MOST_NUMBERS, standard

DIMENSION, NEGLIGIBLE = 300, 0.02
pytestmark = pytest.mark.usefixtures("silent_numpy")


def precision_of(kind):
    random = np.random.default_rng(0)
    if kind == "arrow":  # effects that are independent given the first coordinate
        matrix = np.diag(random.uniform(1, 50, DIMENSION))
        matrix[0, 1:] = matrix[1:, 0] = random.normal(size=DIMENSION - 1)
        matrix[0, 0] = 1.2 * np.sum(matrix[0, 1:] ** 2 / np.diag(matrix)[1:])
        return matrix
    rows = random.normal(size=({"prior": 0, "few": 12, "full": 2 * DIMENSION}[kind], DIMENSION))
    return np.eye(DIMENSION) + rows.T @ rows


def fitted_to(precision, sought, count, fits=1):
    """From draws of the prior, which are nowhere near the target."""
    random, form = np.random.default_rng(1), standard(np.zeros(DIMENSION))
    for _ in range(fits):
        positions = form.colour(random.normal(size=(count, DIMENSION)))
        scores = (1 - positions) @ precision
        form = fitting.fit(
            form, fitting.Scored(positions, scores, np.ones(count)), NEGLIGIBLE, sought
        )
    return form


def divergence(form, precision):
    colour, offset = form.colour(np.eye(DIMENSION)) - form.centre, form.centre - 1
    values = np.linalg.eigvalsh(colour @ precision @ colour.T)
    return (np.sum(values - 1 - np.log(values)) + offset @ precision @ offset) / 2


@pytest.mark.parametrize(
    ("kind", "sought", "count", "rank", "fits"),
    [("prior", 32, 100, 0, 1), ("few", 32, 100, 12, 1), ("full", DIMENSION, 800, DIMENSION, 2)],
)
def test_a_normal_target_is_fitted_from_a_few_points_an_axis(kind, sought, count, rank, fits):
    """Where axes are dropped, the step to a distant centre misses a little, and takes two fits."""
    form = fitted_to(precision_of(kind), sought, count, fits)
    assert form.rank <= rank
    assert divergence(form, precision_of(kind)) < NEGLIGIBLE


def test_scales_and_axes_are_told_apart_from_fewer_points_than_dimensions():
    form = fitted_to(precision_of("arrow"), 32, 256, fits=4)
    assert form.rank <= 3 and divergence(form, precision_of("arrow")) < NEGLIGIBLE


def test_its_maps_and_its_volume_agree_with_its_matrix_in_numpy_and_traced():
    form = fitted_to(precision_of("full"), 128, 400)
    matrix, vectors = form.colour(np.eye(DIMENSION)) - form.centre, np.eye(DIMENSION)[:3] + 0.5
    assert form.rank > 64
    np.testing.assert_allclose(form.white(form.colour(vectors)), vectors)
    np.testing.assert_allclose(form.pull(vectors), vectors @ matrix.T, atol=1e-12)
    np.testing.assert_allclose(form.deviations, np.linalg.norm(matrix, axis=0))
    assert form.log_volume == pytest.approx(np.linalg.slogdet(matrix)[1])
    traced = jax.jit(jax.vmap(type(form).colour, (None, 0)))(form, vectors)
    np.testing.assert_allclose(traced, form.colour(vectors))


def test_points_that_allow_no_fit_leave_the_old_one():
    old, same = fitted_to(precision_of("few"), 32, 100), np.ones((100, DIMENSION))
    new = fitting.fit(old, fitting.Scored(same, np.nan * same, np.ones(100)), NEGLIGIBLE, 32)
    jax.tree.map(np.testing.assert_array_equal, new, old)


def test_the_room_for_axes_stops_growing():
    assert standard(np.zeros(10_000)).axes.size <= MOST_NUMBERS


@pytest.mark.parametrize(
    ("rank", "width", "size", "following"),
    [(10, 0.5, 0, 0), (30, 0.5, 0, 1), (30, 0.99, 0, 0), (60, 0.5, 1, 1), (4, 0.5, 2, 1)],
)
def test_the_number_of_axes_sought_follows_those_that_pay(rank, width, size, following):
    form = standard(np.zeros(DIMENSION))
    form = form._replace(widths=np.where(np.arange(len(form.widths)) < rank, width, 1.0))
    assert fitting.next_size(form, size, 0.1) == following
