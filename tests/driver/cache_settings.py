"""For tests that change where JAX keeps compiled programs."""

import contextlib

import jax
from jax.experimental.compilation_cache import compilation_cache


def cache_settings():
    return {name: value for name, value in jax.config.values.items() if "cache" in name}


@contextlib.contextmanager
def restored_cache_settings():
    before = cache_settings()
    try:
        yield
    finally:
        for name, value in cache_settings().items():
            if value != before[name]:
                jax.config.update(name, before[name])
        compilation_cache.reset_cache()
