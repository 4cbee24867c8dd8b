"""The same lines give the same in NumPy and under `jit`, and only what is needed is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from driver_support import compilations, exact_log_evidence, make_model
from scipy import stats

import semis_jax as sj
from bench.scaling.counts import counting
from semis_jax.maths import variates
from semis_jax.maths.runtime import arrays, compilation, control, linear, trees

VALUES = np.array([3.0, -1.0, 3.0, -np.inf, 7.0, 0.5])
KEY = np.array([0, 5], np.uint32)

EXAMPLES = {
    "loop": lambda x: control.loop(lambda y: y[0] < 100, lambda y: 2 * y, x),
    "repeat": lambda x: control.repeat(3, lambda index, y: y + index, x),
    "scan": lambda x: control.scan(lambda total, y: (total + y, total), x[0], x[:3]),
    "when": lambda x: [control.when(x[place] > 0, lambda y: -y, x) for place in (0, 1)],
    "either": lambda x: [control.either(x[n] > 0, lambda: x[4], lambda: x[5]) for n in (0, 1)],
    "switch": lambda x: control.switch(x.argmax() - 3, [lambda: x[0], lambda: x[1]]),
    "select": lambda x: control.select(x > 0, x, 3),
    "build_stack": lambda x: control.build_stack(lambda n: 2 * x[n], x.argmax(), 6)[:4],
    "map_stack": lambda x: control.map_stack(lambda y: y + 1, x.argmax(), x, 3)[:4],
    "replace_rows": lambda x: control.replace_rows(x > 1, lambda y: -y, x, x),
    "put": lambda x: trees.put(x, (x[:3] + np.arange(3) + 2).astype(int), x[3:]),
    "largest": lambda x: arrays.largest(x, 2),
    "logsumexp": lambda x: arrays.logsumexp(x[:, None], 1),
    "histogram": lambda x: arrays.histogram((x[:3] + 1).astype(int), x[5], 6),
    "factorise": lambda x: linear.factorise(x[:2, None, None] * np.eye(2))[0][:, 0, 0],
    "keys": lambda x: variates.split(KEY + (x[0] < 0), 3),
    "normals": lambda x: variates.normals(KEY, (2, variates.BLOCK // 2 + 1), x.argmax()),
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_numpy_and_jit_agree(name, silent_numpy):
    plain = EXAMPLES[name](VALUES.copy())
    assert not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(plain))
    jax.tree.map(np.testing.assert_allclose, plain, jax.jit(EXAMPLES[name])(VALUES))


def test_under_vmap_a_branch_that_no_run_takes_is_not_run():
    calls = []

    def noted(x):
        return jax.pure_callback(lambda y: calls.append(y) or y, x, x, vmap_method="expand_dims")

    mapped = jax.jit(jax.vmap(lambda x: control.when(x > 0, noted, x)))
    jax.block_until_ready(mapped(-jnp.ones(3)))
    assert calls == []
    jax.block_until_ready(mapped(jnp.arange(3.0)))
    assert len(calls) == 1


def test_normals_are_standard_and_differ_between_blocks_and_turns():
    first, second = (variates.normals(KEY, (2, variates.BLOCK), turn) for turn in range(2))
    assert stats.kstest(first.ravel(), "norm").pvalue > 1e-3
    correlations = np.corrcoef(np.concatenate([first, second])) - np.eye(4)
    assert np.abs(correlations).max() < 4 / np.sqrt(variates.BLOCK)


def test_another_model_compiles_only_the_few_programs_that_hold_its_likelihood():
    sj.run(0, make_model())
    model = sj.Model(lambda x: -jnp.sum((x - 0.321) ** 2), sj.Normal(0.0, 1.0, shape=7))
    with compilations() as compiled:
        sj.run(0, model)
    names = ["evaluate_lanes", "_probe", "_walk", "_climb", "report"]
    assert compiled == [f"jit({name})" for name in names]


@pytest.mark.slow
def test_with_an_accelerator_the_heavy_arithmetic_is_compiled_and_gives_the_same(monkeypatch):
    plain = sj.run(0, make_model())
    monkeypatch.setattr(compilation, "has_accelerator", lambda: True)
    with compilations() as compiled:
        offloaded = sj.run(0, make_model())
    assert {"jit(draw)", "jit(log_density)", "jit(refit_frame)"} <= {*compiled}
    assert offloaded.log_evidence == pytest.approx(plain.log_evidence, abs=1e-8)
    assert abs(plain.log_evidence - exact_log_evidence()) < 4 * plain.log_evidence_error


@pytest.mark.parametrize("conditions", [[True, True], [False, False], [True, False]])
def test_under_vmap_a_branch_that_no_run_takes_is_not_computed(conditions):
    computed = [], []
    double, triple = counting(lambda x: 2 * x, computed[0]), counting(lambda x: 3 * x, computed[1])

    def twice(function, x):  # a loop, which XLA would move out of another
        return jax.lax.fori_loop(0, x.astype(int), lambda _, value: function(value), x)

    def branch(condition, x):
        return control.either(condition, lambda: twice(double, x), lambda: twice(triple, x))

    values = jax.jit(jax.vmap(branch))(np.array(conditions), np.full(2, 2.0))
    np.testing.assert_array_equal(values, np.where(conditions, 8, 18))
    assert list(map(bool, computed)) == [any(conditions), not all(conditions)]
