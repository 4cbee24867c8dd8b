"""A result made of known importance draws, for tests that only read one."""

import numpy as np
from scipy.special import log_softmax

import semis_jax as sj
from semis_jax.methods.contract import Levels


def drawn_result(count=20_000):
    """w is N((1, 0), I) once weighted, and the phase is N(0, 0.05²) on a circle of length 1."""
    positions = np.random.default_rng(0).normal(size=(count, 3))
    columns = [[-np.inf, -3], [1, 1], [0, -2], [1000, 3000], [1, 0.9], [-400, -12.5], [1, 0.02]]
    return sj.Result(
        log_evidence=-12.5,
        log_evidence_error=0.02,
        log_evidence_sis=np.nan,
        ess=2000.0,
        weight_ess=2000.0,
        num_calls=4000,
        num_padding_calls=0,
        num_nans=0,
        num_rejections=0,
        reliable=True,
        warnings=(),
        samples={"w": positions[:, :2], "inner": {"phase": 0.05 * positions[:, 2] % 1}},
        periods={"inner.phase": (np.array(0.0), np.array(1.0))},
        log_weights=log_softmax(positions[:, 0]),
        log_likelihoods=positions[:, 0],
        positions=positions,
        levels=np.rec.fromarrays(columns, names=Levels._fields),
        method="SeMIS",
        settings={},
        keys=np.zeros((1, 2), np.uint32),
    )
