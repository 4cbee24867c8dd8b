"""The model of a structure's multipliers, given its identified modes."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import semis_jax as sj
from semis_jax.applications.structural.modes import Modes
from semis_jax.applications.structural.structure import Structure
from semis_jax.applications.structural.updating import best_fit, guide, inferred, likelihood
from semis_jax.applications.structural.updating.eigen import split_into_blocks
from semis_jax.applications.structural.updating.model_error import (
    FREQUENCY_RANGE,
    SHAPE_RANGE,
    InferredError,
    ModelError,
    errors_by_mode,
)
from semis_jax.applications.structural.updating.priors import multiplier_priors, without_data

AnyError = ModelError | InferredError | None
USUAL_ERROR = ModelError()


class Built(NamedTuple):
    model: sj.Model
    frequency_limit: float | None  # of an inferred error


def updating_model(
    structure: Structure,
    modes: Modes,
    *,
    model_error: AnyError = USUAL_ERROR,
    fixed_masses: bool = False,
    stiffness_prior: Any = None,
    mass_prior: Any = None,
) -> sj.Model:
    """The bare model that `update_structure` samples.

    The likelihood is normal in the frequencies and shapes, with their identification covariance
    plus `model_error`. The matrices and modes are data, so another record with as many modes
    compiles nothing.

    Args:
        structure: The nominal model.
        modes: Those identified, with a channel for each of the structure's sensors.
        model_error: `ModelError.inferred()`, or a given `ModelError`. None is the paper's Eq. 26,
            which has no such term and no normalising constant.
        fixed_masses: Whether the masses stay nominal.
        stiffness_prior: One distribution over the vector of multipliers. By default it is
            `Uniform(0, 1.5)`, or with an inferred error the product of a
            common `LogNormal(0, 1)` and each one's own `LogNormal(0, 0.5)`.
        mass_prior: Likewise `Uniform(0.9, 1.1)`, or `LogNormal(0, 0.1)`.

    Returns:
        A model whose parameters are a dict of the `"stiffness"` and `"mass"` multipliers. An
        inferred error adds `"frequency_error"` and `"shape_error"`, each at the lowest and the
        highest mode. With its default prior, the model draws the stiffnesses from a narrower
        guide, and has the prior's ratio to that in its likelihood.

    Raises:
        ValueError: If the modes, the priors or the error don't fit the structure's sizes.

    Examples:
        >>> building = structural.shear_building([4e6, 3e6], [1e3, 1e3])
        >>> modes = structural.Modes([5.9, 14.8], [[0.5, 0.9], [0.9, -0.5]])
        >>> structural.updating_model(building, modes).dimension
        4
    """
    return build(structure, modes, model_error, fixed_masses, stiffness_prior, mass_prior).model


def build(
    structure: Structure,
    modes: Modes,
    model_error: AnyError,
    fixed_masses: bool = False,
    stiffness_prior: Any = None,
    mass_prior: Any = None,
) -> Built:
    priors = multiplier_priors(
        structure,
        is_broad=isinstance(model_error, InferredError),
        fixed_masses=fixed_masses,
        stiffness_prior=stiffness_prior,
        mass_prior=mass_prior,
    )
    check_channels(structure, modes)
    groups = split_into_blocks(structure)
    sensed = sum(blocks.sensors[..., 0].size for blocks in groups)
    if len(modes) > sensed:
        raise ValueError(
            f"There are {len(modes)} identified modes, but the model has only {sensed} that its "
            "sensors can see. Keep those that it describes, with pair_modes or modes.select."
        )
    if not isinstance(model_error, InferredError):
        given = ModelError(0, 0) if model_error is None else model_error
        errors = errors_by_mode(given, len(modes))
        target = likelihood.make_target(modes, errors[0], errors[1], model_error is not None)
        model = sj.Model(likelihood.log_likelihood, priors, args=(groups, target))
        return Built(model, None)

    problem = best_fit.Problem(without_data(priors), groups, inferred.separated(modes))
    limit, fits = guide.limit_and_fits(problem, model_error.frequency_limit)
    priors = priors | {
        "frequency_error": sj.LogUniform(FREQUENCY_RANGE[0], limit, shape=(2,)),
        "shape_error": sj.LogUniform(*SHAPE_RANGE, shape=(2,)),
    }
    if stiffness_prior is not None:
        return Built(sj.Model(inferred.log_likelihood, priors, args=problem[1:]), limit)
    near = guide.guide_about(fits, len(structure.stiffness))
    priors["stiffness"] = sj.LogNormal(*near)
    return Built(sj.Model(guide.log_likelihood, priors, args=(*problem[1:], near)), limit)


def shared_error(
    structure: Structure, states: Iterable[Modes], error: InferredError, fixed_masses: bool
) -> InferredError:
    """One limit for all of the states, so that they weigh their frequencies alike."""
    limits = [build(structure, modes, error, fixed_masses).frequency_limit for modes in states]
    held = [limit for limit in limits if limit is not None and limit != FREQUENCY_RANGE[1]]
    return InferredError(max(held, default=FREQUENCY_RANGE[1]))


def check_channels(structure: Structure, modes: Modes) -> None:
    if not len(modes):
        raise ValueError("There are no modes to update on.")
    if modes.shapes.shape[1] != len(structure.sensors):
        raise ValueError(
            f"The modes have {modes.shapes.shape[1]} channels, but the structure has "
            f"{len(structure.sensors)} sensors."
        )
