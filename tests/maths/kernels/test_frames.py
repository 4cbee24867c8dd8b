"""A frame for each chain, whether its matrices are copied or taken in turn."""

from functools import partial

import jax
import numpy as np
import pytest

from semis_jax.maths.frame import Frame
from semis_jax.maths.kernels.frames import MOST_COPIED_DIMENSIONS, Frames, map_in_frames


@pytest.mark.parametrize("sharded", [False, True])
@pytest.mark.parametrize("dimension", [3, MOST_COPIED_DIMENSIONS + 1])
def test_each_chain_multiplies_by_its_own_matrices(dimension, sharded):
    generator = np.random.default_rng(0)
    centres, points = generator.normal(size=(4, dimension)), generator.normal(size=(7, dimension))
    whitens, colours = generator.normal(size=(2, 4, dimension, dimension))
    whitens[3] = colours[3] = np.nan  # a place that no chain has
    labels = np.array([2, 0, 1, 1, 2, 0, 2])
    frames = Frames(Frame(centres, whitens, colours, np.zeros(4)), labels)
    mesh = jax.sharding.Mesh(jax.devices()[:1], ("chains",)) if sharded else None

    def products(own, point):
        return (point - own.centre) @ own.whiten, own.colour @ point

    rows, columns = jax.jit(partial(map_in_frames, products, mesh))(frames, points)
    assert rows == pytest.approx(np.einsum("ni,nij->nj", points - centres[labels], whitens[labels]))
    assert columns == pytest.approx(np.einsum("nij,nj->ni", colours[labels], points))
