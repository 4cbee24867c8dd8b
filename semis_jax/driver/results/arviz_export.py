"""A result as ArviZ's own container."""

from collections.abc import Collection
from typing import Any

import numpy as np

from semis_jax.driver.results.posterior import draw_posterior
from semis_jax.driver.results.record import Record
from semis_jax.modelling.extras import require
from semis_jax.modelling.periodic import unwrap

# ArviZ's summaries and plots expect several chains, so the draws are dealt into rows.
_CHAINS = 4
_LEAST_DRAWS, _MOST_DRAWS = 25, 5000  # in a row


def to_arviz(result: Record) -> Any:
    """An `InferenceData` on ArviZ 0.23, and a `DataTree` on 1.x.

    There are about `ess` draws, in random order. ArviZ takes those to be independent, so its
    Monte Carlo errors come out about right; its R-hat says nothing about the run.
    """
    arviz = require("arviz", "arviz")
    length = int(np.clip(np.nan_to_num(result.ess) / _CHAINS, _LEAST_DRAWS, _MOST_DRAWS))
    count = _CHAINS * length
    draws = unwrap(
        draw_posterior(result, 0, count, None, 0), np.full(count, -np.log(count)), result.periods
    )
    if reserved := {"chain", "draw"} & draws.keys():
        raise ValueError(f"ArviZ keeps the names {sorted(reserved)} for its axes. Rename them.")
    names = _storable_names(draws)
    posterior = {names[name]: x.reshape(_CHAINS, length, *x.shape[1:]) for name, x in draws.items()}
    statistics = {"log_marginal_likelihood": np.full((_CHAINS, length), result.log_evidence)}
    groups = {
        "posterior": arviz.dict_to_dataset(posterior, dims=_dimensions(posterior)),
        "sample_stats": arviz.dict_to_dataset(statistics),
    }
    for name, stored in names.items():
        if stored != name:
            groups["posterior"][stored].attrs["original_name"] = name.replace("\0", "\\0")
    if arviz.__version__.startswith("0."):
        data = arviz.InferenceData(**groups)
    else:
        data = require("xarray", "arviz").DataTree.from_dict(groups)
    # netCDF has no booleans and no lists of text.
    facts = {
        "inference_library": "semis_jax",
        "method": result.method,
        "log_evidence": result.log_evidence,
        "log_evidence_error": result.log_evidence_error,
        "ess": result.ess,
        "num_calls": result.num_calls,
        "reliable": int(result.reliable),
        "warnings": "\n".join(result.warnings),
    }
    data.attrs.update(facts)
    data["posterior"].attrs.update(facts)
    return data


def _storable_names(names: Collection[str]) -> dict[str, str]:
    """A distinct name for each that a file can hold. One that needs no change keeps its own."""
    stored: dict[str, str] = {}
    for name in names:
        # To HDF5 a slash parts folders, a null ends the name, and a lone dot is the folder itself.
        plain = name.replace("/", ".").replace("\0", "_")
        plain = plain if plain.strip(".") else f"_{plain}"
        stored[name] = name if plain == name else _unused(plain, {*names, *stored.values()})
    return stored


def _dimensions(posterior: dict[str, np.ndarray]) -> dict[str, list[str]]:
    """ArviZ's usual names for the axes, except that an axis would replace a parameter so named."""
    return {
        name: [_unused(f"{name}_dim_{axis}", posterior) for axis in range(x.ndim - 2)]
        for name, x in posterior.items()
    }


def _unused(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += "_"
    return name
