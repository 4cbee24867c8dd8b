"""A state from a checkpoint whose arrays aren't laid out as the state is now.

Only the `RECORD` is part of the file's format. Any other array is used if it still fits. If one of
the posterior's stages has changed, the run keeps its calls, its ladder, its particles and their
symmetry, and goes on from the fit of the proposal.
"""

import jax
import numpy as np

from semis_jax.maths.proposals.families import families
from semis_jax.maths.runtime.arrays import Array
from semis_jax.maths.runtime.trees import by_path
from semis_jax.methods.contract import DONE
from semis_jax.methods.default.course import proceed
from semis_jax.methods.default.state import Goals, Sizes, State, initial_state
from semis_jax.methods.default.version_1 import LACKING, renamed

# Every later version must read these as they are, and `docs/files.md` describes them.
RECORD = (
    "status/",
    "levels/",
    "goals/",
    "key",
    "particles/",
    "tempering/temperature/",
    "tempering/log_normalisers",
    "tempering/variance",
    "tempering/log_evidence",
    "tempering/lowest_log_evidence",
    "tuning/use_gradient",
    "proposal/symmetry/",
)
# These refer to each other, so they are kept or given up together.
AT_POSTERIOR = ("history", "earlier", "explorers", "proposal", "search", "bridge", "watch")
_COMPONENTS = "proposal/mixture/components/"


def recover(stored: dict[str, Array], version: int) -> State | None:
    """None if the record isn't whole."""
    try:
        stored = renamed(stored) if version == 1 else stored
        blank = _blank(stored)
    except KeyError:
        return None
    places = by_path(blank)
    found = {
        name: stored[name].astype(leaf.dtype)
        for name, leaf in places.items()
        if name in stored and stored[name].shape == leaf.shape
    }
    found |= _unused_families(places, found)
    lacking = LACKING if version == 1 else ()
    missing = {name for name in places.keys() - found.keys() if not name.startswith(lacking)}
    if any(name.startswith(RECORD) for name in missing):
        return None
    state = jax.tree.unflatten(jax.tree.structure(blank), (places | found).values())
    if any(name.startswith(AT_POSTERIOR) for name in missing):
        blank = blank._replace(proposal=blank.proposal._replace(symmetry=state.proposal.symmetry))
        return proceed(state._replace(**{part: getattr(blank, part) for part in AT_POSTERIOR}))
    return state if state.status.phase == DONE else proceed(state)


def _unused_families(places: dict[str, Array], found: dict[str, Array]) -> dict[str, Array]:
    """Arrays for each family that is new or has changed. Its components become Student-t's."""
    unused: dict[str, Array] = {}
    dimension = places["particles/position"].shape[-1]
    for name in (family.__name__ for family in families(dimension)[1:]):
        flag, members = f"{_COMPONENTS}chosen/{name}", f"{_COMPONENTS}members/{name}/"
        own = {
            path: leaf for path, leaf in places.items() if path == flag or path.startswith(members)
        }
        if own.keys() - found.keys():
            unused |= own
    return unused


def _blank(stored: dict[str, Array]) -> State:
    """Of the file's sizes: a run keeps those of its first settings and its first device."""
    length, chains, dimension = stored["particles/position"].shape
    goals = Goals(*(stored[f"goals/{name}"] for name in Goals._fields))
    sizes = Sizes.storing(length, chains, dimension, int(goals.min_ess))
    kept = stored.get("bridge/reservoir/log_weights", np.empty(sizes.stored))
    return initial_state(stored["key"], goals, sizes._replace(stored=len(kept)))
