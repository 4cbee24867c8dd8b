"""The likelihood at many points, added to a run's tally: two of the few programs that hold it."""

from jax.sharding import Mesh

from semis_jax.maths.runtime.arrays import Array, namespace
from semis_jax.maths.runtime.compilation import routine
from semis_jax.maths.runtime.control import scan
from semis_jax.maths.runtime.lanes import map_chains
from semis_jax.maths.runtime.trees import filled
from semis_jax.modelling.evaluation import (
    Tally,
    add_lanes,
    empty_tally,
    evaluate,
    evaluate_with_gradient,
)
from semis_jax.modelling.model import Model

# Probes come in any number, so they go this many at a time, and one program serves them all.
PROBE_WIDTH = 32


def evaluate_batch(
    model: Model, positions: Array, active: Array, tally: Tally, mesh: Mesh | None
) -> tuple[Array, Tally]:
    """ln L at the active points, and -inf at the others."""
    values, lanes = evaluate_lanes(mesh, model, positions, active)
    return values, add_lanes(tally, lanes)


@routine("the likelihood", static_argnums=(0,))
def evaluate_lanes(
    mesh: Mesh | None, model: Model, positions: Array, active: Array
) -> tuple[Array, Tally]:
    """With a tally for each point."""

    def one(position: Array, wanted: Array) -> tuple[Array, Tally]:
        return evaluate(model, position, empty_tally(model.dimension), wanted)

    return map_chains(one, mesh, positions, active)


def probe(
    model: Model, positions: Array, active: Array, tally: Tally, mesh: Mesh | None
) -> tuple[Array, Array, Tally]:
    """ln L and its gradient at a few points. An invalid value there is -inf, and no fault."""
    xp, (count, dimension) = namespace(positions), positions.shape
    points, wanted = filled((positions, xp.asarray(active)), count + -count % PROBE_WIDTH)

    def one_batch(tally: Tally, batch: tuple[Array, Array]) -> tuple[Tally, tuple[Array, Array]]:
        values, gradients, lanes = _gradients(mesh, model, *batch)
        return add_lanes(tally, lanes), (values, gradients)

    batches = points.reshape(-1, PROBE_WIDTH, dimension), wanted.reshape(-1, PROBE_WIDTH)
    tally, (values, gradients) = scan(one_batch, tally, batches)
    return values.ravel()[:count], gradients.reshape(-1, dimension)[:count], tally


@routine("the likelihood's gradient", static_argnums=(0,))
def _gradients(
    mesh: Mesh | None, model: Model, positions: Array, active: Array
) -> tuple[Array, Array, Tally]:
    def one(position: Array, wanted: Array) -> tuple[Array, Array, Tally]:
        return evaluate_with_gradient(model, position, empty_tally(model.dimension), wanted, False)

    return map_chains(one, mesh, positions, active)
