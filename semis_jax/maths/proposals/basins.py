"""The basins of a function, from its values at scattered points, in NumPy and few dimensions.

Each point leads to the highest of its neighbours. A summit is one that leads to itself.
"""

import numpy as np
from scipy.spatial import KDTree

from semis_jax.maths.frame import frame_of
from semis_jax.maths.proposals.clustering import EMPTY, Clusters
from semis_jax.maths.runtime.trees import stack

# In more dimensions than this, a point's neighbours are hardly nearer than any others.
MOST_DIMENSIONS = 10
# A point has two neighbours a dimension and these besides, so that few summits are chance's.
SPARE_NEIGHBOURS = 6
# Neighbours may be this share further off than the nearest, which makes finding them quick.
SLACK = 0.5


def summits_of(positions: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The place of the summit that each point leads to, and how far its neighbours reach."""
    count = min(2 * positions.shape[1] + SPARE_NEIGHBOURS, len(values))
    distances, around = KDTree(positions).query(positions, np.arange(count) + 1, eps=SLACK)
    ranks = np.argsort(np.argsort(values))  # with no ties, there are no circles
    leads = np.take_along_axis(around, ranks[around].argmax(axis=1)[:, None], axis=1)[:, 0]
    for _ in range(len(values).bit_length()):
        leads = leads[leads]
    return leads, distances[:, -1]


def clusters_of(
    positions: np.ndarray, values: np.ndarray, weights: np.ndarray, most: int
) -> Clusters:
    """One for each of the heaviest basins. `weights` count points, and may be tiny."""
    summits, reaches = summits_of(positions, values)
    totals = np.bincount(summits, weights)
    heaviest = np.argsort(-totals)[: np.clip(np.sum(totals > EMPTY), 1, most)]
    frames, dimension = [], positions.shape[1]
    for summit in heaviest:
        own, shares = positions[summits == summit], weights[summits == summit]
        centre = shares @ own / totals[summit]
        # One imagined point, as far out as the summit's neighbours, gives a small basin a shape.
        imagined = reaches[summit] ** 2 / dimension * np.eye(dimension)
        spread = ((own - centre).T * shares) @ (own - centre) + imagined
        frames.append(frame_of(centre, spread / (totals[summit] + 1)))
    return Clusters(stack(frames), np.log(totals[heaviest] / totals.sum()), np.int32(len(frames)))
