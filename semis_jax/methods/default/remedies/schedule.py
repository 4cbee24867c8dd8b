"""The remedies' stages, the step of each, and the rules that choose the next one.

A new remedy is a `Stage`, its function in `_STEPS`, and a rule. An invalid likelihood ends a run
whatever the rules say, as it does with every method.
"""

import enum
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jax.sharding import Mesh

from semis_jax.maths.runtime.arrays import firm
from semis_jax.maths.variates import split
from semis_jax.methods.contract import DONE, Step, with_phase
from semis_jax.methods.default.remedies import conditions, course, steps, weighing
from semis_jax.methods.default.remedies.conditions import Budget, Findings, History
from semis_jax.methods.default.remedies.state import State
from semis_jax.methods.default.rules import Rule, first
from semis_jax.methods.default.verdict import GOOD_ACCEPTANCE, LACKS_SEEDS, lacks_overlap
from semis_jax.methods.flags import Flag
from semis_jax.modelling.model import Model


class Stage(enum.IntEnum):
    """A run's phase. Checkpoints store its number, so a new one goes last."""

    PRIOR = 0
    TEMPER = 1  # one level of the ladder
    BURN_IN = 2  # a round at the posterior that isn't kept
    BRIDGE = 3  # a round that enters the estimate
    EXPLORE = 4  # send copies of the chains to where the proposal is thin
    FIT = 5  # fit the proposals
    SEARCH = 6  # a batch of scouts and of climbs to peaks
    FOLD = 7  # find the symmetries, and keep to one copy of the posterior
    MEET = 8  # islands that disagree exchange chains
    ANNEAL = 9  # a part of a round whose draws are annealed from the prior


# Each takes a key, the model, the mesh and the state, and gives the next state.
_STEPS: dict[Stage, Callable[..., State]] = {
    Stage.PRIOR: steps.sample_prior,
    Stage.TEMPER: steps.temper,
    Stage.BURN_IN: weighing.burn_in,
    Stage.BRIDGE: weighing.keep_round,
    Stage.EXPLORE: steps.explore,
    Stage.FIT: steps.fit,
    Stage.SEARCH: steps.search,
    Stage.FOLD: steps.find_symmetries,
    Stage.MEET: steps.meet,
    Stage.ANNEAL: weighing.anneal,
}

# Each of these gives up the rounds so far.
MOST_RESCUES, MOST_MEETINGS = 6, 3
# Islands that disagree get this many fits to mend that alone, before they meet.
FITS_APART = 4
# The search pauses for a fit after this many batches with news: modes that multiply never end.
BATCHES_A_FIT = 5


def rules(history: History, findings: Findings, budget: Budget) -> tuple[Rule, ...]:
    """Only a round renews the checks. So a rule that answers one must ask what came `last`."""
    checks, search = findings.checks, findings.search
    last, burning_in = history.last, history.kept == 0
    has_hope = conditions.has_hope(history, findings)
    may_fit = conditions.may_fit(history, budget) & has_hope
    may_redo = conditions.may_redo(history, budget) & has_hope
    may_search = conditions.may_search(history, search, budget) & (last != Stage.ANNEAL)
    must_search = may_search & conditions.is_short(search)
    has_news = (last == Stage.SEARCH) & (search.calls == search.calls_at_news)
    must_meet = checks.disagree & may_redo & (history.meetings < MOST_MEETINGS)
    must_meet &= ~lacks_overlap(findings.error) | (history.meetings == 0)
    must_explore = burning_in & conditions.should_explore(history, findings) & may_fit
    is_poor = checks.acceptance < GOOD_ACCEPTANCE
    has_outlier = may_search & checks.outlier & ~is_poor
    is_annealed, can_anneal = last == Stage.ANNEAL, budget.left >= budget.paths_cost
    is_spent = ~conditions.can_pay(findings, budget) | (is_annealed & ~can_anneal & ~burning_in)
    must_anneal = conditions.must_anneal(history, findings) & can_anneal
    return (
        (is_spent, DONE, "the budget is spent"),
        (findings.flags & LACKS_SEEDS != 0, Stage.PRIOR, "too few draws had a likelihood above 0"),
        (history.must_start_over, Stage.PRIOR, "a symmetry has proved false"),
        (must_anneal & must_search, Stage.SEARCH, "the search is due more calls"),
        (must_anneal & ~is_annealed, Stage.ANNEAL, "no proposal overlaps the posterior enough"),
        (conditions.is_futile(history, findings, budget), DONE, "more calls wouldn't help"),
        (has_outlier & (last == Stage.BRIDGE), Stage.SEARCH, "one draw far outweighs the rest"),
        (must_search & ~burning_in, Stage.SEARCH, "the search is due more calls"),
        (conditions.is_finished(history, findings), DONE, "the goals are met and the checks pass"),
        (is_annealed & ~can_anneal, Stage.BURN_IN, "paths that overlap would cost too much"),
        (is_annealed, Stage.ANNEAL, "the goals or the checks need more paths"),
        (findings.power < 1, Stage.TEMPER, "the power is below 1"),
        ((history.fits == 0) & (last != Stage.FOLD), Stage.FOLD, "there may be symmetries"),
        (history.fits == 0, Stage.FIT, "there is no proposal yet"),
        ((last == Stage.EXPLORE) | (last == Stage.MEET), Stage.FIT, "there are new points to fit"),
        (
            conditions.must_refold(history, findings) & may_fit,
            Stage.FOLD,
            "the proposals fail, and a symmetry may have been passed over",
        ),
        (may_search & (search.calls == 0), Stage.SEARCH, "there has been no search yet"),
        (
            may_search & has_news & (history.unfitted_batches < BATCHES_A_FIT),
            Stage.SEARCH,
            "its last batch found mass that the chains had missed",
        ),
        (history.since_fit == 0, Stage.BURN_IN, "the proposals have changed"),
        (has_outlier & (last == Stage.BURN_IN), Stage.SEARCH, "one draw far outweighs the rest"),
        (findings.flags & int(Flag.NOISY) != 0, Stage.BRIDGE, "a noisy likelihood gets one round"),
        (
            checks.stray & may_redo & (history.rescues < MOST_RESCUES),
            Stage.EXPLORE,
            "a draw has found mass where there are no chains",
        ),
        (
            must_meet & ~checks.drifts & (history.fits >= FITS_APART),
            Stage.MEET,
            "the islands still disagree after several fits",
        ),
        (
            must_explore & is_poor & must_search & (last != Stage.SEARCH) & ~history.is_fit_due,
            Stage.SEARCH,
            "a poor proposal may lack a mode",
        ),
        (must_explore, Stage.EXPLORE, "another fit may reach more mass"),
        (
            burning_in & search.has_hybrids & may_fit,
            Stage.BURN_IN,
            "the search's finds wait for explorers, which need more rounds",
        ),
        (
            must_search & (budget.spent_share > conditions.SEARCHING_SHARE / 2),
            Stage.SEARCH,
            "the search is due more calls, which a long burn-in would take",
        ),
        (
            burning_in & ~conditions.has_burnt_in(history, checks, budget),
            Stage.BURN_IN,
            "the chains aren't yet seen to be steady",
        ),
        (must_meet, Stage.MEET, "the islands disagree after burn-in"),
        (burning_in & must_search, Stage.SEARCH, "the search is due more calls"),
        (
            ~burning_in & checks.drifts & has_hope & conditions.may_start_over(history, budget),
            Stage.BURN_IN,
            "the kept rounds show a drift",
        ),
        (True, Stage.BRIDGE, "the goals or the checks need another round"),
    )


def choice(state: State) -> tuple[int, str]:
    """The next stage, or `DONE`, and why."""
    return first(rules(state.history, course.findings(state), course.budget(state)))


def proceed(state: State) -> State:
    """With the phase that the schedule chooses."""
    state = firm(state)
    return state._replace(status=with_phase(state.status, np.int32(choice(state)[0])))


@dataclass(frozen=True)
class _Advance:
    stage: Callable[..., State]

    def __call__(self, model: Model, state: State, mesh: Mesh | None) -> State:
        next_key, key = split(state.key, 2)
        history = state.history._replace(last=state.status.phase)
        return proceed(self.stage(key, model, mesh, state._replace(key=next_key, history=history)))


STEPS = tuple(Step(_Advance(_STEPS[stage]), takes=State, on_host=True) for stage in Stage)
