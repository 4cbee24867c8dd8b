"""Which stage follows which, with no run."""

import jax
import numpy as np
import pytest

from semis_jax.maths.runtime.arrays import firm
from semis_jax.methods.contract import DONE
from semis_jax.methods.default.schedule import Budget, Findings, History, Stage, next_stage
from semis_jax.methods.default.verdict import Checks
from semis_jax.methods.flags import Flag

# A run with a fair proposal and plenty of calls, after its second round of burn-in.
USUAL = {
    **{"last": Stage.BURN_IN, "fits": 1, "rescues": 0, "rounds": 2, "since_fit": 2, "kept": 0},
    **{"transplanted": False, "flags": 0, "power": 1.0, "has_gradient": True, "searches": 1},
    **{"search_share": 0.09, "has_unplaced_peaks": False, "earlier_acceptance": 0.0},
    **{"reached_goals": False, "acceptance": 0.6, "ess": 1000.0, "remembers": False},
    **{"drifts": False, "stray": False, "heavy_tail": False},
    **{"left": 5000.0, "spent_share": 0.01, "move_cost": 2.0},
}
LADDER = {"last": Stage.TEMPER, "fits": 0, "rounds": 0, "since_fit": 0}
FITTED = {"last": Stage.FIT, "since_fit": 0}
SEARCHED = {"last": Stage.SEARCH, "since_fit": 0}
KEEPING = {"last": Stage.BRIDGE, "kept": 2, "since_fit": 4}

CASES = {
    "the ladder goes on below power 1": (LADDER | {"power": 0.5}, Stage.TEMPER),
    "its last calls go to a level": (LADDER | {"power": 0.5, "left": 3.0}, Stage.TEMPER),
    "but not to a round": (LADDER | {"left": 3.0}, DONE),
    "a ladder out of levels ends": (LADDER | {"power": 0.5, "flags": Flag.LEVEL_LIMIT}, DONE),
    "more calls look for seeds again": (LADDER | {"flags": Flag.FEW_SEEDS}, Stage.PRIOR),
    "the ladder leads to a fit": (LADDER, Stage.FIT),
    "an early fit leads to a search": (FITTED, Stage.SEARCH),
    "unless there is no gradient": (FITTED | {"has_gradient": False}, Stage.BURN_IN),
    "a late fit doesn't": (FITTED | {"fits": 3}, Stage.BURN_IN),
    "unless peaks wait for room": (FITTED | {"fits": 3, "has_unplaced_peaks": True}, Stage.SEARCH),
    "a cheap search goes on": (SEARCHED | {"search_share": 0.02}, Stage.SEARCH),
    "a costly one ends": (SEARCHED, Stage.BURN_IN),
    "steady chains are kept": ({}, Stage.BRIDGE),
    "not after one round": ({"since_fit": 1}, Stage.BURN_IN),
    "unless the proposal is close": ({"since_fit": 1, "acceptance": 0.9}, Stage.BRIDGE),
    "chains that remember burn in": ({"remembers": True}, Stage.BURN_IN),
    "but not for ever": ({"remembers": True, "since_fit": 12}, Stage.BRIDGE),
    "nor with the last calls": ({"remembers": True, "left": 20.0}, Stage.BRIDGE),
    "chains that drift are fitted again": ({"drifts": True}, Stage.FIT),
    "so are chains put on a peak": ({"transplanted": True}, Stage.FIT),
    "and a poor proposal that improves": ({"acceptance": 0.3}, Stage.FIT),
    "not one that doesn't": ({"acceptance": 0.3, "earlier_acceptance": 0.28}, Stage.BRIDGE),
    "nor late in the budget": ({"acceptance": 0.3, "spent_share": 0.9}, Stage.BRIDGE),
    "a stray draw is rescued": (KEEPING | {"stray": True}, Stage.RESCUE),
    "but only a few times": (KEEPING | {"stray": True, "rescues": 3}, Stage.BRIDGE),
    "a rescue leads to burn-in": (SEARCHED | {"last": Stage.RESCUE, "stray": True}, Stage.BURN_IN),
    "a drift gives up the kept rounds": (KEEPING | {"drifts": True}, Stage.BURN_IN),
    "only as they double": (KEEPING | {"drifts": True, "kept": 3}, Stage.BRIDGE),
    "the goals end the run": (KEEPING | {"reached_goals": True}, DONE),
    "not in burn-in": ({"reached_goals": True, "acceptance": 0.9}, Stage.BRIDGE),
    "nor after one fair round": (KEEPING | {"reached_goals": True, "kept": 1}, Stage.BRIDGE),
    "nor with a failed check": (
        KEEPING | {"reached_goals": True, "heavy_tail": True},
        Stage.BRIDGE,
    ),
    "a noisy likelihood never burns in": ({"flags": Flag.NOISY, "remembers": True}, Stage.BRIDGE),
    "a noisy likelihood gets one round": (KEEPING | {"flags": Flag.NOISY}, DONE),
}


def situation(changes):
    values = USUAL | changes
    values["checks"] = Checks(*map(values.get, Checks._fields))
    return firm([kind(*map(values.get, kind._fields)) for kind in (History, Findings, Budget)])


@pytest.mark.parametrize("name", CASES)
def test_the_next_stage(name):
    changes, expected = CASES[name]
    assert changes.keys() <= USUAL.keys()
    assert next_stage(*situation(changes)) == expected


def test_a_batch_of_runs_gets_the_same_stages():
    changes, expected = zip(*CASES.values(), strict=True)
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *map(situation, changes))
    assert jax.jit(jax.vmap(next_stage))(*stacked).tolist() == list(expected)
