"""Sharded runs and studies, each saved beside its like on one device.

`script_devices.py FOLDER` uses four devices, and `script_devices.py FOLDER PORT INDEX` is one of
two processes with two devices each.
"""

import sys
from pathlib import Path

import jax
import numpy as np
from driver_support import PriorSampling, data, hearing_ctrl_c, interrupt_after, make_model, stack
from script_fixtures import WIDE_METHOD, make_wide_model

import semis_jax as sj

ARGS = stack(*(data(noise=noise) for noise in np.linspace(0.3, 1.5, 5)))


def save_run(path, method, **options):
    sj.run(0, make_model(), method, **options).save(f"{path}.npz")


def save_study(path, method, **options):
    for index, result in enumerate(
        sj.run_many(range(5), make_model(), method, args=ARGS, batch_size=4, **options)
    ):
        result.save(f"{path}-{index}.npz")


def on_four_devices(folder):
    jax.config.update("jax_num_cpu_devices", 4)
    mesh = jax.make_mesh((2, 2), ("rows", "columns"))
    for name, method in [("paper", sj.SeMIS.paper(num_samples=250)), ("default", sj.SeMIS())]:
        save_run(folder / f"{name}-sharded", method, mesh=mesh)
    with jax.set_mesh(mesh):
        save_study(folder / "study-sharded", PriorSampling(), mesh=mesh)
    sj.run(0, make_wide_model(), WIDE_METHOD, mesh=mesh).save(folder / "wide-sharded.npz")


def in_two_processes(folder, port, index):
    jax.config.update("jax_num_cpu_devices", 2)
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, index, coordinator_bind_address=address)
    options = {"mesh": jax.make_mesh((4,), ("chains",)), "progress": True}
    for name, save in [("run", save_run), ("study", save_study)]:
        options["checkpoint"] = folder / f"{name}.checkpoint"
        # Ctrl-C in process 1 alone must save and stop both.
        interrupt = interrupt_after(3) if index == 1 else hearing_ctrl_c()
        try:
            with interrupt:
                save(folder / "not-interrupted", PriorSampling(), **options)
        except KeyboardInterrupt:
            save(folder / f"{name}-sharded", PriorSampling(), **options)
    options["checkpoint"] = folder / "default.checkpoint"
    save_run(folder / "default-sharded", sj.SeMIS(), **options)


if __name__ == "__main__":
    if len(sys.argv) == 2:
        on_four_devices(Path(sys.argv[1]))
    else:
        in_two_processes(Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]))
