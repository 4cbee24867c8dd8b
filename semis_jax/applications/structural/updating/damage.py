"""The loss in each stiffness between two updates of one structure."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse.csgraph

from semis_jax.applications.structural.updating.update import Update
from semis_jax.driver.results.summary import printable

_CONFIDENCE = 0.95
# Limits of the frequency error that differ by this factor can shift a coarse model's multipliers.
_UNLIKE_LIMITS = 3.0


@dataclass(frozen=True, eq=False)
class Damage:
    """The posterior of 1 − k / k_reference, with an entry for each stiffness parameter.

    A verdict is "damaged" or "sound" where the loss is above or below `threshold` with a
    probability of 95%, and "unclear" between. It is "undetermined" where either update has a
    doubt about the parameter.

    Attributes:
        names: Of the stiffness parameters.
        loss: The posterior mean.
        deviation: The posterior standard deviation.
        interval: The central 95%, a row a parameter.
        threshold: The loss that counts as damage.
        probability: That the loss is above the threshold.
        verdicts: "damaged", "sound", "unclear" or "undetermined".
        doubts: Why a parameter is undetermined, or "".
        warnings: Those of both updates.

    Examples:
        >>> building = structural.shear_building([4e6, 3e6], [1e3, 1e3])
        >>> modes = structural.Modes([5.9, 14.8], [[0.5, 0.9], [0.9, -0.5]])
        >>> update = structural.update_structure(0, building, modes, sj.SeMIS.paper())
        >>> structural.assess_damage(update, update).names
        ('storey 1', 'storey 2')
    """

    names: tuple[str, ...]
    loss: np.ndarray
    deviation: np.ndarray
    interval: np.ndarray
    threshold: float
    probability: np.ndarray
    verdicts: tuple[str, ...]
    doubts: tuple[str, ...]
    warnings: tuple[str, ...]

    def summary(self) -> str:
        """A table of the losses and verdicts, and any warnings."""
        names = list(map(printable, self.names))
        width = max(map(len, [*names, "stiffness"]))
        passes = f"P(loss > {self.threshold:.0%})"
        lines = [f"{'stiffness':{width}}     loss          95% interval  {passes}  verdict"]
        for index, name in enumerate(names):
            (low, high), doubt = self.interval[index], self.doubts[index]
            lines.append(
                f"{name:{width}} {self.loss[index]:8.1%} {low:9.1%} to {high:8.1%}  "
                f"{self.probability[index]:{len(passes)}.3f}  {self.verdicts[index]}"
                + (f": {doubt}" if doubt else "")
            )
        return "\n".join([*lines, *(f"Warning: {printable(warning)}" for warning in self.warnings)])


def assess_damage(reference: Update, current: Update, threshold: float = 0.2) -> Damage:
    """Compare two updates of the same model, made on independent records.

    Modes fix only the ratio of stiffness to mass. Where both updates inferred their error, and
    so took broad priors, the structure's total mass is taken to be the same in both states.

    Args:
        reference: The update on the sound structure's modes.
        current: The update on its modes now.
        threshold: The share of a stiffness whose loss counts as damage.

    Returns:
        Each stiffness's loss, with an interval and a verdict.

    Raises:
        ValueError: If the updates are of different nominal models, or the threshold isn't a share.

    Examples:
        >>> building = structural.shear_building([4e6, 3e6], [1e3, 1e3])
        >>> before = structural.Modes([5.9, 14.8], [[0.5, 0.9], [0.9, -0.5]])
        >>> after = structural.Modes([4.6, 13.5], [[0.6, 0.8], [0.8, -0.6]])
        >>> updates = [
        ...     structural.update_structure(key, building, modes, sj.SeMIS.paper())
        ...     for key, modes in enumerate([before, after])
        ... ]
        >>> structural.assess_damage(*updates).verdicts[0]
        'damaged'
    """
    check_threshold(threshold)
    before, now = reference.structure.stiffness, current.structure.stiffness
    if list(before) != list(now) or not all(map(_same, before.values(), now.values())):
        raise ValueError(
            "The two updates have different stiffness parameters or matrices, so their "
            "multipliers can't be compared. Update the same nominal model on both records."
        )
    limits = [limit for update in (reference, current) if (limit := update.frequency_limit)]
    then, draws = (_at_nominal_mass(u) if limits[1:] else u.stiffness for u in (reference, current))
    # Updates that were given one key would otherwise have related draws.
    losses = 1 - draws.astype(float) / np.random.default_rng(0).permutation(then)
    probability = np.mean(losses > threshold, axis=0)
    warnings = [f"Reference state: {warning}" for warning in reference.warnings]
    warnings += [f"Current state: {warning}" for warning in current.warnings]
    unlike = ""
    if limits and max(limits) > _UNLIKE_LIMITS * min(limits):
        unlike = "the two updates weigh the frequencies differently"
        warnings.append(
            "Only one update was held to its frequencies, which alone can look like damage. "
            f"Update both with ModelError.inferred(frequency_limit={min(limits):.2g})."
        )
    doubts = tuple(
        now or (before and f"in the reference, {before}") or unlike
        for before, now in zip(reference.doubts, current.doubts, strict=True)
    )
    return Damage(
        tuple(before),
        losses.mean(axis=0),
        losses.std(axis=0),
        np.quantile(losses, [(1 - _CONFIDENCE) / 2, (1 + _CONFIDENCE) / 2], axis=0).T,
        threshold,
        probability,
        tuple(map(_verdict, probability, doubts)),
        doubts,
        tuple(warnings),
    )


def check_threshold(threshold: float) -> None:
    if not 0 <= threshold < 1:
        raise ValueError(f"threshold is a share of the stiffness, such as 0.2, not {threshold}.")


def _at_nominal_mass(update: Update) -> np.ndarray:
    """The draws of the stiffnesses, less each common scale of them and the masses.

    A part of the structure has such a scale if none of its stiffness or mass is fixed.
    """
    structure, draws = update.structure, update.stiffness.astype(float)
    fixed = structure.fixed_stiffness, structure.fixed_mass
    terms = [*structure.stiffness.values(), *structure.mass.values(), *fixed]
    acts_on = np.array([term.any(axis=0) for term in terms])
    labels = scipy.sparse.csgraph.connected_components(acts_on @ acts_on.T)[1]
    of_stiffness, of_mass, of_fixed = np.split(labels, [len(structure.stiffness), -len(fixed)])
    sizes = np.array([np.trace(term) for term in structure.mass.values()])
    for label in set(of_stiffness) & set(of_mass) - set(of_fixed):
        scales = np.average(update.mass, axis=1, weights=sizes * (of_mass == label))
        draws[:, of_stiffness == label] /= scales[:, None]
    return draws


def _same(first: np.ndarray, second: np.ndarray) -> bool:
    return (
        first.shape == second.shape and np.abs(first - second).max() <= 1e-9 * np.abs(first).max()
    )


def _verdict(probability: float, doubt: str) -> str:
    if doubt:
        return "undetermined"
    if probability >= _CONFIDENCE:
        return "damaged"
    return "sound" if probability <= 1 - _CONFIDENCE else "unclear"
