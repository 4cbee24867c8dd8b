"""The loss in each stiffness between two updates of one structure."""

from dataclasses import dataclass

import numpy as np

from semis_jax.applications.structural.updating.update import Update

_CONFIDENCE = 0.95


@dataclass(frozen=True, eq=False)
class Damage:
    """The posterior of 1 − k / k_reference, with an entry for each stiffness parameter.

    A verdict is "damaged" or "sound" where the loss is above or below `threshold` with a
    probability of 95%, and "unclear" between. It is "undetermined" where either update has a
    doubt about the parameter, which `doubts` then gives.
    """

    names: tuple[str, ...]
    loss: np.ndarray  # the posterior mean
    deviation: np.ndarray
    interval: np.ndarray  # the central 95%, a row a parameter
    threshold: float
    probability: np.ndarray  # that the loss is above the threshold
    verdicts: tuple[str, ...]
    doubts: tuple[str, ...]
    warnings: tuple[str, ...]

    def summary(self) -> str:
        """A table of the losses and verdicts, and any warnings."""
        width = max(map(len, [*self.names, "stiffness"]))
        passes = f"P(loss > {self.threshold:.0%})"
        lines = [f"{'stiffness':{width}}     loss          95% interval  {passes}  verdict"]
        for index, name in enumerate(self.names):
            (low, high), doubt = self.interval[index], self.doubts[index]
            lines.append(
                f"{name:{width}} {self.loss[index]:8.1%} {low:9.1%} to {high:8.1%}  "
                f"{self.probability[index]:{len(passes)}.3f}  {self.verdicts[index]}"
                + (f": {doubt}" if doubt else "")
            )
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings)])


def assess_damage(reference: Update, current: Update, threshold: float = 0.2) -> Damage:
    """Compare two updates of the same model, made on independent records."""
    check_threshold(threshold)
    before, now = reference.structure.stiffness, current.structure.stiffness
    if list(before) != list(now) or not all(map(_same, before.values(), now.values())):
        raise ValueError(
            "The two updates have different stiffness parameters or matrices, so their "
            "multipliers can't be compared. Update the same nominal model on both records."
        )
    # Updates that were given one key would otherwise have related draws.
    shuffled = np.random.default_rng(0).permutation(reference.stiffness)
    losses = 1 - current.stiffness.astype(float) / shuffled
    probability = np.mean(losses > threshold, axis=0)
    doubts = tuple(
        now or (before and f"in the reference, {before}")
        for before, now in zip(reference.doubts, current.doubts, strict=True)
    )
    warnings = [f"Reference state: {warning}" for warning in reference.warnings]
    warnings += [f"Current state: {warning}" for warning in current.warnings]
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
