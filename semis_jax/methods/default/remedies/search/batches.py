"""One batch of the search, and how long the search must go on."""

from typing import NamedTuple

import numpy as np

from semis_jax.maths.kernels.climb import FEWEST_TURNS, End, longest_climb
from semis_jax.maths.point import Point
from semis_jax.maths.proposals.clustering import Clusters
from semis_jax.maths.runtime.arrays import Array
from semis_jax.maths.runtime.trees import join
from semis_jax.maths.symmetry import fold
from semis_jax.maths.variates import normals, split
from semis_jax.methods.default import scouting
from semis_jax.methods.default.islands import ISLANDS
from semis_jax.methods.default.levels import is_power_of_two
from semis_jax.methods.default.probes import Prober, climb_from, cross
from semis_jax.methods.default.remedies.proposal import Proposal
from semis_jax.methods.default.remedies.rounds import DRAWS
from semis_jax.methods.default.remedies.search import hybrids, scouts
from semis_jax.methods.default.remedies.search.examining import NEWS, Examined, examine
from semis_jax.modelling.evaluation import Tally

# There is a climb for every few chains, and at least this many.
CHAINS_A_CLIMB, FEWEST_CLIMBS = 4, 8
# Each of the scouts' three kinds of lead starts one climb in this many, and up to one in so many
# goes on from where one of the last batch was cut off.
CLIMBS_A_LEAD, CLIMBS_A_RESUMED = 5, 8
# One batch of climbs may spend this share of the calls that are left, and its peaks as much again.
BATCH_SHARE = 0.1
# The scouts get this many times the calls that the last climbs took, in up to so many blocks.
# Without a gradient, blind scouts get those calls divided by it besides.
SCOUTING, MOST_BLOCKS = 2.0, 32
# The search's calls are counted in units of this many gradients.
USUAL_UNIT = 512
# The search usually gets this many units for each dimension, up to so many,
# times this power of the number of the proposal's parts, since each has surroundings of its own.
# The first number counts once for each peak that was found by chance, a sign of others like it.
SCOUTS_A_DIMENSION, MOST_SCOUTS, POWER_OF_PARTS = 4, 100, 0.25
# Or, if that is more, this share of the ladder's calls. Beyond these dimensions, where a scout sees
# little, the share falls to the last number, and none takes finite differences.
LADDER_SHARE, SCOUTED_DIMENSIONS, LEAST_LADDER_SHARE = 0.3, 64, 0.1
# It gets up to this many times as much among a multitude of low peaks, as in a search for a period.
# A ruggedness up to the second number is that of any posterior.
RUGGED, SMOOTH = 20, 0.05


class Search(NamedTuple):
    batches: Array
    calls: Array
    ladder_calls: Array  # made before it began
    climb_calls: Array  # of the last batch
    unfinished: Array  # the highest ends of its climbs that were no peaks yet; NaN for none
    ends: Array  # of its climbs; NaN for those that were cut off or stalled
    hybrids: hybrids.Hybrids  # for the next explorers to start from
    ruggedness: Array  # the share of the climbs that ended on a low peak of their own
    found_share: Array  # of Z, in the peaks found by chance since the last news
    by_chance: Array  # peaks that were news
    calls_at_news: Array  # 0 if there has been none


def begin(chains: Array) -> Search:
    count, zero = np.zeros((), int), np.zeros(())
    ends = np.full((_climbs(chains), chains.shape[1]), np.nan)
    few = ends[: len(ends) // CLIMBS_A_RESUMED]
    nothing = hybrids.none(few)
    return Search(count, count, count, count, few, ends, nothing, zero, zero, count, count)


def _climbs(chains: Array) -> int:
    return max(len(chains) // CHAINS_A_CLIMB, FEWEST_CLIMBS)


def step(
    key: Array,
    prober: Prober,
    search: Search,
    proposal: Proposal,
    chains: Point,
    heaviest: Array,
    log_evidence: Array,
    calls_left: Array,
    tally: Tally,
) -> tuple[Search, Examined]:
    """Scout, climb, and list the peaks that the proposal misses.

    `heaviest` is the draw of the highest ratio in the last rounds, and `log_evidence` is rough.
    """
    (count, dimension), keys = chains.position.shape, split(key, 2)
    own, budget = proposal.of_island(search.batches % ISLANDS), BATCH_SHARE * calls_left
    is_scouted, block = has_scouts(dimension, prober.is_exact), DRAWS * count
    climbs = len(search.ends) if is_scouted else FEWEST_CLIMBS

    turn_cost = np.where(prober.is_exact, 1, dimension + 1)
    wanted = np.minimum(search.climb_calls, budget / SCOUTING) / block
    blocks = np.clip(SCOUTING * wanted / turn_cost, 1, MOST_BLOCKS).astype(np.int32)
    blind_blocks = ~prober.is_exact * np.minimum(wanted / SCOUTING, MOST_BLOCKS).astype(np.int32)
    blocks, blind_blocks = (blocks, blind_blocks) if is_scouted else (0, max(blind_blocks, 1))
    none = scouts.no_leads(chains.position, climbs // CLIMBS_A_LEAD)
    base, report = scouts.Base(own, chains, search.ends), scouts.Report(none, search.hybrids, tally)
    for turn in range(blocks + blind_blocks):
        noise = scouts.noise_for(keys[0], block, dimension, turn)
        report = scouts.scout(noise, turn, turn >= blocks, prober.as_far_as(chains), base, report)
    leads, bred, scouted = report
    led = [leads.starts[leads.surprises > -np.inf], heaviest[None]]
    led.append(search.unfinished[~np.isnan(search.unfinished[:, 0])][: climbs // CLIMBS_A_RESUMED])
    starts = np.concatenate([*led, unled(keys[1], own.clusters, climbs - sum(map(len, led)))])

    most_turns = np.minimum(budget / (climbs * turn_cost), longest_climb(dimension))
    found, climbed = climb_from(prober, starts, most_turns, scouted)
    if is_power_of_two(search.batches + 1):
        beyond, climbed = cross(prober, chains.position, climbs, most_turns, climbed)
        found = join([found, beyond])
    ends, heights, is_finished = found._replace(position=fold(proposal.symmetry, found.position))
    lone = scouting.low_peaks(End(ends, heights, is_finished), chains)[1].mean()
    examined = examine(prober, proposal, chains, ends, heights, log_evidence, budget, climbed)

    calls = search.calls + examined.tally.calls - tally.calls
    share = search.found_share + examined.shares[2]
    is_news, highest = share > NEWS, np.argsort(-examined.unsettled)
    return Search(
        batches=search.batches + 1,
        calls=calls,
        ladder_calls=search.ladder_calls or tally.calls,
        ruggedness=search.ruggedness + (lone - search.ruggedness) / (search.batches + 1),
        climb_calls=climbed.calls - scouted.calls,
        unfinished=_as_many(
            search.unfinished, ends[highest], examined.unsettled[highest] > -np.inf
        ),
        ends=_as_many(search.ends, ends[::-1], is_finished[::-1]),
        hybrids=bred,
        found_share=np.where(is_news, 0.0, share),
        by_chance=search.by_chance + examined.by_chance,
        calls_at_news=np.where(is_news, calls, search.calls_at_news),
    ), examined


def _as_many(like: Array, rows: Array, is_kept: Array) -> Array:
    """The first rows, with NaN for those that aren't kept or are lacking."""
    return np.concatenate([np.where(is_kept[:, None], rows, np.nan), like * np.nan])[: len(like)]


def has_scouts(dimension: int, is_exact: Array) -> bool:
    """That take gradients. Without them, the search is one batch of a few climbs."""
    return bool(is_exact or dimension <= SCOUTED_DIMENSIONS)


def after_fit(search: Search, gained: Array) -> Search:
    """Hybrids are news if the fit that took in their explorers has gained by it."""
    is_news = search.hybrids.are_waiting & (gained > hybrids.LEAST_GAIN)
    at_news = np.where(is_news, search.calls, search.calls_at_news)
    return search._replace(hybrids=hybrids.spent(search.hybrids, gained), calls_at_news=at_news)


def usual_calls(search: Search, proposal: Proposal, is_exact: Array) -> Array:
    """What the search needs where it has no news, whatever the budget."""
    dimension = len(proposal.frame.centre)
    if not has_scouts(dimension, is_exact):
        return FEWEST_CLIMBS * FEWEST_TURNS * (dimension + 1)
    parts = (proposal.mixture.size + proposal.peaks.size).max()
    unit = USUAL_UNIT * parts**POWER_OF_PARTS * np.where(is_exact, 1, dimension + 1)
    least = unit * min(SCOUTS_A_DIMENSION * dimension, MOST_SCOUTS)
    warned = unit * np.minimum(SCOUTS_A_DIMENSION * dimension * search.by_chance, MOST_SCOUTS)
    share = max(LADDER_SHARE * min(SCOUTED_DIMENSIONS / dimension, 1), LEAST_LADDER_SHARE)
    factor = 1 + RUGGED * np.maximum(search.ruggedness - SMOOTH, 0)
    return np.maximum(factor * np.maximum(least, share * search.ladder_calls), warned)


def unled(key: Array, clusters: Clusters, count: int) -> Array:
    """Starts that follow no lead. The known mass is the midpoint of each pair of components."""
    turn = np.arange(count) // scouting.PRIOR_EVERY
    pairs = np.stack([turn % clusters.size, turn // clusters.size % clusters.size])
    known = clusters.frames.centre[pairs].mean(axis=0)
    return scouting.unled(known, normals(key, known.shape))
