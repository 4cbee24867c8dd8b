"""Counting, screening and chunking of likelihood calls."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

from semis_jax.modelling import Model, Normal, Uniform, chunking
from semis_jax.modelling.evaluation import (
    INFINITE_FAULT,
    NO_FAULT,
    empty_tally,
    evaluate,
    evaluate_with_gradient,
)


def given_value(x, value):
    return value + 0 * x


def screened(value, position=0.5, prior=None, nan_is_zero=False, **options):
    model = Model(given_value, prior or Uniform(0, 1), (value,), nan_is_zero=nan_is_zero)
    return jax.jit(evaluate)(model, jnp.array([position]), empty_tally(1), **options)


@pytest.mark.parametrize(
    ("value", "noted"), [(np.nan, (1, NO_FAULT)), (np.inf, (0, INFINITE_FAULT))]
)
def test_an_invalid_value_is_noted_with_its_point(value, noted, precision):
    result, tally = screened(value)
    assert (result, tally.nans, tally.fault, tally.fault_position[0]) == (-np.inf, *noted, 0.5)


@pytest.mark.parametrize("value", [-np.inf, -1e30])
def test_impossible_is_zero_likelihood(value, precision):
    result, tally = screened(value)
    assert (result, tally.fault, tally.rejections, tally.calls) == (-np.inf, NO_FAULT, 0, 1)


def test_nan_is_zero_counts_and_spares_only_nan():
    result, tally = screened(np.nan, nan_is_zero=True)
    assert (result, tally.fault, tally.nans, tally.rejections) == (-np.inf, NO_FAULT, 1, 0)
    assert screened(np.inf, nan_is_zero=True)[1].fault == INFINITE_FAULT


def test_beyond_the_accurate_range_or_on_a_trajectory_is_only_a_rejection(precision):
    for _, tally in (screened(np.nan, position=-9.0), screened(np.nan, strict=False)):
        assert (tally.fault, tally.rejections) == (NO_FAULT, 1)


def test_a_normal_prior_is_accurate_everywhere(precision):
    assert screened(-2.0, position=30.0, prior=Normal())[0] == -2.0
    assert screened(np.nan, position=30.0, prior=Normal())[1].nans == 1


def test_an_idle_lane_is_padding():
    result, tally = screened(np.nan, active=False)
    assert (result, tally.calls, tally.padding, tally.fault) == (-np.inf, 0, 1, NO_FAULT)


def test_a_model_without_a_gradient_gives_nan_for_it():
    def looping(x):
        return jax.lax.while_loop(lambda y: y > 1, lambda y: y / 2, x)

    model = Model(looping, Normal())
    value, gradient, tally = evaluate_with_gradient(model, jnp.array([3.0]), empty_tally(1))
    assert not model.differentiable
    assert (value, tally.calls) == (0.75, 1) and np.isnan(gradient).all()


def wide(x, data):
    return -jnp.sum(jnp.tanh(data @ x) ** 2)


def lane(model, position):
    return evaluate_with_gradient(model, position, empty_tally(3))[:2]


@pytest.fixture
def wide_model():
    return Model(wide, Normal(shape=3), (np.random.default_rng(0).normal(size=(20_000, 3)),))


def test_memory_does_not_grow_with_the_chains(wide_model):
    program = jax.jit(jax.vmap(lane, (None, 0))).lower(wide_model, jnp.zeros((50_000, 3)))
    assert program.compile().memory_analysis().temp_size_in_bytes < chunking.BUDGET_BYTES


def test_chunks_under_nested_maps_give_the_same_values(wide_model, monkeypatch):
    monkeypatch.setattr(chunking, "BUDGET_BYTES", 2**23)
    positions = jax.random.normal(jax.random.key(0), (3, 11, 3))
    data = wide_model.args[0] * np.arange(1, 4)[:, None, None]

    def study(function):
        def run(data, points):
            return jax.vmap(function, (None, 0))(wide_model.with_args((data,)), points)

        return jax.jit(jax.vmap(run))

    plain = study(lambda model, u: jax.value_and_grad(model.log_likelihood_at)(u))
    assert str(jax.make_jaxpr(study(lane))(data, positions)).count("scan") >= 2
    for found, expected in zip(study(lane)(data, positions), plain(data, positions), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_chunks_work_in_a_loop_under_shard_map_and_export(wide_model, monkeypatch):
    monkeypatch.setattr(chunking, "BUDGET_BYTES", 2**23)

    def descend(u):
        return jax.lax.while_loop(lambda u: lane(wide_model, u)[0] < -5000, lambda u: u / 2, u)

    split = PartitionSpec("chains")
    mesh = Mesh(np.array(jax.devices()[:1]), "chains")
    sharded = jax.shard_map(
        jax.vmap(descend), mesh=mesh, in_specs=split, out_specs=split, check_vma=False
    )
    positions = jax.random.normal(jax.random.key(0), (9, 3))
    values = jax.vmap(wide_model.log_likelihood_at)(jax.jit(sharded)(positions))
    assert np.all((values >= -5000) & (values < -1000))
    exported = jax.export.export(jax.jit(jax.vmap(descend)), platforms=("cuda", "tpu"))(positions)
    assert "callback" not in exported.mlir_module()


def test_a_cheap_likelihood_is_left_alone_even_with_large_data():
    def summarised(x, data):
        return -jnp.sum((x - jnp.mean(data**2)) ** 2)

    model = Model(summarised, Normal(shape=3), (np.ones(10**6),))
    program = jax.make_jaxpr(jax.vmap(lane, (None, 0)))(model, jnp.zeros((10**5, 3)))
    assert "custom_vmap" not in str(program)
