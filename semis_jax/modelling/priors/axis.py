"""A coordinate on the whole real line for a distribution's support.

In it, power-law tails and powers of the distance to a bound are straight lines of the log
density, so one cubic table serves heavy tails and hard edges alike. The median is at 0.
"""

from typing import Any, NamedTuple

import numpy as np


class Axis(NamedTuple):
    """The numbers are scalars while a table is built, and arrays of NumPy or JAX after."""

    low: Any
    high: Any
    median: Any
    spread: Any

    def value(self, bounded: tuple[bool, bool], y: Any, xp: Any = np) -> Any:
        """The parameter at the coordinate `y`. `bounded` says which bounds the axis bends to."""
        below, above = self.median - self.low, self.high - self.median
        if bounded == (True, True):
            left = y < xp.log(above) - xp.log(below)  # measure from the nearer bound
            near, far = xp.where(left, below, -above), xp.where(left, above, -below)
            shrunk = near * xp.exp(xp.where(left, y, -y))
            return xp.where(left, self.low, self.high) + shrunk * ((near + far) / (far + shrunk))
        if bounded[0]:
            return self.low + below * xp.exp(y)
        if bounded[1]:
            return self.high - above * xp.exp(-y)
        return self.median + self.spread * xp.sinh(y)

    def coordinate(self, bounded: tuple[bool, bool], x: np.ndarray) -> np.ndarray:
        if not any(bounded):
            return np.arcsinh((x - self.median) / self.spread)
        y = np.zeros_like(x)
        if bounded[0]:
            y += np.log(x - self.low) - np.log(self.median - self.low)
        if bounded[1]:
            y -= np.log(self.high - x) - np.log(self.high - self.median)
        return y

    def log_stretch(self, bounded: tuple[bool, bool], x: np.ndarray) -> np.ndarray:
        """ln dx/dy at the parameter `x`."""
        if not any(bounded):
            return np.log(np.hypot(self.spread, x - self.median))
        total = np.full_like(x, -np.log(self.high - self.low) if all(bounded) else 0.0)
        if bounded[0]:
            total += np.log(x - self.low)
        if bounded[1]:
            total += np.log(self.high - x)
        return total
