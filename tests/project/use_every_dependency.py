"""Use each dependency as the package does. `test_lower_bounds.py` runs this in a scratch folder."""

import collections
import time
from pathlib import Path

import arviz
import h5py
import jax
import nbclient
import nbformat
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.linalg
import threadpoolctl
from numpyro.contrib.control_flow import scan
from scipy import stats

import semis_jax as sj
from semis_jax.applications.structural.records.reading import read_record
from semis_jax.driver.running import workers
from semis_jax.driver.running.job import make_job


def series(y, seen):
    mean = numpyro.sample("mean", dist.Normal())
    shift = numpyro.sample("shift", dist.Normal())

    def step(carry, now):
        return carry, numpyro.sample("y", dist.Normal(mean + shift), obs=now[0], obs_mask=now[1])

    scan(step, 0.0, (y, seen))


def run_plot_and_export():
    y = np.array([0.4, np.nan, 1.3])
    result = sj.run(0, sj.Model.from_numpyro(series, y, ~np.isnan(y)), sj.SeMIS.paper(500))
    exact = stats.multivariate_normal(cov=np.eye(2) + 2).logpdf(y[::2])
    assert abs(result.log_evidence - exact) < 5 * result.log_evidence_error
    sj.plot_corner(result, ["mean", "shift"]).savefig("corner.png")
    sj.plot_diagnostics(result).savefig("diagnostics.png")
    result.to_arviz().to_netcdf("posterior.nc")
    assert "mean" in arviz.summary(arviz.from_netcdf("posterior.nc"), ["mean"]).index


def sum_out_a_label():
    """With funsor."""

    def fn():
        mean = numpyro.sample("mean", dist.Normal()) * numpyro.sample("label", dist.Bernoulli(0.5))
        numpyro.sample("y", dist.Normal(mean), obs=0.0)

    found = sj.Model.from_numpyro(fn).log_likelihood_at(np.ones(1))
    assert np.isclose(found, np.log(stats.norm.pdf([0, 1]).mean()))


def trace_the_default_method():
    """It alone uses optax and chex, which tracing reaches without the cost of compiling."""
    model = sj.Model(lambda x: -x, stats.invgamma(0.001, scale=0.001))
    jax.eval_shape(lambda key: sj.log_evidence(key, model), jax.random.key(0))


def share_a_study():
    """With loky and cloudpickle."""
    model = sj.Model(lambda x: -(x**2), sj.Normal(0.0, 1.0))
    job = make_job(model, sj.SeMIS.paper(100), None, np.zeros((1, 2), np.uint32), None, True)
    with workers.Crew(job, 1, 1) as crew:
        waiting = collections.deque([0])
        while not crew.exchange(waiting):
            assert crew.count == 1
            time.sleep(0.1)


def read_matlab_7_3():
    samples = np.random.default_rng(0).normal(size=(600, 2))
    with h5py.File("record.mat", "w", userblock_size=512) as file:
        file["record"] = samples.T
        file["record"].attrs["MATLAB_class"] = np.bytes_("double")
    with open("record.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    np.testing.assert_array_equal(read_record("record.mat", 100).samples, samples)


def limit_scipys_blas():
    scipy.linalg.svd(np.eye(2))
    with threadpoolctl.threadpool_limits(1, "blas"):
        pools = threadpoolctl.threadpool_info()
    folders = {Path(pool["filepath"]).parent.name: pool["num_threads"] for pool in pools}
    assert folders.get("scipy.libs") == 1, pools


def run_a_notebook():
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell("6 * 7")])
    nbclient.execute(notebook, kernel_name="python3")
    assert notebook.cells[0].outputs[0].data["text/plain"] == "42"


if __name__ == "__main__":
    limit_scipys_blas()
    read_matlab_7_3()
    run_a_notebook()
    run_plot_and_export()
    sum_out_a_label()
    trace_the_default_method()
    share_a_study()
