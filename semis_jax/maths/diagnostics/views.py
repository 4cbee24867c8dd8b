"""Functions of a point along which a sample's modes may fall apart. NumPy only.

Each is continuous, so a gap in its values is a gap between the points. All are fitted to the first
`count` points, and give a row of values at every point.
"""

import numpy as np

# With fewer points than this for each direction searched, a search finds gaps in any sample.
_POINTS_A_DIRECTION = 25
_MOST_DIRECTIONS = 100  # for the time's sake; the leading principal axes are kept
_STARTS = 6  # of each kind
_PURSUIT_STEPS = 12  # the iteration converges at least quadratically
_FAR = 6.0  # deviations, beyond which a point of a heavy tail pulls no harder


def standardised(points: np.ndarray, count: int) -> np.ndarray:
    """A row a coordinate. Single precision is enough once they are centred, and twice as quick."""
    centred = points - points[:count].mean(axis=0)
    centred /= np.maximum(centred[:count].std(axis=0), 1e-30)
    return np.ascontiguousarray(np.clip(centred, -1e9, 1e9, out=centred).T, np.float32)


def whitened(axes: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    """The leading principal components of standardised coordinates, each of variance 1."""
    rank = int(np.clip(count // _POINTS_A_DIRECTION, 1, _MOST_DIRECTIONS))
    if len(axes) > 2 * _MOST_DIRECTIONS:
        basis = generator.standard_normal((len(axes), rank), np.float32)
        for _ in range(3):  # subspace iteration
            basis = np.linalg.qr(axes[:, :count] @ (axes[:, :count].T @ basis))[0]
        axes = basis.T @ axes
    fitted = axes[:, :count].astype(float)
    variances, vectors = np.linalg.eigh(fitted @ fitted.T / count)
    # What is thinner than this is the rounding of single precision.
    scales = np.sqrt(np.maximum(variances, 1e-10))
    return (vectors / scales).T[::-1][:rank].astype(np.float32) @ axes


def projections(white: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    """On the least normal directions, by Hyvärinen's fixed-point iteration.

    Modes of like weight make a direction flat-topped, and a light mode makes it skewed.
    """
    fitted = white[:, :count]
    squares = np.sum(fitted**2, axis=0)
    # The extreme axes of the fourth moments (Cardoso's FOBI) are near such directions already.
    moments = np.linalg.eigh((fitted * np.minimum(squares, 4 * len(white))) @ fitted.T)[1].T
    drawn = fitted[:, generator.choice(count, _STARTS)].T
    farthest = fitted[:, np.argsort(-squares)[: _STARTS**2 : _STARTS]].T
    leading = np.eye(len(white), dtype=np.float32)[:_STARTS]
    flat = np.concatenate([moments[:_STARTS], leading, drawn])
    skewed = np.concatenate([moments[-_STARTS:], farthest, drawn])
    for _ in range(_PURSUIT_STEPS):
        flat, skewed = _unit(flat), _unit(skewed)
        pull = np.tanh(flat @ fitted)
        flat = pull @ fitted.T - (count - np.sum(pull**2, axis=1, keepdims=True)) * flat
        skewed = np.clip(skewed @ fitted, -_FAR, _FAR) ** 2 @ fitted.T
    return np.concatenate([leading, _unit(flat), _unit(skewed)]) @ white


def distances(axes: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """From the mean, and from the points at `centres`: for a mode that others surround."""
    places = np.concatenate([np.zeros_like(axes[:, :1]), axes[:, centres]], axis=1).astype(float)
    axes = axes.astype(float)
    squares = np.sum(axes**2, axis=0) - 2 * places.T @ axes + np.sum(places**2, axis=0)[:, None]
    return np.sqrt(np.maximum(squares, 0)).astype(np.float32)


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-30)
