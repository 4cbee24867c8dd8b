"""The default method's arrays in a checkpoint of format 1, under the names of format 2.

This is a table of the two formats, so it names nothing of today's state.
"""

import numpy as np

Arrays = dict[str, np.ndarray]

_FRAMES, _MEMBERS, _CHOSEN = (
    f"proposal/mixture/components/{part}/" for part in ("frame", "members", "chosen")
)
# The start of a name in format 2, and of the one in format 1 whose array it takes as it is.
_SAME = {
    "status/": "status/",
    "levels/": "levels/",
    "goals/": "goals/",
    "key": "key",
    "particles/": "samples/",
    "earlier/": "earlier/",
    "tuning/": "tuning/",
    "history/": "course/",
    "history/is_fit_due": "course/unfitted",
    "history/rescues": "course/retries",
    "tempering/": "ladder/",
    "tempering/temperature/": "ladder/wall/",
    "tempering/lowest_log_evidence": "ladder/lower_log_evidence",
    "tempering/frames/": "geometries/",
    "proposal/log_top": "ladder/wall/log_top",
    "proposal/mixture/size": "mixture/size",
    "proposal/mixture/log_weights": "mixture/components/student/log_weight",
    _FRAMES: "mixture/components/student/",
    _FRAMES + "centre": "mixture/components/student/mean",
    _MEMBERS + "Student/": "mixture/components/tail/",
    _MEMBERS + "Marginal/": "mixture/components/warp/",
    _MEMBERS + "Marginal/base/": "mixture/components/tail/",
    _MEMBERS + "Autoregressive/regression/": "mixture/components/bend/",
    _MEMBERS + "Autoregressive/regression/centre": "mixture/components/student/mean",
    _MEMBERS + "Autoregressive/residuals/": "mixture/components/warp/",
    _MEMBERS + "Autoregressive/residuals/base/": "mixture/components/tail/",
    "search/batches": "course/searches",
    "search/calls": "course/search_calls",
    "bridge/": "harvest/",
    "watch/baseline/features": "origin",
    "watch/baseline/error": "course/earlier_error",
    "watch/baseline/acceptance": "course/earlier_acceptance",
    "watch/first_signs": "harvest/first",
    "watch/checks/": "checks/",
    "watch/checks/acceptance": "course/acceptance",
}
# Format 1 stored the phase that was to come next, and format 2 the stage that came last.
_SEARCH_WAS_NEXT = 6
_BURN_IN, _BRIDGE, _FIT, _SEARCH = 2, 3, 5, 6
_DRAWS_A_STATE = 4
# Format 2 has a proposal for each island, and up to this dimension three earlier rounds.
_ISLANDS, _FEW_DIMENSIONS, _EARLIER_ROUNDS = 2, 64, 3
# Peaks that had no room in the proposal made a run unreliable if they held this share of Z.
_UNPLACED_SHARE = 0.02
# What format 1 has no array for. A run goes on with these as they are at its start.
LACKING = (
    "explorers/",
    "history/",
    "proposal/peaks/",
    "proposal/symmetry/",
    "search/",
    "watch/checks/",
)


def renamed(old: Arrays) -> Arrays:
    new = {
        start + name.removeprefix(old_start): array
        for start, old_start in _SAME.items()
        for name, array in old.items()
        if name.startswith(old_start)
    }
    new["tempering/frames/log_jacobian"] = np.linalg.slogdet(old["geometries/whiten"])[1]
    for field in ("centre", "whiten", "colour", "log_jacobian"):
        new[f"proposal/frame/{field}"] = new[f"tempering/frames/{field}"][0]
    powers = old["levels/power"][: old["status/num_levels"]]
    draws = _DRAWS_A_STATE * old["samples/log_likelihood"].size * max(int(old["course/kept"]), 1)
    bent, warped = (old[f"mixture/components/{name}"] for name in ("bent", "warped"))
    derived = {
        "history/last": _last_stage(old),
        "tempering/error": np.sqrt(old["ladder/variance"]),
        "tempering/pace": np.log(powers[-1] / powers[-2]) if len(powers) > 2 else np.inf,
        _CHOSEN + "Student": ~bent & ~warped,
        _CHOSEN + "Marginal": ~bent & warped,
        _CHOSEN + "Autoregressive": bent,
        "bridge/draws": draws,
        "watch/checks/stray": old["checks/stray"] | (old["course/unplaced"] > _UNPLACED_SHARE),
        "watch/baseline/log_evidence": old["course/earlier_log_evidence"] - new["proposal/log_top"],
    }
    new |= {name: np.asarray(value) for name, value in derived.items()}
    rounds = _EARLIER_ROUNDS if old["samples/position"].shape[-1] <= _FEW_DIMENSIONS else 1
    for name, array in new.items():
        if name.startswith("proposal/mixture/"):
            new[name] = np.stack([array] * _ISLANDS)
        elif name.startswith("earlier/"):
            new[name] = np.concatenate([array] * rounds)
    return new


def _last_stage(old: Arrays) -> int:
    if old["course/since_fit"]:
        return _BRIDGE if old["course/kept"] else _BURN_IN
    return _FIT if old["pending"] == _SEARCH_WAS_NEXT else _SEARCH
