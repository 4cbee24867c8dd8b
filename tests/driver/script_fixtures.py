"""Write the files of the current format versions into `data/`, where they stay for good.

Run it when a version is raised: it leaves the files that exist alone. A checkpoint of the tests'
own method pins the file's format, and one of each real method pins that method's state. Those of
the curved model pin the default method at the posterior and at its end.
"""

import contextlib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from driver_support import PriorSampling, interrupt_after, make_curved_model, make_model

import semis_jax as sj
from semis_jax.driver.storage.archive import VERSIONS

DATA = Path(__file__).with_name("data")
METHODS = {
    "default": sj.SeMIS(),
    "paper": sj.SeMIS.paper(num_samples=250),
    "sus": sj.SuS(250),
    "abus": sj.ABUS(250),
}
CURVED_METHOD = sj.SeMIS(target_error=0.0015, min_ess=300, max_calls=120_000)
FRUGAL_METHOD = sj.SeMIS(min_ess=300, max_calls=3000)
WIDE_METHOD = sj.SeMIS(min_ess=100, max_calls=12_000)


def make_wide_model():
    return sj.Model(lambda x: -0.01 * x @ x, sj.Normal(0.0, 1.0, shape=257))


def make_numpy_model():
    def with_blob(x):
        return -2 * x @ x, {"size": np.abs(x).max()}

    return sj.Model.from_numpy(with_blob, sj.Normal(shape=2), blobs=True)


def log_likelihood(params):
    slope, offsets = params["line"]
    return jnp.cos(params["phase"]) - 0.5 * (slope - 1) ** 2 - jnp.sum(offsets**2)


def write_checkpoint(path, method, steps, model=make_model):
    if path.exists():
        return
    with contextlib.suppress(KeyboardInterrupt), interrupt_after(steps):
        sj.run(0, model(), method, checkpoint=path)
    with np.load(path) as file:
        members = dict(file)
    np.savez_compressed(path, **members)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    DATA.mkdir(exist_ok=True)
    line = (sj.Normal(0.0, 2.0), sj.Uniform(-1.0, 1.0, shape=2))
    model = sj.Model(log_likelihood, {"line": line, "phase": sj.Periodic(0.0, 2 * jnp.pi)})
    if not (path := DATA / f"result-{VERSIONS['result']}.npz").exists():
        sj.run(0, model, sj.SeMIS.paper(num_samples=50)).save(path)
    stem = f"checkpoint-{VERSIONS['checkpoint']}"
    write_checkpoint(DATA / f"{stem}.npz", PriorSampling(num_samples=40), 1)
    for name, method in METHODS.items():
        write_checkpoint(DATA / f"{stem}-{name}.npz", method, 4 if name == "default" else 1)
    for name, steps in {"rounds": 11, "finished": 0}.items():
        write_checkpoint(
            DATA / f"{stem}-curved-{name}.npz", CURVED_METHOD, steps, make_curved_model
        )
    write_checkpoint(DATA / f"{stem}-wide.npz", WIDE_METHOD, 2, make_wide_model)
    write_checkpoint(DATA / f"{stem}-frugal.npz", FRUGAL_METHOD, 2, make_numpy_model)
