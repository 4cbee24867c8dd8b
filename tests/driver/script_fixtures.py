"""Write the files of the current format versions into `data/`, where they stay for good.

Run it only when a version is raised. The checkpoint is of the tests' own method, so it pins the
file's format and not a method's state.
"""

import contextlib
from pathlib import Path

import jax
import jax.numpy as jnp
from driver_support import PriorSampling, interrupt_after, make_model

import semis_jax as sj
from semis_jax.driver.archive import VERSIONS

DATA = Path(__file__).with_name("data")
METHOD = PriorSampling(num_samples=40)


def log_likelihood(params):
    slope, offsets = params["line"]
    return jnp.cos(params["phase"]) - 0.5 * (slope - 1) ** 2 - jnp.sum(offsets**2)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    DATA.mkdir(exist_ok=True)
    line = (sj.Normal(0.0, 2.0), sj.Uniform(-1.0, 1.0, shape=2))
    model = sj.Model(log_likelihood, {"line": line, "phase": sj.Periodic(0.0, 2 * jnp.pi)})
    result = sj.run(0, model, sj.SeMIS.paper(num_samples=50))
    result.save(DATA / f"result-{VERSIONS['result']}.npz")
    path = DATA / f"checkpoint-{VERSIONS['checkpoint']}.npz"
    path.unlink(missing_ok=True)
    with contextlib.suppress(KeyboardInterrupt), interrupt_after(1):
        sj.run(0, make_model(), METHOD, checkpoint=path)
