"""Tests run in float64 unless they ask for `precision`, which runs them in both."""

import jax
import pytest

jax.config.update("jax_enable_x64", True)


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param
