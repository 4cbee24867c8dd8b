"""The paper's study of the benchmark frame, shared by the command and the benchmarks."""

from typing import Any

import jax

from semis_jax.applications.structural.frame import detailed_frame, reduced_frame
from semis_jax.applications.structural.identification import identify_modes
from semis_jax.applications.structural.modes import Modes
from semis_jax.applications.structural.simulation import simulate_record
from semis_jax.applications.structural.updating import Update, update_structure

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
    pattern: int | None,
    seed: int,
    method: Any = None,
    *,
    partial: bool = False,
    noise: float = 0.1,
    **options: Any,
) -> Update:
    """The undamaged 12-DOF model updated on those modes, with `update_structure`'s options."""
    modes = identified_modes(pattern, seed, partial=partial, noise=noise)
    key = jax.random.fold_in(jax.random.key(seed), _stream(pattern))
    return update_structure(key, reduced_frame(0, _SETUPS[partial][0]), modes, method, **options)


def _stream(pattern: int | None) -> int:
    return 0 if pattern is None else pattern + 1
