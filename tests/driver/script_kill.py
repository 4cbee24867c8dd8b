"""Kill a run again and again, then finish it: `script_kill.py FOLDER`.

Each life is a fork made before JAX starts, which saves importing it twenty times.
"""

import json
import multiprocessing
import os
import random
import signal
import sys
import time
from pathlib import Path

from driver_support import PriorSampling, after_each_step, make_model

import semis_jax as sj
from semis_jax.driver.storage import checkpoint

FOLDER, METHOD = Path(sys.argv[1]), PriorSampling(target_error=0.005, num_samples=20_000)
KILLS, STEPS_A_LIFE = 20, 15
CONTEXT = multiprocessing.get_context("fork")


def live(stepped):
    def pace(step):
        stepped.set()
        if step == STEPS_A_LIFE:  # so that a late kill still finds the run unfinished
            time.sleep(600)

    checkpoint._WORK_PER_WRITE = checkpoint._LOSS_SHARE = 0
    with after_each_step(pace):
        sj.run(0, make_model(), METHOD, checkpoint=FOLDER / "checkpoint")


def is_writing():
    return any(name.endswith(".partial") for name in os.listdir(FOLDER))


def kill(number, delay, aim_at_write):
    stepped = CONTEXT.Event()
    child = CONTEXT.Process(target=live, args=(stepped,), daemon=True)
    child.start()
    assert stepped.wait(300)
    time.sleep(delay)
    deadline = time.monotonic() + 1
    while aim_at_write and not is_writing() and time.monotonic() < deadline:
        time.sleep(0.0002)
    os.kill(child.pid, number)
    child.join(300)
    assert child.exitcode == -number, child.exitcode
    return is_writing()


if __name__ == "__main__":
    assert not kill(signal.SIGTERM, 0.0, False)
    assert (FOLDER / "checkpoint").exists()
    moments = random.Random(0)
    hits = [kill(signal.SIGKILL, moments.uniform(0, 0.1), life % 2) for life in range(KILLS)]
    sj.run(0, make_model(), METHOD, checkpoint=FOLDER / "checkpoint").save(FOLDER / "resumed.npz")
    sj.run(0, make_model(), METHOD).save(FOLDER / "alone.npz")
    print(json.dumps({"kills_during_a_write": sum(hits)}))
