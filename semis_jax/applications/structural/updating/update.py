"""Update a structure's stiffness and mass multipliers on identified modes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats
from jax import Array
from numpy.typing import ArrayLike

import semis_jax as sj
from semis_jax.applications.structural.modes import Modes
from semis_jax.applications.structural.structure import Structure
from semis_jax.applications.structural.updating.diagnosis import doubt_about
from semis_jax.applications.structural.updating.eigen import Blocks, split_into_blocks
from semis_jax.applications.structural.updating.likelihood import (
    Target,
    log_likelihood,
    make_target,
    misfit,
    paired_modes,
)

_DRAWS, _PREDICTIONS = 8000, 500


class ModelError(NamedTuple):
    """How far even the best model's modes may be from the real ones, as standard deviations.

    Each is one number, or one for each mode.
    """

    frequency: ArrayLike = 0.01  # as a share of each frequency
    shape: ArrayLike = 0.02  # on each entry of a unit-norm shape


_USUAL_ERROR = ModelError()


@dataclass(frozen=True, eq=False)
class Update:
    """The posterior of a structure's multipliers, and how well it fits the identified modes."""

    result: Any  # the sampler's result, with the evidence
    structure: Structure
    modes: Modes
    stiffness: np.ndarray  # equal-weight draws, a column a parameter
    mass: np.ndarray  # all ones where the masses were fixed
    frequencies: np.ndarray  # posterior means of the model's paired modes
    mac: np.ndarray  # the squared cosine between each model shape and the identified one
    nominal_frequencies: np.ndarray  # the same two before updating
    nominal_mac: np.ndarray
    doubts: tuple[str, ...]  # for each stiffness, why it isn't determined, or ""
    warnings: tuple[str, ...]

    def summary(self) -> str:
        """The evidence, the multipliers, the fit of each mode and any warnings."""
        names = [*self.structure.stiffness, *self.structure.mass]
        width = max(map(len, [*names, "parameter"]))
        doubts = [*self.doubts, *[""] * len(self.structure.mass)]
        lines = [
            f"ln Z = {self.result.log_evidence:.3f} ± {self.result.log_evidence_error:.3f}",
            f"{'parameter':{width}}     multiplier",
        ]
        for name, draws, doubt in zip(
            names, [*self.stiffness.T, *self.mass.T], doubts, strict=True
        ):
            lines.append(
                f"{name:{width}}  {draws.mean():.3f} ± {draws.std():.3f}  {doubt}".rstrip()
            )
        lines.append("mode  identified (Hz)  updated (Hz)   error    MAC")
        rows = zip(self.modes.frequencies, self.frequencies, self.mac, strict=True)
        lines += [
            f"{index + 1:4d} {found:16.3f} {updated:13.3f} {updated / found - 1:+7.2%} {mac:6.3f}"
            for index, (found, updated, mac) in enumerate(rows)
        ]
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings)])


def updating_model(
    structure: Structure,
    modes: Modes,
    *,
    model_error: ModelError | None = _USUAL_ERROR,
    fixed_masses: bool = False,
    stiffness_prior: Any = None,
    mass_prior: Any = None,
) -> sj.Model:
    """The model whose parameters are {"stiffness": multipliers, "mass": multipliers}.

    The likelihood is normal in the frequencies and shapes, with their identification covariance
    plus `model_error`. With `model_error=None` it is the paper's Eq. 26, which has no such term
    and no normalising constant. Each prior is one distribution over the vector of multipliers:
    by default Uniform(0, 1.5) for the stiffnesses and Uniform(0.9, 1.1) for the masses.

    The matrices and modes are data, so another record with as many modes compiles nothing.
    """
    _check_match(structure, modes)
    errors = _errors_by_mode(ModelError(0, 0) if model_error is None else model_error, len(modes))
    if stiffness_prior is None:
        stiffness_prior = sj.Uniform(0.0, 1.5, shape=(len(structure.stiffness),))
    prior = {"stiffness": stiffness_prior}
    if structure.mass and not fixed_masses:
        usual = sj.Uniform(0.9, 1.1, shape=(len(structure.mass),))
        prior["mass"] = usual if mass_prior is None else mass_prior
    elif mass_prior is not None:
        raise ValueError("mass_prior was given, but there are no masses to update.")
    _check_prior(prior, structure)

    groups = split_into_blocks(structure)
    sensed = sum(blocks.sensors[..., 0].size for blocks in groups)
    if len(modes) > sensed:
        raise ValueError(
            f"There are {len(modes)} identified modes, but the model has only {sensed} that its "
            "sensors can see. Keep those that it describes, with modes.select."
        )
    target = make_target(modes, errors[0], errors[1], normalised=model_error is not None)
    return sj.Model(log_likelihood, prior, args=(groups, target))


def update_structure(
    key: Array | int,
    structure: Structure,
    modes: Modes,
    method: Any = None,
    *,
    model_error: ModelError | None = _USUAL_ERROR,
    fixed_masses: bool = False,
    stiffness_prior: Any = None,
    mass_prior: Any = None,
    **run_options: Any,
) -> Update:
    """Run `method` (by default `SeMIS()`) on `updating_model`, and judge what it determined.

    `key` may be an integer seed. `run_options`, such as `progress` and `checkpoint`, go to `run`.
    """
    model = updating_model(
        structure,
        modes,
        model_error=model_error,
        fixed_masses=fixed_masses,
        stiffness_prior=stiffness_prior,
        mass_prior=mass_prior,
    )
    if isinstance(key, int | np.integer):
        key = jax.random.key(key)
    run_key, draw_key, prior_key = jax.random.split(key, 3)
    result = sj.run(run_key, model, sj.SeMIS() if method is None else method, **run_options)
    draws = jax.tree.map(np.asarray, result.posterior(draw_key, _DRAWS))
    # The first row is the nominal model.
    some = jax.tree.map(
        lambda rows: np.vstack([np.ones_like(rows[:1]), rows[:: _DRAWS // _PREDICTIONS]]), draws
    )
    pairs, frequencies, mac, misfits = map(np.asarray, _predict(some, *model.args))

    warnings = [*modes.warnings, *result.warnings]
    failure = "" if result.reliable else "the sampler's result isn't reliable"
    for doubt, warning in _fit_problems(modes, pairs[1:], misfits[1:]):
        failure = failure or doubt
        warnings.append(warning)
    prior = np.asarray(_prior_draws(prior_key, model)["stiffness"])
    own_doubts = list(map(doubt_about, draws["stiffness"].T, prior.T))
    for doubt in dict.fromkeys(filter(None, own_doubts)):
        names = (n for n, own in zip(structure.stiffness, own_doubts, strict=True) if own == doubt)
        warnings.append(f"Not determined, since {doubt}: {', '.join(names)}.")
    return Update(
        result,
        structure,
        modes,
        draws["stiffness"],
        draws.get("mass", np.ones((_DRAWS, len(structure.mass)))),
        frequencies[1:].mean(axis=0),
        mac[1:].mean(axis=0),
        frequencies[0],
        mac[0],
        tuple(doubt or failure for doubt in own_doubts),
        tuple(warnings),
    )


@jax.jit
def _predict(draws: dict[str, Array], groups: tuple[Blocks, ...], target: Target) -> tuple:
    def one(parameters: dict[str, Array]) -> tuple[Array, Array, Array, Array]:
        pairs, frequencies, shapes = paired_modes(parameters, groups, target)
        mac = jnp.sum(shapes * target.shapes, axis=1) ** 2
        return pairs, frequencies, mac, misfit(frequencies, shapes, target)

    # In batches, since every draw of a large model holds its own matrices.
    return jax.lax.map(one, draws, batch_size=(_PREDICTIONS + 1) // 3)


@jax.jit
def _prior_draws(key: Array, model: sj.Model) -> dict[str, Array]:
    return jax.vmap(model.parameters)(jax.random.normal(key, (_DRAWS, model.dimension)))


def _fit_problems(modes: Modes, pairs: np.ndarray, misfits: np.ndarray) -> list[tuple[str, str]]:
    """What casts doubt on every parameter: each as a short reason and a full warning."""
    problems = []
    # If the model is right, the misfit of a posterior draw is chi-squared in all the data.
    typical, expected = np.median(misfits), modes.shapes.size
    if typical > scipy.stats.chi2.isf(1e-4, expected):
        warning = (
            f"The model can't fit the modes within their errors (a misfit of {typical:.0f} where "
            f"about {expected} is expected), so its intervals are too narrow. Check the sensor "
            "matrix, drop modes that the model doesn't describe, or raise model_error."
        )
        problems.append(("the model doesn't fit the modes", warning))
    shared = np.triu((pairs[:, :, None] == pairs[:, None, :]).mean(axis=0), 1)
    for first, second in np.argwhere(shared > 0.05):
        warning = (
            f"Modes {first + 1} and {second + 1} pair with the same mode of the model. "
            "Drop one of them, or add a sensor that tells them apart."
        )
        problems.append(("two modes pair with one of the model's", warning))
    return problems


def _errors_by_mode(model_error: ModelError, count: int) -> np.ndarray:
    try:
        errors = np.array([np.broadcast_to(part, count) for part in model_error], float)
    except (TypeError, ValueError):
        errors = np.empty(0)
    if errors.shape != (2, count) or not np.all(np.isfinite(errors) & (errors >= 0)):
        raise ValueError(
            "model_error is ModelError(frequency, shape), each a number from 0 up or one for "
            f"each of the {count} modes, not {model_error!r}."
        )
    return errors


def _check_match(structure: Structure, modes: Modes) -> None:
    if not structure.stiffness:
        raise ValueError("The structure has no stiffness parameter to update.")
    if not len(modes):
        raise ValueError("There are no modes to update on.")
    if modes.shapes.shape[1] != len(structure.sensors):
        raise ValueError(
            f"The modes have {modes.shapes.shape[1]} channels, but the structure has "
            f"{len(structure.sensors)} sensors."
        )


def _check_prior(prior: dict[str, Any], structure: Structure) -> None:
    probe = sj.Model(_flat, prior)
    shapes = jax.eval_shape(probe.parameters, np.zeros(probe.dimension))
    for kind, leaf in shapes.items():
        count = len(getattr(structure, kind))
        if getattr(leaf, "shape", None) != (count,):
            raise ValueError(
                f"{kind}_prior must be one distribution of shape ({count},), with an entry for "
                f"each {kind} parameter."
            )


def _flat(parameters: dict[str, Array]) -> Array:
    return jnp.zeros(())
