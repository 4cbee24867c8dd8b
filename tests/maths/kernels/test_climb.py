import jax.numpy as jnp
import numpy as np
import pytest

import semis_jax as sj
from semis_jax.maths.frame import unit_frame
from semis_jax.maths.kernels import slopes
from semis_jax.maths.kernels.climb import climb


@pytest.mark.parametrize(("wall", "end", "is_peak"), [(9.0, 4.0, True), (1.0, 1.0, False)])
def test_a_climb_is_finished_at_a_peak_but_not_against_a_wall(wall, end, is_peak):
    model = sj.Model(lambda x: jnp.where(x[0] < wall, 4 * x[0], -jnp.inf), sj.Normal(0, 1, shape=2))
    start, most_turns = jnp.zeros(2), 200
    found, tally = climb(slopes.exact, model, unit_frame(start), most_turns, start)
    assert tally.calls < most_turns
    np.testing.assert_allclose(found.position, [end, 0], atol=0.02)
    assert found.is_finished == is_peak
