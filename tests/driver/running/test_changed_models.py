"""A run is of the model as it is now, and compiles only what it hasn't seen."""

import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from driver_support import PriorSampling, after_each_step, compilations
from jax.experimental.ode import odeint
from jax.scipy.stats import norm
from scipy import stats

import semis_jax as sj
from semis_jax.modelling.staging import stage

METHOD = PriorSampling(max_calls=20_000)
POINT = np.array([0.5])
value_and_slope = jax.jit(lambda model: jax.value_and_grad(model.log_likelihood_at)(POINT))
value = jax.jit(lambda model: model.log_likelihood_at(POINT))


def assert_evidence(result, y):
    exact = stats.norm.logpdf(y, 0, 2**0.5).sum()
    assert result.reliable and abs(result.log_evidence - exact) < 4 * result.log_evidence_error


def plain(state):
    return lambda x: x * state.y.sum()


def jitted(state):
    return jax.jit(plain(state))


def scanned(state):
    def body(total, x):
        return total + x * jnp.sum(state.y), None

    return lambda x: jax.lax.scan(body, 0.0, x[None])[0]


def jitted_in_a_loop(state):
    term = jax.jit(lambda x: jnp.sum(x * state.y))
    return lambda x: jax.lax.fori_loop(0, 1, lambda _, total: total + term(x), 0.0)


def branching(state):
    branch = plain(state)
    return lambda x: jax.lax.cond(x > 0, branch, jnp.zeros_like, x)


def with_forward_rule(state):
    function = jax.custom_jvp(lambda x: jnp.sum(x * state.y))
    function.defjvp(lambda x, dx: (jnp.sum(x[0] * state.y), jnp.sum(dx[0] * state.y)))
    return function


def with_reverse_rule(state):
    function = jax.custom_vjp(lambda x: jnp.sum(x * state.y))
    function.defvjp(lambda x: (jnp.sum(x * state.y), None), lambda _, g: (jnp.sum(g * state.y),))
    return function


def in_pieces(state):
    piece = plain(state)
    return lambda x: jnp.piecewise(x, [x > 0], [piece])


def constant_branch(state):
    def total():
        return float(state.y.sum())

    return lambda x: x * jax.lax.cond(x > 0, total, lambda: 0.0)


def differentiated(state):
    return jax.grad(jax.jit(lambda x: jnp.sum(x**2 * state.y) / 2))


def integrated(state):
    def rate(level, time, x):
        return jnp.sum(x * state.y)

    return lambda x: odeint(rate, 0.0, jnp.array([0.0, 1.0]), x)[1]


@pytest.mark.parametrize(
    "write",
    [
        plain,
        jitted,
        scanned,
        jitted_in_a_loop,
        branching,
        in_pieces,
        constant_branch,
        differentiated,
        with_forward_rule,
        with_reverse_rule,
        pytest.param(integrated, marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("wide", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_values_and_slopes_follow_a_change_and_no_change_compiles_nothing(write, wide):
    state = types.SimpleNamespace(y=np.array([1.0, 2.0]))

    def assert_slope(slope):
        found = value_and_slope(stage(model))
        np.testing.assert_allclose([found[0], found[1][0]], [slope / 2, slope], rtol=1e-5)

    with jax.enable_x64(wide):
        model = sj.Model(write(state), sj.Normal())
        assert_slope(3)
        with compilations() as compiled:
            assert_slope(3)
        assert compiled == []
        state.y[0] = 5.0
        assert_slope(7)
        state.y = np.array([1.0, 2.0])
        assert_slope(3)


def test_an_array_that_the_users_own_program_holds_is_read_again():
    y, offset = np.array([1.0, 2.0]), np.array(0.0)
    with jax.enable_x64(False):
        theirs = jax.jit(lambda x: (x * y).sum() + offset)
        assert theirs(1.0) == 3
        y[0], offset[...] = 0.1, 1.0
        model = sj.Model(lambda x: (x * y).sum() + offset, sj.Normal())
        assert value(stage(model)) == pytest.approx(2.05)
    assert value(stage(model)) == pytest.approx(2.05, rel=1e-14)


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit])
def test_a_new_function_over_new_data_compiles_nothing(wrap):
    def build(y):
        return sj.Model(wrap(lambda x: norm.logpdf(y, x).sum()), sj.Normal(shape=2))

    sj.run(0, build(np.zeros(2)), METHOD)
    with compilations() as compiled:
        assert_evidence(sj.run(0, build(np.array([1.0, -2.0])), METHOD), [1.0, -2.0])
    assert compiled == []


def test_callbacks_are_shared_only_if_they_do_the_same():
    state = types.SimpleNamespace(factor=2.0)

    def log_likelihood(x):
        factor = state.factor
        jax.debug.callback(lambda _: None, x)
        return jax.pure_callback(lambda x: x * factor, x, x, vmap_method="sequential")

    model = sj.Model(log_likelihood, sj.Normal())
    assert value(stage(model)) == 1
    with compilations() as compiled:
        assert value(stage(model)) == 1
    state.factor = 6.0
    assert compiled == [] and value(stage(model)) == 3


@pytest.mark.slow
def test_every_entry_sees_a_change_and_a_run_under_way_does_not(tmp_path):
    y = np.zeros(2)
    model = sj.Model(lambda x: norm.logpdf(y, x).sum(), sj.Normal(shape=2))
    with after_each_step(lambda _: y.fill(1.5)):
        before = sj.run(0, model, METHOD, checkpoint=tmp_path / "run")
    assert_evidence(before, [0, 0])
    after = sj.run(0, model, METHOD)
    assert_evidence(after, y)
    with pytest.raises(ValueError, match="is of another model"):
        sj.run(0, model, METHOD, checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="other log likelihoods"):
        before.posterior(0, 10, model=model)
    assert sj.log_evidence(0, model, METHOD) == pytest.approx(after.log_evidence)
    assert_evidence(sj.run_many([0, 1], model, METHOD, batch_size=2)[1], y)
    y.fill(-0.5)
    assert sj.log_evidence(0, model, METHOD) == pytest.approx(sj.run(0, model, METHOD).log_evidence)
    assert_evidence(sj.run_many([0, 1], model, METHOD, batch_size=2)[1], y)


@pytest.mark.parametrize("build", [sj.Model, sj.Model.from_numpy])
def test_a_transform_and_derived_quantities_follow_a_change(build):
    width, unit = 1.0, 1.0
    prior = sj.Transform(lambda u: {"a": width * u[0]}, 1)
    model = build(lambda p, y: 0.0, prior, (3.0,), derived=lambda p, y: {"b": unit * y * p["a"]})
    report = jax.jit(lambda model: model.reported(POINT))
    assert report(stage(model)) == {"a": 0.5, "b": 1.5}
    with compilations() as compiled:
        report(stage(model))
    width, unit = 4.0, 10.0
    assert compiled == [] and report(stage(model)) == model.reported(POINT) == {"a": 2, "b": 60}


@pytest.mark.slow
def test_a_copula_is_solved_for_the_marginals_as_they_are():
    def marginal(u):
        return jnp.exp(spread * u[0])

    for spread in (0.1, 1.0):
        prior = sj.Nataf([sj.Transform(marginal, 1)] * 2, [[1, 0.5], [0.5, 1]])
        exact = np.log1p(0.5 * np.expm1(spread**2)) / spread**2
        assert prior.factor[1, 0] == pytest.approx(exact)


def test_a_numpyro_model_follows_a_change_or_is_refused():
    settings = {"y": 0.0, "count": 1}

    def program():
        mean = numpyro.sample("mean", dist.Normal().expand([settings["count"]]))
        numpyro.sample("y", dist.StudentT(4.0, mean.sum()), obs=settings["y"])

    model = sj.Model.from_numpyro(program)
    value(stage(model))
    with compilations() as compiled:
        value(stage(model))
    settings["y"] = 3.0
    assert compiled == [] and value(stage(model)) == pytest.approx(stats.t.logpdf(2.5, 4))
    settings["count"] = 2
    with pytest.raises(ValueError, match="Build it again"):
        sj.run(0, model, METHOD)


def test_a_gradient_that_is_lost_or_gained_is_noticed():
    def log_likelihood(x):
        return jax.lax.while_loop(lambda x: x > 1, lambda x: x / 2, x) if loops else x

    loops = False
    model = sj.Model(log_likelihood, sj.Normal())
    assert stage(model).differentiable
    loops = True
    assert not stage(model).differentiable


@pytest.mark.parametrize("build", [sj.Model, sj.Model.from_numpy])
@pytest.mark.slow
def test_args_edited_in_place_are_not_used_and_the_result_says_so(build):
    def log_likelihood(x, unused, y):
        return -((y["y"] - x) ** 2).sum() / 2 - np.log(2 * np.pi)

    y = np.zeros(2)
    model = build(log_likelihood, sj.Normal(shape=2), (np.array([np.nan]), {"y": y}))
    assert sj.run(0, model, METHOD).warnings == ()
    y += 2
    result = sj.run(0, model, METHOD)
    assert_evidence(result, [0, 0])
    assert "of args[1] have been changed" in result.warnings[0]
    assert "with_args" in result.warnings[0]


@pytest.mark.slow
def test_data_sets_that_set_a_shape_are_run_one_by_one():
    model = sj.Model(lambda x, count: jnp.ones(count).sum(), sj.Normal(), (1,))
    study = sj.run_many([0, 1], model, METHOD, args=(np.array([2, 3]),), batch_size=2)
    assert [result.log_evidence for result in study] == pytest.approx([2, 3])


@pytest.mark.slow
def test_a_key_in_args_ties_a_checkpoint_to_it(tmp_path):
    def log_likelihood(x, key):
        return norm.logpdf(jax.random.normal(key), x)

    keys = jax.random.split(jax.random.key(0))
    model = sj.Model(log_likelihood, sj.Normal(), (keys[0],))
    run = functools.partial(sj.run, 0, method=METHOD, checkpoint=tmp_path / "run")
    assert run(model).log_evidence == run(model).log_evidence
    with pytest.raises(ValueError, match="the data or the prior differ"):
        run(model.with_args((keys[1],)))
    study = sj.run_many([0, 1], model, METHOD, args=(keys,), checkpoint=tmp_path / "study")
    assert_evidence(study[1], jax.random.normal(keys[1]))
