"""The paper's study of the benchmark frame, shared by the command and the benchmarks."""

from typing import Any

import jax
import numpy as np
from jax import Array

from semis_jax.applications.structural.frame import detailed_frame, reduced_frame
from semis_jax.applications.structural.identification.identify import identify_modes
from semis_jax.applications.structural.modes import Modes
from semis_jax.applications.structural.simulation import simulate_record
from semis_jax.applications.structural.updating.model import AnyError
from semis_jax.applications.structural.updating.model_error import ModelError
from semis_jax.applications.structural.updating.update import Update, update_structure

_RATE = 200.0
# The floors with sensors and the number of modes used, by whether the data are partial.
_SETUPS = {False: ((1, 2, 3, 4), 12), True: ((2, 4), 6)}


def identified_modes(
    pattern: int | None, seed: int, *, partial: bool = False, noise: float = 0.1
) -> Modes:
    """The modes found in a simulated record. None is the reference: pattern 0's own record."""
    floors, count = _SETUPS[partial]
    frame = detailed_frame(pattern or 0, floors)
    record = simulate_record(frame, (seed, _stream(pattern)), rate=_RATE, noise=noise)
    modes = identify_modes(record, _RATE)
    return modes.select(range(min(count, len(modes))))


def updated_frame(
    key: Array,
    modes: Modes,
    method: Any = None,
    *,
    partial: bool = False,
    model_error: str = "inferred",
    **options: Any,
) -> Update:
    """The undamaged 12-DOF model updated on those modes, with `update_structure`'s options.

    `model_error` is "inferred", "frame", "general" for `ModelError()`, or "none" for Eq. 26.
    """
    errors: dict[str, AnyError] = {
        "inferred": ModelError.inferred(),
        "frame": frame_error(len(modes)),
        "general": ModelError(),
        "none": None,
    }
    error = errors[model_error]
    structure = reduced_frame(0, _SETUPS[partial][0])
    return update_structure(key, structure, modes, method, model_error=error, **options)


def sampler_key(pattern: int | None, seed: int) -> Array:
    return jax.random.fold_in(jax.random.key(seed), _stream(pattern))


def frame_error(num_modes: int) -> ModelError:
    """The 12-DOF model's error, weighted so that its frequencies come within 3%.

    With its joints held, that model can't match both the frequencies and the higher shapes of the
    damaged frame. This lets those shapes give way.
    """
    return ModelError(0.006, np.linspace(0.03, 0.065, 12)[:num_modes])


def _stream(pattern: int | None) -> int:
    return 0 if pattern is None else pattern + 1
