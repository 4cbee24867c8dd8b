"""Each free variable as a map from standard normals, with a prior that is proper and normalised.

A variable of no usual family gets a heavy-tailed guess on the real line, which PyMC's transform
takes to the support. The ratio of PyMC's density to the guess's joins the likelihood.
"""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from semis_jax.modelling.base import working
from semis_jax.modelling.bridges.pymc import measuring, transforms
from semis_jax.modelling.bridges.pymc.families import Drawn, Map, map_of
from semis_jax.modelling.bridges.pymc.graphs import Function, Graphs, Values, pm, pt, pytensor
from semis_jax.modelling.bridges.pymc.measuring import Density, Place
from semis_jax.modelling.priors import quantiles, references

# A density is measured at the centre of its parents' priors, and at this many draws from them.
_PARENT_DRAWS = 4
# A log mass counts as 0, or as constant, within this. A jump in a density costs half of it.
_TOLERANCE = 4e-3
# A mass that is sampled must be known to this, and be 1 within so many errors.
_SAMPLING_ERROR, _ERRORS = 0.01, 4
# A guess of several dimensions is placed by this many of PyMC's own draws.
_DRAWS = 200

_IMPROPER = "is improper, so there is no evidence. Give it a proper prior"
_ATOM = "has an atom: a value with a probability of its own, which a density can't describe"
_REFUSED = {
    pm.Flat.rv_type: f"(Flat) {_IMPROPER}",
    pm.HalfFlat.rv_type: f"(HalfFlat) {_IMPROPER}",
    pm.ICAR.rv_type: f"(ICAR) {_IMPROPER}, such as an MvNormal",
    pm.CAR.rv_type: "(CAR) has a density that PyMC doesn't normalise. Write it as an MvNormal",
    pm.DiracDelta.rv_type: f"(DiracDelta or a hurdle) {_ATOM}",
    pm.Censored.rv_type: f"(Censored) {_ATOM}. Clip a continuous variable in a Deterministic",
}


class Variable(NamedTuple):
    name: str
    map: Map
    # ln of what PyMC's density integrates to, over the values that its transform allows.
    log_mass: float = 0.0
    reads: frozenset[str] = frozenset()  # the names on which that may depend


def drawn(variables: Sequence[Variable], position: Array, data: Values) -> tuple[Values, Array]:
    """The data and these variables' values, and the sum of their maps' log ratios."""
    values, start, total = dict(data), 0, working(0.0)
    for name, (size, draw, _), *_ in variables:
        values[name], ratio = draw(position[start : start + size], values)
        start, total = start + size, total + ratio
    return values, total


def variables_of(model: Any, graphs: Graphs) -> tuple[Variable, ...]:
    """In an order that has parents first. They are added to `graphs`."""
    data, variables = {name: each.get_value() for name, each in graphs.data.items()}, []
    for original in model.free_RVs:
        subject, own = f"The free variable {original.name!r}", graphs.own(original)
        _refuse_unusable(subject, own)
        given, shape = model.rvs_to_transforms[original], graphs.shape_of(own)
        steps, is_usual = transforms.steps_of(own, given), transforms.is_usual(own, given)
        if usual := is_usual and map_of(subject, own, graphs):
            variables.append(Variable(original.name, usual))
        else:
            parents = partial(drawn, tuple(variables), data=data)
            size = sum(each.map.size for each in variables)
            with jax.enable_x64(True), np.errstate(all="ignore"):
                guess = _Guess(subject, own, shape, graphs, parents, size)
                if transforms.is_elementwise(own, steps):
                    found = Variable(original.name, *guess.of_elements(steps, is_usual))
                else:
                    found = Variable(original.name, guess.of_the_whole(original, steps, is_usual))
            variables.append(found)
        graphs.add(original, shape)
    return tuple(variables)


def _parts(variable: Any) -> Iterator[Any]:
    """It, and the unnamed random variables that it is made of."""
    for each in pytensor.graph.traversal.ancestors([variable]):
        if each.owner and isinstance(each.owner.op, pm.logprob.abstract.MeasurableOp):
            yield each
            if isinstance(each.owner.op, pm.distributions.custom.CustomSymbolicDistRV):
                yield from _parts(each.owner.op.inner_outputs[each.index])


def _refuse_unusable(subject: str, own: Any) -> None:
    for part in _parts(own):
        if cause := _REFUSED.get(type(part.owner.op)):
            raise ValueError(f"{subject} {cause}.")
    is_mixture = isinstance(own.owner.op, pm.Mixture.rv_type)
    if any(x.dtype in pt.type.discrete_dtypes for x in [own, *own.owner.inputs[2:] * is_mixture]):
        raise ValueError(
            f"{subject} is discrete, or has a discrete part. Sum over its values in the "
            "likelihood, for example with pm.Mixture or pymc_extras.marginalize."
        )
    has_deviations = "LKJCholeskyCov" in type(own.owner.op).__name__
    if has_deviations and not transforms.usual_steps(own.owner.inputs[-1]):
        raise ValueError(f"{subject} isn't normalised, since its sd_dist allows negative values.")


def _is_users(own: Any) -> bool:
    """Whether nothing vouches for its density, or for that of a part, as in a mixture."""
    return any(_is_custom(part.owner.op) for part in _parts(own))


def _is_custom(op: Any) -> bool:
    """PyMC derives a density from a `CustomDist`'s `dist`, but that may clip, and so have atoms."""
    custom = pm.distributions.custom
    if isinstance(op, custom.CustomSymbolicDistRV):
        return op.ndim_supp == 0 or type(op) in pm.logprob.abstract._logprob.registry
    is_foreign = not type(op).__module__.startswith(("pymc.", "pytensor."))
    return is_foreign or isinstance(op, custom.CustomDistRV)


class _Guess(NamedTuple):
    subject: str
    own: Any
    shape: tuple[int, ...]
    graphs: Graphs
    parents: Callable[[Array], tuple[Values, Array]]
    size: int  # of the parents' normals

    def _densities(self, function: Function) -> list[Density]:
        """At some values of the parents."""

        @jax.jit
        def density(position: Array, points: Array) -> Array:
            values = self.parents(position)[0]
            return jax.vmap(lambda point: function(values, point)[1])(points)

        count = _PARENT_DRAWS * bool(function.reads - self.graphs.data.keys())
        draws = np.random.default_rng(0).standard_normal((count, self.size))
        return [partial(density, position) for position in (np.zeros(self.size), *draws)]

    def of_elements(self, steps: list[Any], is_usual: bool) -> tuple[Map, float, frozenset[str]]:
        steps, order = transforms.without_order(steps)
        function = transforms.on_the_line(self.subject, self.own, steps, self.shape)
        densities = self._densities(function)
        if order and not order.ascending:
            densities = [partial(_reversed, density) for density in densities]
        densities, places = self._with_mass(densities, is_usual and not _is_users(self.own))
        place = Place(*map(np.array, zip(*places, strict=True))).pooled(0)
        if _is_users(self.own):
            for masses in map(measuring.log_masses, densities, places):
                self._require_unit_mass(masses.flat[np.argmax(np.abs(masses))], _TOLERANCE)
        log_mass = 0.0
        if order or not (is_usual or _is_users(self.own)):
            measure = measuring.log_rising_masses if order else measuring.log_masses
            log_mass = self._constant([each.sum() for each in map(measure, densities, places)])
        if order:
            place = Place(*(each[..., None] for each in place.pooled(-1)))
        draw = partial(_guessed, function, self.shape, place, order, log_mass)
        return Map(math.prod(self.shape), draw), log_mass, frozenset(function.reads)

    def _with_mass(self, densities: list[Density], is_vouched: bool) -> tuple[list, list[Place]]:
        """Those that can be placed: a vague parent's draws may be past the range of floats."""
        places = [measuring.place_of(density, self.shape) for density in densities]
        if kept := [n for n, place in enumerate(places) if np.isfinite(place).all()]:
            return [densities[n] for n in kept], [places[n] for n in kept]
        if not is_vouched:
            raise ValueError(
                f"{self.subject} has a density whose mass can't be found. Check that it is proper "
                "and its parameters valid, and give its bounds as a transform."
            )
        return [], [Place(np.zeros(self.shape), np.ones(self.shape))]

    def of_the_whole(self, original: Any, steps: list[Any], is_usual: bool) -> Map:
        value = pt.tensor(dtype=self.own.dtype, shape=self.shape)
        shape = self.graphs.shape_of(transforms.forward(self.own, steps, value), value)
        function = transforms.on_the_line(self.subject, self.own, steps, shape)
        place = _drawn_place(original, steps, shape)
        if _is_users(self.own) or not is_usual:
            for density in self._densities(function):
                log_mass, error = measuring.sampled_log_mass(density, place)
                if not error < _SAMPLING_ERROR:
                    raise ValueError(
                        f"{self.subject} has a density or a transform of your own, and whether it "
                        "is normalised can't be checked. Build it from PyMC's distributions."
                    )
                self._require_unit_mass(log_mass, max(_TOLERANCE, _ERRORS * error))
        return Map(math.prod(shape), partial(_guessed, function, shape, place, None, 0.0))

    def _require_unit_mass(self, log_mass: float, tolerance: float) -> None:
        if not abs(log_mass) < tolerance:
            raise ValueError(
                f"{self.subject} has a density that integrates to {np.exp(log_mass):.3g}, not to "
                "1, over the values that its transform allows. The evidence needs a prior that is "
                "proper and normalised."
            )

    def _constant(self, log_masses: list[float]) -> float:
        """A mass that changes with the parents is part of PyMC's prior for them."""
        if not np.ptp(log_masses) < _TOLERANCE:
            raise ValueError(
                f"{self.subject} has a transform that cuts off a share of its prior, and the share "
                "depends on other variables, so the prior isn't normalised. Use pm.Truncated for "
                "bounds, and for an order give every element the same parameters."
            )
        return float(np.mean(log_masses))


def _reversed(density: Density, points: np.ndarray) -> np.ndarray:
    return density(points[..., ::-1])[..., ::-1]


def _drawn_place(original: Any, steps: list[Any], shape: tuple[int, ...]) -> Place:
    """Any guess gives the right evidence, so a family with no draws gets the unit one."""
    centre, scale = np.zeros(shape), np.ones(shape)
    with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
        free = transforms.forward(original, steps, original)
        draws = pm.draw(free, _DRAWS, random_seed=0, mode="FAST_COMPILE")
        below, middle, above = np.quantile(draws, measuring.SHARES, axis=0)
        is_usable = np.isfinite(above - below) & (above > below)
        centre, scale = np.where(is_usable, [middle, (above - below) / 2], [centre, scale])
    return Place(centre, scale)


def _guessed(
    function: Function,
    shape: tuple[int, ...],
    place: Place,
    order: Any,
    log_mass: float,
    normals: Array,
    values: Values,
) -> Drawn:
    normals = normals.reshape(shape)
    if order:
        normals = quantiles.sorted_normals(normals)[..., :: 1 if order.ascending else -1]
        log_mass += math.prod(shape[:-1]) * math.lgamma(shape[-1] + 1)
    free, log_guess = references.heavy_tailed(working(place.centre), working(place.scale), normals)
    value, log_density = function(values, free)
    log_prior = references.unless_lost(jnp.sum(log_density), free)
    return value, log_prior - log_guess.sum() - log_mass
