"""Modal data: what identification gives and what updating takes."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class Band(NamedTuple):
    """A band of frequencies, in which modes are identified together.

    Attributes:
        low: In Hz.
        high: In Hz.
        num_modes: How many it holds. With None, the spectrum's peaks are counted.

    Examples:
        >>> structural.Band(8.2, 9.6, 2)
        Band(low=8.2, high=9.6, num_modes=2)
    """

    low: float
    high: float
    num_modes: int | None = None


@dataclass(frozen=True, eq=False, init=False)
class Modes:
    """A structure's modes, as identified here or elsewhere. Each argument is an attribute too.

    Args:
        frequencies: In Hz.
        shapes: Real, a row a mode and a column a channel. They are stored with unit norm.
        covariance: That of (f₁, shape₁, f₂, shape₂, ...), for the shapes as they are given. It is
            zero if left out.
        damping: The ratios, or NaN where unknown.
        damping_deviations: Their standard deviations.
        bands: In which they were identified.
        warnings: Of the identification.

    Raises:
        ValueError: The sizes don't agree, a frequency isn't positive, or a shape is all zeros.

    Examples:
        >>> modes = structural.Modes([5.9, 14.8], [[3.0, 4.0], [4.0, -3.0]])
        >>> modes.shapes[0].tolist()
        [0.6, 0.8]
    """

    frequencies: np.ndarray
    shapes: np.ndarray
    covariance: np.ndarray
    damping: np.ndarray
    damping_deviations: np.ndarray
    bands: tuple[Band, ...]
    warnings: tuple[str, ...]

    def __init__(
        self,
        frequencies: ArrayLike,
        shapes: ArrayLike,
        covariance: ArrayLike | None = None,
        *,
        damping: ArrayLike = np.nan,
        damping_deviations: ArrayLike = np.nan,
        bands: Iterable[Band] = (),
        warnings: Iterable[str] = (),
    ) -> None:
        frequencies, shapes = np.array(frequencies, float), np.array(shapes, float)
        if frequencies.ndim != 1 or shapes.ndim != 2 or len(shapes) != len(frequencies):
            raise ValueError(
                "Give a vector of frequencies and one row of shapes for each, not arrays of "
                f"shape {frequencies.shape} and {shapes.shape}."
            )
        if not np.all(np.isfinite(frequencies) & (frequencies > 0)):
            raise ValueError(f"Frequencies must be positive and finite, not {frequencies}.")
        norms = np.linalg.norm(shapes, axis=1)
        for index in np.flatnonzero(~(np.isfinite(norms) & (norms > 0))):
            raise ValueError(f"The shape of mode {index + 1} is all zeros or isn't finite.")
        size = shapes.size + len(shapes)
        covariance = np.zeros((size, size)) if covariance is None else np.array(covariance, float)
        if covariance.shape != (size, size) or not np.isfinite(covariance).all():
            raise ValueError(
                f"The covariance must be a finite {size} × {size} matrix, with each mode's "
                f"frequency followed by its shape. Its shape is {covariance.shape}."
            )
        scales = np.column_stack([np.ones_like(norms), np.ones_like(shapes) / norms[:, None]])
        vars(self).update(
            frequencies=frequencies,
            shapes=shapes / norms[:, None],
            covariance=covariance * np.outer(scales, scales),
            damping=np.full(len(shapes), damping, float),
            damping_deviations=np.full(len(shapes), damping_deviations, float),
            bands=tuple(bands),
            warnings=tuple(warnings),
        )

    def __len__(self) -> int:
        return len(self.frequencies)

    @property
    def frequency_deviations(self) -> np.ndarray:
        """The posterior standard deviation of each frequency, in Hz."""
        return np.sqrt(self._variances[:, 0])

    @property
    def shape_deviations(self) -> np.ndarray:
        """The root of the trace of each shape's covariance: its expected error as an angle."""
        return np.sqrt(self._variances[:, 1:].sum(axis=1))

    @property
    def _variances(self) -> np.ndarray:
        return np.diag(self.covariance).clip(0).reshape(len(self), self.shapes.shape[1] + 1)

    def select(self, indices: Iterable[int]) -> "Modes":
        """Some of the modes, with their marginal covariance.

        Args:
            indices: Their positions, counted from 0.

        Returns:
            Those modes, in that order.

        Examples:
            >>> modes = structural.Modes([5.9, 14.8], [[3.0, 4.0], [4.0, -3.0]])
            >>> modes.select([1]).frequencies.tolist()
            [14.8]
        """
        chosen = np.array(list(indices), int)
        entries = np.arange(len(self.covariance)).reshape(self._variances.shape)[chosen].ravel()
        return Modes(
            self.frequencies[chosen],
            self.shapes[chosen],
            self.covariance[np.ix_(entries, entries)],
            damping=self.damping[chosen],
            damping_deviations=self.damping_deviations[chosen],
            bands=self.bands,
            warnings=self.warnings,
        )

    def summary(self) -> str:
        """A table of the modes with their standard deviations, and any warnings."""
        lines = ["mode      frequency (Hz)        damping (%)  shape error"]
        lines += [
            f"{index + 1:4d} {self.frequencies[index]:10.4f} ± "
            f"{self.frequency_deviations[index]:.4f} {100 * self.damping[index]:10.3f} ± "
            f"{100 * self.damping_deviations[index]:.3f} {self.shape_deviations[index]:12.4f}"
            for index in range(len(self))
        ]
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings)])


def signs_of_largest(shapes: np.ndarray) -> np.ndarray:
    """For each row, the sign that makes its largest entry positive."""
    largest = shapes[np.arange(len(shapes)), np.abs(shapes).argmax(axis=1)]
    return np.where(largest < 0, -1.0, 1.0)
