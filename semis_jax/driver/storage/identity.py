"""What ties a checkpoint to its call: the key, method, precision, data and likelihood."""

import hashlib
from typing import Any

import jax
import numpy as np

from semis_jax.driver import programs
from semis_jax.driver.running.assembly import settings_of
from semis_jax.driver.running.job import Job
from semis_jax.driver.storage.archive import Arrays
from semis_jax.maths.runtime.arrays import working_type
from semis_jax.methods.contract import Outcome
from semis_jax.modelling.base import plain_array
from semis_jax.modelling.bridges.pools import WorkerError
from semis_jax.modelling.model import Model
from semis_jax.modelling.names import flatten_named

_PROBES = 8
PROBE_MEMBERS = ("probes/positions", "probes/parameters", "probes/log_likelihoods")


def identify(job: Job) -> dict[str, Any]:
    model = job.model_of(0)
    return {
        "study": job.is_study,
        "precision": working_type().name,
        "keys": digest(job.words),
        "method": type(job.method).__name__,
        "settings": settings_of(job.method),
        "dimension": model.dimension,
        "names": list(flatten_named(sample_shapes(model))),
        "data": digest((job.source_of(0), job.args)),
    }


def sample_shapes(model: Model) -> Any:
    """But for any blobs."""
    shapes = programs.report.jitted.eval_shape(model, np.zeros((_PROBES, model.dimension)))
    return model.completed(jax.tree.map(lambda x: np.zeros((0, *x.shape[1:]), x.dtype), shapes))


def difference(stored: dict[str, Any], current: dict[str, Any], job: Job) -> str | None:
    """How the stored call differs from this one, in words that follow "the checkpoint"."""
    causes = {
        "study": f"was written by {'run_many' if stored['study'] else 'run'}",
        "precision": f"has the precision {stored['precision']}, not {current['precision']}",
        "keys": "was made with another key",
        "method": f"was made by the method {stored['method']}, not {current['method']}",
        "dimension": f"is of another model, with {stored['dimension']} dimensions",
        "names": "is of another model, whose parameters have other names",
        "data": "is of another model: the data or the prior differ",
    }
    for field, cause in causes.items():
        if stored[field] != current[field]:
            return cause
    old, new = stored["settings"], current["settings"]
    # A study keeps no state of its finished runs, so it can't take them further.
    if old == new or (not job.is_study and job.method.continues(old)):
        return None
    names = (name for name in old | new if new.get(name) != old.get(name))
    changed = ", ".join(f"{name}={old.get(name)!r}" for name in names)
    return f"was made with other settings ({changed})"


def choose_probes(outcome: Outcome) -> np.ndarray:
    """A few of the run's points, from the heaviest down; prior draws while it has none."""
    log_weights = np.ravel(outcome.log_weights)
    positions = np.reshape(np.asarray(outcome.positions), (len(log_weights), -1))
    kept = np.flatnonzero(log_weights > -np.inf)
    if len(kept) == 0:
        shape = (_PROBES, positions.shape[1])
        return np.random.default_rng(0).standard_normal(shape).astype(positions.dtype)
    ranks = np.geomspace(1, len(kept), _PROBES).astype(int) - 1
    return positions[kept[np.argsort(-log_weights[kept])[ranks]]]


def probe(model: Model, positions: np.ndarray, may_raise: bool = False) -> Arrays:
    """What the model gives at these points, in calls that aren't counted.

    The points may be another run's, so unless `may_raise`, an exception counts as NaN.
    """
    leaves = jax.tree.leaves(model.completed(programs.report(model, positions)))
    columns = [np.asarray(leaf).real.reshape(len(positions), -1) for leaf in leaves]
    log_likelihoods = np.asarray(programs.log_likelihoods_at(model, positions))
    try:
        model.raise_pending()
    except Exception as error:
        if may_raise or isinstance(error, WorkerError):
            raise
    values = (positions, np.hstack(columns, dtype=positions.dtype), log_likelihoods)
    return dict(zip(PROBE_MEMBERS, values, strict=True))


def probe_difference(stored: Arrays, fresh: Arrays) -> str | None:
    # Another machine may round otherwise, so equal bits would be too much to ask.
    epsilon = np.finfo(fresh["probes/positions"].dtype).eps
    for name, subject, relative, absolute in (
        ("probes/parameters", "prior or derived quantities give", epsilon**0.5, 0.0),
        ("probes/log_likelihoods", "likelihood gives", 64 * epsilon, epsilon**0.5),
    ):
        old, new = stored[name], fresh[name]
        if old.shape != new.shape or not np.allclose(old, new, relative, absolute, equal_nan=True):
            return f"is of another model: the {subject} other values at the stored points"
    return None


def digest(tree: Any) -> str:
    hashed = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        array = plain_array(leaf)
        if array.dtype.kind in "biufc":
            array = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
        hashed.update(f"{array.dtype.name}{array.shape}".encode())
        hashed.update(repr(array.tolist()).encode() if array.dtype.hasobject else array.tobytes())
    return hashed.hexdigest()
