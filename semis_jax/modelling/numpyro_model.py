"""A NumPyro model as it is written: each latent site is drawn from the next few normals."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from semis_jax.modelling.arguments import Arguments, Tracing, first_that_traces
from semis_jax.modelling.base import Fixed, accurate_deviations, with_correction, working
from semis_jax.modelling.checks import can_differentiate, check_traceable
from semis_jax.modelling.extras import require
from semis_jax.modelling.model import Model
from semis_jax.modelling.numpyro_priors import Drawing

numpyro = require("numpyro", "numpyro")


class _Sites(numpyro.primitives.Messenger):  # type: ignore[name-defined]
    """The outermost handler, which sees each site after its plates, scales and masks."""

    def __init__(self, position: Array | None) -> None:
        super().__init__()
        self.drawing = Drawing(position)
        self.latent: dict[str, Array] = {}
        self.deterministic: dict[str, Array] = {}
        self.log_likelihood = working(0.0)
        self._seen: set[str] = set()

    def process_message(self, message: dict[str, Any]) -> None:
        name = message.get("name")
        if message["type"] == "plate" and message["args"][1] not in (None, message["args"][0]):
            raise ValueError(
                f"The plate {name!r} is subsampled, but the evidence needs all of the data. "
                "Remove subsample_size."
            )
        if message["type"] != "sample" or message["is_observed"]:
            return
        if message["value"] is not None:
            raise ValueError(
                f"The latent site {name!r} is inside scan or cond, or has a substituted value. "
                "Sample its noise outside, as one array, or fix it with handlers.condition."
            )
        distribution = message["fn"]
        shape = distribution.shape(message["kwargs"].get("sample_shape", ()))
        message["value"] = self.drawing.draw(f"The latent site {name!r}", distribution, shape)

    def postprocess_message(self, message: dict[str, Any]) -> None:
        if message["type"] not in ("sample", "deterministic"):
            return
        name, value = message["name"], message["value"]
        if name in self._seen:
            raise ValueError(f"Two sites are both named {name!r}. Rename one of them.")
        self._seen.add(name)
        if message["type"] == "deterministic":
            self.deterministic[name] = jax.tree.map(jnp.asarray, value)
            return
        power = 1.0 if message["scale"] is None else message["scale"]
        if not message["is_observed"]:
            self.latent[name] = value
            if message["scale"] is None:
                return
            power = power - 1.0  # the draw has the density once already
        self.log_likelihood += jnp.sum(power * message["fn"].log_prob(value))


class NumpyroModel(Model):
    """What `Model.from_numpyro` returns. Its `args` end with the keywords' values, in order."""

    _children = ("_arguments",)
    _static = ("_log_likelihood", "_keywords", "_normal_sites", "nan_is_zero", "differentiable")

    def __init__(self, fn: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]):
        if not callable(fn):
            raise TypeError(f"from_numpyro needs a model function, not {fn!r}.")
        self._log_likelihood, self._keywords = Fixed(fn), tuple(kwargs)
        self.nan_is_zero = self.differentiable = False

        def check(arguments: Arguments) -> None:
            self._arguments = arguments
            ranges: list[float] = []
            jax.eval_shape(
                lambda given: ranges.extend(self._run(None, given).drawing.ranges), arguments
            )
            if not ranges:
                raise ValueError("The NumPyro model has no latent site, so nothing to integrate.")
            self._normal_sites = np.isinf(ranges).tobytes()
            check_traceable(self, ["log_likelihood_at"])  # which runs every site

        self._normal_sites = b""
        # NumPyro's own samplers leave data concrete, so models often use NumPy on them.
        first_that_traces((*args, *kwargs.values()), check, tuple(Tracing))
        self.differentiable = can_differentiate(self)

    def _run(self, position: Array | None, arguments: Arguments) -> _Sites:
        values = arguments.traced()
        split = len(values) - len(self._keywords)
        keywords = dict(zip(self._keywords, values[split:], strict=True))
        sites = _Sites(position)
        with sites, numpyro.handlers.seed(rng_seed=0):
            self._log_likelihood.value(*values[:split], **keywords)
        if position is not None and len(sites.drawing.ranges) != self.dimension:
            raise ValueError(
                f"With these args the model has {len(sites.drawing.ranges)} dimensions, not "
                f"{self.dimension}. Build it again with Model.from_numpyro."
            )
        return sites

    @property
    def dimension(self) -> int:
        return len(self._normal_sites)

    @property
    def periods(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        return {}

    def parameters(self, position: Array) -> dict[str, Array]:
        return self._run(working(position), self._arguments).latent

    def log_likelihood_at(self, position: Array) -> Array:
        sites = self._run(working(position), self._arguments)
        return with_correction(working(sites.log_likelihood), sites.drawing.log_correction)

    def reported(self, position: Array) -> dict[str, Array]:
        sites = self._run(working(position), self._arguments)
        return sites.latent | sites.deterministic

    def _accurate_ranges(self) -> np.ndarray:
        return np.where(np.frombuffer(self._normal_sites, bool), np.inf, accurate_deviations())
