"""The ladder that the paper's SeMIS, SuS and aBUS share. Each of them brings its own `Rules`.

A level is one program: it draws seeds by the plan that the level before left, grows the chains,
records them, and plans the next level.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from semis_jax.maths.diagnostics.mixing import movement
from semis_jax.maths.estimators.balance import Proposals, plain_weights
from semis_jax.maths.estimators.reservoir import Reservoir, empty_reservoir, offer
from semis_jax.maths.estimators.walls import Wall
from semis_jax.maths.estimators.weights import normalise, systematic_resample
from semis_jax.maths.kernels.elliptical import Chains, slice_chains
from semis_jax.maths.runtime.trees import choose
from semis_jax.maths.variates import typed_key
from semis_jax.methods.calls import evaluate_batch
from semis_jax.methods.contract import DONE, Levels, Status, with_phase
from semis_jax.methods.flags import Flag, flag_if
from semis_jax.methods.start import REPEATED_POINTS, draw_start, is_noisy, start_flags
from semis_jax.modelling.model import Model

START, CLIMB = 0, 1


class Plan(NamedTuple):
    """The next level, as this level's samples define it."""

    wall: Wall
    log_acceptance: Array  # ln β of each sample
    last: Array  # it should be the posterior itself, so its chains are half as long
    finished: Array  # there is no need of a next level


class History(NamedTuple):
    """A row a level. Rows from `status.num_levels` on mean nothing."""

    log_likelihoods: Array  # (level, chain, step); -inf marks an empty place
    parents: Array  # the chain of the level before that gave each chain its seed
    passed: Array  # each chain's share of the acceptances into the next level
    first_passed: Array  # the same for each draw of level 0, which has no rows
    log_sizes: Array


class Point(NamedTuple):
    position: Array
    place: Array  # its flat index in `History.log_likelihoods`


class State(NamedTuple):
    status: Status
    key: Array
    seeds: Array  # pN
    max_calls: Array
    positions: Array  # of the newest level, chain after chain
    log_likelihoods: Array
    top: Array  # the largest ln L so far
    spread: Array  # of conditional sampling
    plan: Plan
    levels: Levels
    history: History
    reservoir: Reservoir

    @property
    def proposals(self) -> Proposals:
        walls = Wall(self.levels.threshold, self.levels.power)
        sizes = self.history.log_sizes
        return Proposals(walls, self.levels.log_normaliser, sizes, self.status.num_levels)

    @property
    def steps(self) -> Array:
        """The length of the planned level's chains."""
        length = self.history.log_likelihoods.shape[2]
        return jnp.where(self.plan.last, (length + 1) // 2, length).astype(jnp.int32)


class Rules(NamedTuple):
    """What sets one method apart."""

    plan: Callable[[Array, State], Plan]  # `state.plan` is still the newest level's own
    move: Callable[..., tuple[Chains, Array]]  # as `SliceMove`
    weigh: Callable[[Proposals, Array, Array, Array], Array]  # as `plain_weights`
    shares: Callable[..., Array] | None = None  # as `balance_shares`; None for each level's own
    pooled: bool = True  # whether the posterior draws on every level, or the last alone


class _Keys(NamedTuple):
    seeds: Array
    move: Array
    store: Array
    plan: Array
    next: Array


@dataclass(frozen=True)
class SliceMove:
    kernel: str

    def __call__(
        self, key: Array, model: Model, state: State, seeds: Array, mesh: Mesh | None
    ) -> tuple[Chains, Array]:
        """Chains from the samples at the indices `seeds`, and the next `state.spread`."""
        chains = slice_chains(
            key,
            model,
            state.plan.wall,
            state.positions[seeds],
            state.log_likelihoods[seeds],
            state.status.tally,
            length=state.history.log_likelihoods.shape[2],
            steps=state.steps,
            kernel=self.kernel,
            max_calls=state.max_calls,
            mesh=mesh,
        )
        return chains, state.spread


@dataclass(frozen=True)
class Begin:
    """Level 0: the prior."""

    rules: Rules

    def __call__(self, model: Model, state: State, mesh: Mesh | None) -> State:
        keys = _split(state)
        size, needed = state.log_likelihoods.size, state.seeds + 1

        def draw(tried: Array) -> Array:
            # A flat draw compiles in half the time.
            normals = jax.random.normal(
                jax.random.fold_in(keys.move, tried), (state.positions.size,)
            )
            return normals.reshape(size, -1)

        start = draw_start(draw, model, state.status.tally, size, needed, state.max_calls, mesh)
        affordable = start.tally.calls + REPEATED_POINTS <= state.max_calls
        repeated = jnp.where(affordable, start.log_likelihoods, -jnp.inf)
        asked = start._replace(log_likelihoods=repeated)
        noisy, tally = is_noisy(evaluate_batch, model, asked, mesh)
        flags = start_flags(start, needed, noisy)
        # Independent draws are dealt out in turn, so that each "chain" has its share of them.
        order = jnp.arange(size).reshape(-1, state.history.parents.shape[1]).T.ravel()
        one = jnp.ones((), float)
        state = _write(
            state,
            levels={"log_normaliser": 0 * one, "calls": tally.calls, "movement": one},
            history={"log_sizes": jnp.log(one * start.tried)},
        )
        state = state._replace(
            status=state.status._replace(tally=tally, flags=flags),
            positions=start.positions[order],
            log_likelihoods=start.log_likelihoods[order],
        )
        state = _close(keys, self.rules, state, halt=start.found < needed, kept=jnp.array(True))
        passed = jnp.exp(normalise(state.plan.log_acceptance))
        return state._replace(history=state.history._replace(first_passed=passed))


@dataclass(frozen=True)
class Climb:
    """Any later level."""

    rules: Rules

    def __call__(self, model: Model, state: State, mesh: Mesh | None) -> State:
        keys, status, size = _split(state), state.status, state.log_likelihoods.size
        _, count, length = state.history.log_likelihoods.shape
        seeds = systematic_resample(
            jax.random.uniform(keys.seeds), state.plan.log_acceptance, count
        )
        chains, spread = self.rules.move(keys.move, model, state, seeds, mesh)

        # The normaliser is the running product of the measured mean β, which need not be p.
        before = status.num_levels - 1
        log_mean = jax.nn.logsumexp(state.plan.log_acceptance) - state.history.log_sizes[before]
        written = _write(
            state,
            levels={
                "log_normaliser": state.levels.log_normaliser[before] + log_mean,
                "calls": chains.tally.calls - status.tally.calls,
                "movement": movement(state.positions[seeds], chains.positions[:, -1]),
            },
            history={
                "parents": (seeds // length).astype(jnp.int32),
                "log_sizes": jnp.log(count * state.steps.astype(float)),
            },
        )
        values = jnp.where(jnp.arange(length)[None] < state.steps, chains.log_likelihoods, -jnp.inf)
        kept = ~chains.starved
        open_slices = kept & (chains.unclosed > size // 10)
        flags = (
            flag_if(Flag.UNFINISHED, chains.starved)
            | flag_if(Flag.OPEN_SLICE, open_slices)
            | flag_if(Flag.SHRINK_LIMIT, kept & ~open_slices & (chains.unclosed > 0))
        )
        # A level that the calls didn't cover is dropped whole, so a larger budget can redo it.
        grown = written._replace(
            status=status._replace(tally=chains.tally, flags=status.flags | flags),
            positions=jnp.where(kept, chains.positions.reshape(size, -1), state.positions),
            log_likelihoods=jnp.where(kept, values.ravel(), state.log_likelihoods),
            spread=jnp.where(kept, spread, state.spread),
        )
        return _close(keys, self.rules, grown, halt=chains.starved | open_slices, kept=kept)


def _close(keys: _Keys, rules: Rules, state: State, halt: Array, kept: Array) -> State:
    """Record the newest level if it is `kept`, and plan the next."""
    level, values = state.status.num_levels, state.log_likelihoods
    most, count, length = state.history.log_likelihoods.shape
    top = jnp.maximum(state.top, values.max())
    state = _write(state._replace(top=top), levels=state.plan.wall._asdict(), history={})

    # No estimator gives a sample more weight than its own level alone would.
    log_weights = plain_weights(state.proposals, level, values, jnp.zeros_like(top))
    points = Point(state.positions, level * values.size + jnp.arange(values.size, dtype=jnp.int32))
    if rules.pooled:
        offered = jnp.where(kept, log_weights, -jnp.inf)
        exponentials = jax.random.exponential(keys.store, offered.shape)
        reservoir = offer(exponentials, state.reservoir, points, offered)
    else:
        whole = Reservoir(points, log_weights, log_weights, state.reservoir.log_cutoff)
        reservoir = choose(kept, whole, state.reservoir)

    running = jnp.where(kept, jax.nn.logsumexp(log_weights), state.status.log_evidence)
    plan = choose(kept, rules.plan(keys.plan, state), state.plan)
    # The acceptance is NaN at an empty place, and everywhere if there were too few seeds.
    acceptance = jnp.where(jnp.isnan(plan.log_acceptance), -jnp.inf, plan.log_acceptance)
    plan = plan._replace(log_acceptance=acceptance)
    passed = jnp.exp(normalise(acceptance)).reshape(count, length).sum(axis=1)
    state = _write(
        state,
        levels={"log_evidence": running},
        history={"log_likelihoods": values.reshape(count, length), "passed": passed},
    )

    going = ~halt & ~plan.finished
    dead_end = ~(plan.log_acceptance.max() > -jnp.inf)
    full = level + 1 >= most
    flags = flag_if(Flag.STUCK, going & dead_end) | flag_if(Flag.LEVEL_LIMIT, going & full)
    status = state.status._replace(
        flags=state.status.flags | flags, num_levels=level + kept, log_evidence=running
    )
    status = with_phase(status, jnp.where(going & ~dead_end & ~full, CLIMB, DONE))
    key = jnp.where(kept, jax.random.key_data(keys.next), state.key)
    return state._replace(status=status, key=key, plan=plan, reservoir=reservoir)


def empty_store(dimension: int, size: int) -> Reservoir:
    return empty_reservoir(Point(jnp.zeros(dimension), jnp.zeros((), jnp.int32)), size)


def _write(state: State, levels: dict[str, Array], history: dict[str, Array]) -> State:
    """Set columns of the two tables, in the row of the level being made."""

    def put(table: Any, row: dict[str, Array]) -> Any:
        level = state.status.num_levels
        return table._replace(
            **{name: getattr(table, name).at[level].set(row[name]) for name in row}
        )

    return state._replace(levels=put(state.levels, levels), history=put(state.history, history))


def _split(state: State) -> _Keys:
    key = typed_key(state.key)
    return _Keys(*jax.random.split(key, len(_Keys._fields)))
