"""Samples of periodic parameters, laid out so that a peak across the seam is in one piece."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from semis_jax.modelling.names import flatten_named


def unwrap(
    samples: Any, log_weights: np.ndarray, periods: Mapping[str, tuple[Any, Any]]
) -> dict[str, np.ndarray]:
    """The samples by name, each periodic one within half a period of its circular mean."""
    named = {name: np.asarray(leaf) for name, leaf in flatten_named(samples).items()}
    for name, (low, high) in periods.items():
        if name not in named:
            continue
        period = np.asarray(high) - low
        turns = (named[name] - low) / period
        direction = np.tensordot(np.exp(log_weights), np.exp(2j * np.pi * turns), axes=1)
        centre = np.angle(direction) / (2 * np.pi) % 1
        # With no clear direction there is no peak to keep whole.
        centre = np.where(np.abs(direction) > 0.1, centre, 0.5)
        named[name] = named[name] - period * np.round(turns - centre)
    return named
