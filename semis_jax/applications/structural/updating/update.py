"""Update a structure's stiffness and mass multipliers on identified modes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import semis_jax as sj
from semis_jax.applications.structural.modes import Modes
from semis_jax.applications.structural.structure import Structure
from semis_jax.applications.structural.updating import diagnosis, inferred
from semis_jax.applications.structural.updating.eigen import Blocks
from semis_jax.applications.structural.updating.likelihood import Target, misfit, paired_modes
from semis_jax.applications.structural.updating.model import USUAL_ERROR, AnyError, build
from semis_jax.applications.structural.updating.model_error import FREQUENCY_RANGE, ModelError
from semis_jax.driver.results.summary import printable

_DRAWS, _PREDICTIONS = 8000, 500
# Few modes leave many stiffnesses on a thin curved sheet, whose evidence could take an hour. The
# verdicts are settled long before, so an inferred error has this budget by default.
MOST_CALLS = 2_000_000


@dataclass(frozen=True, eq=False)
class Update:
    """The posterior of a structure's multipliers, and how well it fits the identified modes.

    Attributes:
        result: The sampler's result, with the evidence.
        structure: The nominal model.
        modes: Those that it was updated on.
        stiffness: Equal-weight draws of the multipliers, a column a parameter.
        mass: The same, and all ones where the masses were fixed.
        frequencies: The posterior means of the model's paired modes, in Hz.
        mac: The squared cosine between each model shape and the identified one.
        nominal_frequencies: `frequencies` before updating.
        nominal_mac: `mac` before updating.
        doubts: For each stiffness, why it isn't determined, or "".
        warnings: Those of the identification, the sampler and the fit.
        model_error: An inferred error's posterior medians for each mode, and otherwise None.
        frequency_limit: The upper end of the prior of an inferred error of the frequencies.

    Examples:
        >>> building = structural.shear_building([4e6, 3e6], [1e3, 1e3])
        >>> modes = structural.Modes([5.9, 14.8], [[0.5, 0.9], [0.9, -0.5]])
        >>> update = structural.update_structure(0, building, modes, sj.SeMIS.paper())
        >>> update.stiffness.shape
        (8000, 2)
    """

    result: Any
    structure: Structure
    modes: Modes
    stiffness: np.ndarray
    mass: np.ndarray
    frequencies: np.ndarray
    mac: np.ndarray
    nominal_frequencies: np.ndarray
    nominal_mac: np.ndarray
    doubts: tuple[str, ...]
    warnings: tuple[str, ...]
    model_error: ModelError | None = None
    frequency_limit: float | None = None

    def summary(self) -> str:
        """The evidence, the multipliers, the fit of each mode, the model's error and warnings."""
        names = list(map(printable, [*self.structure.stiffness, *self.structure.mass]))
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
        warnings = (f"Warning: {printable(warning)}" for warning in self.warnings)
        return "\n".join([*lines, *fit_lines(self), *warnings])


def fit_lines(update: Update) -> list[str]:
    """A table of how well each mode is matched, and the model's error if that was inferred."""
    rows = zip(update.modes.frequencies, update.frequencies, update.mac, strict=True)
    lines = ["mode  identified (Hz)  updated (Hz)   error    MAC"]
    lines += [
        f"{index + 1:4d} {found:16.3f} {updated:13.3f} {updated / found - 1:+7.2%} {mac:6.3f}"
        for index, (found, updated, mac) in enumerate(rows)
    ]
    if update.model_error is not None:
        ends = update.modes.frequencies.argsort()[[0, -1]]
        frequency, shape = np.array(update.model_error)[:, ends]
        lines.append(
            f"Inferred model error, from the lowest mode to the highest: {frequency[0]:.2%} to "
            f"{frequency[1]:.2%} of a frequency, and {shape[0]:.3f} to {shape[1]:.3f} on each "
            "entry of a unit shape."
        )
    return lines


def update_structure(
    key: Array | int,
    structure: Structure,
    modes: Modes,
    method: Any = None,
    *,
    model_error: AnyError = USUAL_ERROR,
    fixed_masses: bool = False,
    stiffness_prior: Any = None,
    mass_prior: Any = None,
    **run_options: Any,
) -> Update:
    """Sample the multipliers of a structure, and judge what the modes determine.

    Args:
        key: A JAX key, or an integer seed.
        structure: The nominal model.
        modes: Those identified, with a channel for each of the structure's sensors.
        method: `SeMIS()` by default, with at most two million calls if the error is inferred.
        model_error: As for `updating_model`. Pass `ModelError.inferred()` unless you know it.
        fixed_masses: Whether the masses stay nominal.
        stiffness_prior: As for `updating_model`.
        mass_prior: As for `updating_model`.
        **run_options: Options of `run`, such as `progress` and `checkpoint`.

    Returns:
        The draws, the fit of each mode, and any doubts.

    Raises:
        ValueError: If the modes, the priors or the error don't fit the structure's sizes.

    Examples:
        >>> building = structural.shear_building([4e6, 3e6], [1e3, 1e3])
        >>> modes = structural.Modes([5.9, 14.8], [[0.5, 0.9], [0.9, -0.5]])
        >>> method, error = sj.SeMIS(0.1, min_ess=500), structural.ModelError.inferred()
        >>> update = structural.update_structure(0, building, modes, method, model_error=error)
        >>> update.frequencies.round().tolist()
        [6.0, 15.0]
    """
    model, limit = build(structure, modes, model_error, fixed_masses, stiffness_prior, mass_prior)
    if isinstance(key, int | np.integer):
        key = jax.random.key(key)
    run_key, draw_key, prior_key = jax.random.split(key, 3)
    if method is None:
        method = sj.SeMIS() if limit is None else sj.SeMIS(max_calls=MOST_CALLS)
    result = sj.run(run_key, model, method, **run_options)
    draws = jax.tree.map(np.asarray, result.posterior(draw_key, _DRAWS))
    # The first row is the nominal model.
    some = jax.tree.map(
        lambda rows: np.vstack([np.ones_like(rows[:1]), rows[:: _DRAWS // _PREDICTIONS]]), draws
    )
    pairs, frequencies, mac, misfits = map(np.asarray, _predict(some, *model.args[:2]))

    problems = diagnosis.fit_problems(modes, pairs[1:], misfits[1:])
    warnings, sizes = [*modes.warnings, *result.warnings], None
    if limit is not None:
        by_mode = inferred.sizes_by_mode(draws, model.args[1])
        sizes = ModelError(*np.median(np.array(by_mode, float), axis=1))
        problems += diagnosis.gross_errors(frequencies[1:] / modes.frequencies - 1, mac[1:])
        if limit < FREQUENCY_RANGE[1]:
            warnings += diagnosis.held_frequencies(draws["frequency_error"], limit)
    warnings += [warning for _, warning in problems]
    failures = ["the sampler's result isn't reliable"] * (not result.reliable)
    failure = next(iter([*failures, *(doubt for doubt, _ in problems)]), "")

    if limit is not None and stiffness_prior is None:
        own_doubts = list(map(diagnosis.doubt_under_broad_prior, draws["stiffness"].T))
    else:
        prior = np.asarray(_prior_draws(prior_key, model)["stiffness"])
        own_doubts = list(map(diagnosis.doubt_about, draws["stiffness"].T, prior.T))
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
        sizes,
        limit,
    )


@jax.jit
def _predict(
    draws: dict[str, Array], groups: tuple[Blocks, ...], target: Target | inferred.Separated
) -> tuple:
    def one(parameters: dict[str, Array]) -> tuple[Array, Array, Array, Array]:
        pairs, frequencies, shapes = paired_modes(parameters, groups, target)
        mac = jnp.sum(shapes * target.shapes, axis=1) ** 2
        if isinstance(target, Target):
            return pairs, frequencies, mac, misfit(frequencies, shapes, target)
        distance, _ = inferred.misfit_and_spread(parameters, frequencies, shapes, target)
        return pairs, frequencies, mac, distance

    # In batches, since every draw of a large model holds its own matrices.
    return jax.lax.map(one, draws, batch_size=(_PREDICTIONS + 1) // 3)


@jax.jit
def _prior_draws(key: Array, model: sj.Model) -> dict[str, Array]:
    return jax.vmap(model.parameters)(jax.random.normal(key, (_DRAWS, model.dimension)))
