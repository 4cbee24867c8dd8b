"""Which stage follows which, with no run."""

import pytest

from semis_jax.maths.runtime.arrays import firm
from semis_jax.methods.contract import DONE
from semis_jax.methods.default.remedies.conditions import Budget, Effort, Findings, History
from semis_jax.methods.default.remedies.schedule import Stage, rules
from semis_jax.methods.default.rules import first
from semis_jax.methods.default.verdict import Checks
from semis_jax.methods.flags import Flag

# A run with a fair proposal and plenty of calls, after its second round of burn-in and its search.
USUAL = {
    **{"last": Stage.BURN_IN, "fits": 2, "rescues": 0, "meetings": 0, "rounds": 4, "since_fit": 2},
    **{"kept": 0, "unfitted_batches": 0, "gained": 0.0, "is_fit_due": False, "is_explored": True},
    **{"is_refuted": False, "must_start_over": False, "flags": 0, "power": 1.0, "error": 0.03},
    **{"calls": 1000, "calls_at_news": 0, "usual_calls": 1000.0},
    **{"has_hybrids": False, "earlier_acceptance": 0.0, "reached_goals": False},
    **{"acceptance": 0.6, "ess": 1000.0, "frozen": 0.0, "remembers": False, "drifts": False},
    **{"stray": False, "heavy_tail": False, "disagree": False, "outlier": False},
    **{"first_log_evidence": 0.0, "gain": 0.0, "is_refolded": True, "shortfall": 0.0},
    **{"is_annealed_in_vain": False},
    **{"left": 5000.0, "spent_share": 0.01, "move_cost": 2.0, "paths_cost": 1000.0},
}
LADDER = {"last": Stage.TEMPER, "fits": 0, "rounds": 0, "since_fit": 0}
FITTED = {"last": Stage.FIT, "since_fit": 0}
SEARCHED = {"last": Stage.SEARCH, "since_fit": 0}
KEEPING = {"last": Stage.BRIDGE, "kept": 2, "since_fit": 4}
NEWS = SEARCHED | {"calls_at_news": 1000, "unfitted_batches": 1, "is_fit_due": True}
NO_OVERLAP = {"error": 9.0, "acceptance": 0.0, "heavy_tail": True, "drifts": True}
UNAFFORDABLE = NO_OVERLAP | {"fits": 8, "paths_cost": 1e7}
ANNEALING = KEEPING | {"last": Stage.ANNEAL, "fits": 8}
STALLED = {"fits": 5, "since_fit": 3, "acceptance": 0.001, "earlier_acceptance": 0.001}
FAILED = {"acceptance": 0.01, "is_refolded": False}

CASES = {
    "the ladder goes on below power 1": (LADDER | {"power": 0.5}, Stage.TEMPER),
    "its last calls go to a level": (LADDER | {"power": 0.5, "left": 3.0}, Stage.TEMPER),
    "but not to a round": (LADDER | {"left": 3.0}, DONE),
    "a ladder out of levels ends": (LADDER | {"power": 0.5, "flags": Flag.LEVEL_LIMIT}, DONE),
    "more calls look for seeds again": (LADDER | {"flags": Flag.FEW_SEEDS}, Stage.PRIOR),
    "the ladder leads to the symmetries": (LADDER, Stage.FOLD),
    "and they to a fit": (LADDER | {"last": Stage.FOLD}, Stage.FIT),
    "a false one starts the run over": ({"must_start_over": True}, Stage.PRIOR),
    "the first fit leads to a search": (FITTED | {"calls": 0}, Stage.SEARCH),
    "a later fit doesn't": (FITTED | {"calls": 500}, Stage.BURN_IN),
    "a search with news goes on": (NEWS, Stage.SEARCH),
    "but pauses for a fit": (NEWS | {"unfitted_batches": 5}, Stage.BURN_IN),
    "it gets its usual calls after burn-in": ({"calls": 500}, Stage.SEARCH),
    "more after news": ({"calls": 2900, "calls_at_news": 100}, Stage.SEARCH),
    "and more after late news": ({"calls": 3900, "calls_at_news": 1000}, Stage.SEARCH),
    "until nothing new turns up": ({"calls": 4000, "calls_at_news": 1000}, Stage.BRIDGE),
    "or the budget ends it": ({"calls": 500, "spent_share": 0.7}, Stage.BRIDGE),
    "an outlier is climbed from": (
        KEEPING | {"outlier": True, "reached_goals": True},
        Stage.SEARCH,
    ),
    "once": (KEEPING | {"last": Stage.SEARCH, "outlier": True, "reached_goals": True}, DONE),
    "a close fit that gained is still explored": (
        {"acceptance": 0.9, "since_fit": 1, "is_explored": False},
        Stage.BURN_IN,
    ),
    "hybrids are explored from": ({"has_hybrids": True}, Stage.EXPLORE),
    "a fair proposal is explored": ({"is_explored": False}, Stage.EXPLORE),
    "a close first one isn't": ({"is_explored": False, "fits": 1, "acceptance": 0.9}, Stage.BRIDGE),
    "a large gain is followed up after any number of fits": (
        {"fits": 15, "gain": 0.2},
        Stage.EXPLORE,
    ),
    "with no fit left, hybrids end the search": (
        {"fits": 20, "has_hybrids": True, "calls": 500},
        Stage.BRIDGE,
    ),
    "explorers lead to a fit": ({"last": Stage.EXPLORE}, Stage.FIT),
    "islands that disagree meet": (KEEPING | {"disagree": True, "reached_goals": True}, Stage.MEET),
    "not for ever": (KEEPING | {"disagree": True, "meetings": 3}, Stage.BRIDGE),
    "a meeting leads to a fit": ({"last": Stage.MEET}, Stage.FIT),
    "frozen chains lengthen the burn-in": ({"frozen": 0.01}, Stage.BURN_IN),
    "with no overlap the fits go on": (NO_OVERLAP, Stage.EXPLORE),
    "and then the last resort": (NO_OVERLAP | {"fits": 8}, Stage.ANNEAL),
    "sooner if they are far worse than the ladder": (
        NO_OVERLAP | {"fits": 3, "shortfall": 50.0},
        Stage.ANNEAL,
    ),
    "once the search is done": (NO_OVERLAP | {"fits": 8, "calls": 500}, Stage.SEARCH),
    "which goes on alone": (ANNEALING | {"outlier": True, "stray": True}, Stage.ANNEAL),
    "to the goals": (ANNEALING | {"reached_goals": True}, DONE),
    "or while its next round can be paid for": (ANNEALING | {"left": 900.0}, DONE),
    "but with none kept, plain rounds take over": (
        ANNEALING | {"left": 900.0, "kept": 0},
        Stage.BURN_IN,
    ),
    "for good": (NO_OVERLAP | {"fits": 8, "is_annealed_in_vain": True}, Stage.BURN_IN),
    "fits that end with little overlap lead to it too": (STALLED, Stage.ANNEAL),
    "not those that still improve": (STALLED | {"earlier_acceptance": 0.0002}, Stage.EXPLORE),
    "if it costs too much, the rounds go on": (UNAFFORDABLE, Stage.BURN_IN),
    "and the run gives up": (UNAFFORDABLE | KEEPING | {"kept": 4}, DONE),
    "unless its budget is vast": (
        UNAFFORDABLE | KEEPING | {"kept": 4, "left": 1e6},
        Stage.BRIDGE,
    ),
    "proposals that fail call for any symmetry": (FAILED, Stage.FOLD),
    "but not the first": (FAILED | {"fits": 1}, Stage.EXPLORE),
    "steady chains are kept": ({}, Stage.BRIDGE),
    "not after one round": ({"since_fit": 1}, Stage.BURN_IN),
    "unless the proposal is close": ({"since_fit": 1, "acceptance": 0.9}, Stage.BRIDGE),
    "chains that remember burn in": ({"remembers": True}, Stage.BURN_IN),
    "but not for ever": ({"remembers": True, "since_fit": 12}, Stage.BRIDGE),
    "nor with the last calls": ({"remembers": True, "left": 20.0}, Stage.BRIDGE),
    "chains that drift are fitted again": ({"drifts": True}, Stage.EXPLORE),
    "so are those on a new peak": ({"is_fit_due": True}, Stage.EXPLORE),
    "and a poor proposal that improves": ({"acceptance": 0.3}, Stage.EXPLORE),
    "not one that doesn't": ({"acceptance": 0.3, "earlier_acceptance": 0.28}, Stage.BRIDGE),
    "nor late in the budget": ({"acceptance": 0.3, "spent_share": 0.9}, Stage.BRIDGE),
    "a stray draw is rescued": (KEEPING | {"stray": True}, Stage.EXPLORE),
    "but only a few times": (KEEPING | {"stray": True, "rescues": 6}, Stage.BRIDGE),
    "also one of the first round": (
        {"stray": True, "since_fit": 1, "acceptance": 0.9},
        Stage.BURN_IN,
    ),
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
    values["search"] = Effort(*map(values.get, Effort._fields))
    return firm([kind(*map(values.get, kind._fields)) for kind in (History, Findings, Budget)])


@pytest.mark.parametrize("name", CASES)
def test_the_next_stage(name):
    changes, expected = CASES[name]
    assert changes.keys() <= USUAL.keys()
    assert first(rules(*situation(changes)))[0] == expected
