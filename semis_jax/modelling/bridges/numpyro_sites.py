"""One pass through a NumPyro model, which sees every site, however it is hidden or nested."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from semis_jax.modelling.base import working
from semis_jax.modelling.bridges.numpyro_density import log_density
from semis_jax.modelling.bridges.numpyro_priors import Drawing
from semis_jax.modelling.extras import require

numpyro = require("numpyro", "numpyro")
dist = numpyro.distributions

Message = dict[str, Any]


class _Evaluated(dist.Distribution):  # type: ignore[name-defined]
    """Takes an observation's log density out of `scan` or `cond`.

    A distribution that leaves them is stacked, and its bounds may no longer line up with its value.
    """

    arg_constraints: ClassVar = {"density": dist.constraints.real}
    support = dist.constraints.Constraint()

    def __init__(self, density: Array, event_shape: tuple[int, ...]) -> None:
        self.density = density
        super().__init__(jnp.shape(density), event_shape, validate_args=False)

    def log_prob(self, value: Array) -> Array:
        return self.density


class Sites(numpyro.primitives.Messenger):  # type: ignore[name-defined]
    """The outermost handler, which sees each site after its plates, scales and masks.

    Args:
        position: the normals for the latent sites, or None to count them.
        sampled: the sites of `obs_mask` whose missing values take normals. The others' are drawn
            with a key, which is sound if only the reported values depend on them.
        seed_for: an integer for each user of a key, by its description.
    """

    def __init__(
        self, position: Array | None, sampled: tuple[str, ...], seed_for: Callable[[str], Array]
    ) -> None:
        super().__init__()
        self.drawing = Drawing(position)
        self.latent: dict[str, Array] = {}
        self.deterministic: dict[str, Array] = {}
        self.log_likelihood = working(0.0)
        # Each user of a key, with the name of its site if that could take normals instead.
        self.key_users: dict[str, str | None] = {}
        self._sampled, self._seed_for, self._keys_given = sampled, seed_for, 0
        self._seen: set[str] = set()
        self._observed: set[str] = set()
        self._enclosing: list[Message] = []

    def run(self, model: Callable[[], Any]) -> None:
        with self, numpyro.handlers.seed(rng_seed=0), _finishing_with(self._finish):
            model()

    def process_message(self, message: Message) -> None:
        if message["type"] != "sample" or message["is_observed"] or message.get("_keyed"):
            return
        name, distribution = message["name"], message["fn"]
        if message["value"] is not None:
            raise ValueError(
                f"The latent site {name!r} has a substituted value. Fix it with "
                "handlers.condition, which counts its density, or handlers.do, which doesn't."
            )
        shape = distribution.shape(message["kwargs"].get("sample_shape", ()))
        if not self._is_missing_data(message):
            message["value"] = self.drawing.draw(f"The latent site {name!r}", distribution, shape)
        elif name in self._sampled or not _can_sample(distribution):
            subject = f"The site {name!r}, whose imputed values the model goes on to use,"
            message["value"] = self.drawing.impute(subject, distribution, shape)

    def postprocess_message(self, message: Message) -> None:
        if message["type"] not in ("sample", "deterministic"):
            return
        name, value = message["name"], message["value"]
        if name in self._seen:
            raise ValueError(f"Two sites are both named {name!r}. Rename one of them.")
        self._seen.add(name)
        if message["type"] == "deterministic" or message.get("_keyed"):
            self.deterministic[name] = jax.tree.map(jnp.asarray, value)
            return
        power = 1.0 if message["scale"] is None else message["scale"]
        if not message["is_observed"]:
            self.latent[name] = value
            if message["scale"] is None or self._is_missing_data(message):
                return
            power = power - 1.0  # the draw has the density once already
        self.log_likelihood += jnp.sum(power * log_density(message["fn"], value))

    def _is_missing_data(self, message: Message) -> bool:
        """`obs_mask` splits a site in two, and marks them only by their names."""
        stem, found, rest = message["name"].rpartition("_unobserved")
        is_paired = found and not rest and f"{stem}_observed" in self._observed
        return bool(is_paired) and _is_masked(message["fn"])

    def _finish(self, message: Message, default: Callable[[Message], None]) -> None:
        """What no handler has settled, before NumPyro's `default` would draw it at random."""
        kind, name = message["type"], message.get("name")
        in_control_flow = any(outer["type"] == "control_flow" for outer in self._enclosing)
        if kind == "plate" and message["args"][1] not in (None, message["args"][0]):
            raise ValueError(
                f"The plate {name!r} is subsampled, but the evidence needs all of the data. "
                "Remove subsample_size."
            )
        if kind == "prng_key":
            self._give_key(message, self._asker(), None)
        elif kind == "sample" and message["is_observed"]:
            self._observed.add(message["name"])
            if in_control_flow:
                density = working(log_density(message["fn"], message["value"]))
                message["fn"] = _Evaluated(density, message["fn"].event_shape)
        elif kind == "sample" and message["value"] is None:
            if not self._is_missing_data(message):
                raise ValueError(_out_of_reach(message["name"], in_control_flow))
            is_hidden = message.get("stop", False)
            place = ", inside scan, cond or handlers.block" if is_hidden else ""
            user = f"the values that obs_mask imputes for {name!r}{place}"
            self._give_key(message, user, None if is_hidden else name)
            message["_keyed"] = True
        self._enclosing.append(message)
        try:
            default(message)
        finally:
            self._enclosing.pop()

    def _asker(self) -> str:
        if self._enclosing and self._enclosing[-1]["type"] == "param":
            return f"the random initial value of the param {self._enclosing[-1]['name']!r}"
        return "a key from numpyro.prng_key()"

    def _give_key(self, message: Message, user: str, site: str | None) -> None:
        """Mix the user's seed into the message's key, which differs at each step of a scan."""
        self.key_users[user] = site
        self._keys_given += 1
        key = message["kwargs"]["rng_key"]
        key = jax.random.fold_in(jax.random.key(0) if key is None else key, self._keys_given)
        message["kwargs"]["rng_key"] = jax.random.fold_in(key, self._seed_for(user))


@contextlib.contextmanager
def _finishing_with(finish: Callable[[Message, Callable[[Message], None]], None]) -> Iterator[None]:
    """Stand in for the one step that every message takes, for as long as the model is traced.

    No handler can do this: `block` keeps messages from those outside it, and `scan` and `cond`
    run their bodies in a `block`.
    """
    default = numpyro.primitives.default_process_message
    numpyro.primitives.default_process_message = lambda message: finish(message, default)
    try:
        yield
    finally:
        numpyro.primitives.default_process_message = default


def _out_of_reach(name: str, in_control_flow: bool) -> str:
    if in_control_flow:
        return (
            f"The latent site {name!r} is inside scan or cond. Sample its noise outside, as one "
            "array, or fix it with handlers.condition."
        )
    return (
        f"The latent site {name!r} is hidden by handlers.block, so it would be frozen at one "
        "random value. Expose it, or fix it with handlers.condition inside the block."
    )


def _is_masked(distribution: Any) -> bool:
    while isinstance(distribution, dist.ExpandedDistribution | dist.Independent):
        distribution = distribution.base_dist
    return isinstance(distribution, dist.MaskedDistribution)


def _can_sample(distribution: Any) -> bool:
    """A user's own family often has only a density."""
    try:
        jax.eval_shape(lambda: distribution.sample(jax.random.key(0)))
    except NotImplementedError:
        return False
    return True
