"""A function as it is at this moment: its jaxpr, and copies of the arrays that it closes over.

JAX knows a function by its identity, so it can't see that a global, a closure's variable or an
attribute has changed. A `Trace` is a pytree that JAX knows by what it computes.
"""

import contextlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from semis_jax.modelling import jaxprs
from semis_jax.modelling.base import Node
from semis_jax.modelling.conversions import forget_conversions
from semis_jax.modelling.fingerprint import fingerprint

# Under a new value of this, every one of JAX's caches of traces misses.
_fresh_caches = jax.make_user_context()
# After the first: one that finds the old conversions in bodies, and one that is free of them.
_MOST_ATTEMPTS = 2


class Computation:
    """The static part of a trace."""

    def __init__(self, jaxpr: Any, structure: Any, rules: Hashable) -> None:
        self.jaxpr, self.structure = jaxpr, structure
        self._key = (fingerprint(jaxpr), structure, rules)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Computation) and self._key == other._key)

    def __repr__(self) -> str:
        return f"Computation({len(self.jaxpr.eqns)} equations)"


class Trace(Node):
    """`function`, traced for inputs like these. Call it with any pytrees of the same leaves."""

    _children = ("constants",)
    _static = ("computation",)

    def __init__(self, function: Callable[..., Any], *inputs: Any) -> None:
        leaves, structure = jax.tree.flatten(inputs)
        types = [jaxprs.type_of(leaf) for leaf in leaves]

        def flat(*leaves: Any) -> Any:
            return function(*jax.tree.unflatten(structure, leaves))

        with jax.default_matmul_precision("highest"):
            closed, shapes, is_doubtful = _attempt(flat, types)
            # Tracing all of jax.numpy anew is several times slower, so it is done only at need.
            has_bodies = any(map(_may_be_cached, jaxprs.equations(closed)))
            rules: Hashable = ()
            for _ in range(_MOST_ATTEMPTS if has_bodies or is_doubtful else 0):
                with _fresh_caches(object() if has_bodies else None):
                    closed, shapes, is_doubtful = _attempt(flat, types)
                    closed = _with_own_constants(closed, types)
                    rules = _lazy_rules(closed, types)
                if not (has_bodies and is_doubtful):
                    break
        self.constants = tuple(map(_copy, closed.consts))
        self.computation = Computation(closed.jaxpr, jax.tree.structure(shapes), rules)

    def __call__(self, *inputs: Any, rule: jaxprs.Rule = jaxprs.apply) -> Any:
        constants, leaves = self.constants, jax.tree.leaves(inputs)
        if not jax.sharding.get_abstract_mesh().empty:
            # An operation casts what `shard_map` closes over to its mesh, but a call doesn't.
            constants, leaves = jax.tree.map(_touched, (constants, leaves))
        outputs = jaxprs.replay(self.computation.jaxpr, constants, leaves, rule)
        return jax.tree.unflatten(self.computation.structure, map(jnp.asarray, outputs))


def _touched(leaf: Any) -> Any:
    return jnp.copy(leaf) if isinstance(leaf, jax.core.Tracer) else leaf


def _attempt(function: Callable[..., Any], types: Sequence[Any]) -> tuple[Any, Any, bool]:
    """A jaxpr, its outputs' shapes, and whether it may hold an array's earlier values."""
    closed, shapes = jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*types)
    return closed, shapes, forget_conversions(closed)


def _copy(constant: Any) -> Any:
    return constant.copy() if isinstance(constant, np.ndarray) else constant


def _may_be_cached(equation: JaxprEqn) -> bool:
    """Whether JAX may have taken the equation's body from an earlier trace of a user's function."""
    name = equation.primitive.name
    if name.startswith("scatter"):
        return False
    sources = [jaxprs.source_of(body) for body in jaxprs.bodies(equation)]
    is_library = all(jaxprs.JAX_FOLDER in source for source in sources)
    return bool(sources) and not (is_library and name in ("jit", "custom_jvp_call"))


def _inner_constants(equations: Any) -> list[Any]:
    """The list of constants of each body that has some."""
    found = (jaxprs.opened(body)[1] for each in equations for body in jaxprs.bodies(each))
    return [constants for constants in found if len(constants)]


def _with_own_constants(closed: Any, types: Sequence[Any]) -> Any:
    """Bring out the arrays that a jitted function closes over, so that new ones compile nothing."""

    def rule(equation: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        if equation.primitive.name == "jit":
            within = [equation, *jaxprs.equations(jaxprs.bodies(equation)[0])]
            if _inner_constants(within):
                return jaxprs.inline(equation, inputs, rule)
        return jaxprs.apply(equation, inputs)

    if not _inner_constants(jaxprs.equations(closed)):
        return closed
    lifted = jax.make_jaxpr(lambda *xs: jaxprs.replay(*jaxprs.opened(closed), xs, rule))(*types)
    # Those inside loops stay there, as copies: the user may edit the originals.
    for constants in _inner_constants(jaxprs.equations(lifted)):
        if isinstance(constants, list):
            constants[:] = map(_copy, constants)
    return lifted


def _lazy_rules(closed: Any, types: Sequence[Any]) -> Hashable:
    """Fingerprints of what custom rules compute. Their constants can't be brought out."""
    names = {each.primitive.name for each in jaxprs.equations(closed) if _has_own_rule(each)}
    if not names:
        return ()
    types = [*map(jaxprs.type_of, closed.consts), *types]
    count = len(closed.consts)
    floats = [n for n, kind in enumerate(types) if jnp.issubdtype(kind.dtype, jnp.inexact)]

    def total(*leaves: Any) -> Any:
        outputs = jaxprs.replay(closed.jaxpr, leaves[:count], leaves[count:])
        return sum(jnp.sum(output).real.astype(float) for output in outputs)

    def mapped(*leaves: Any) -> Any:
        return jax.vmap(lambda last: total(*leaves[:-1], last))(leaves[-1][None])

    def of_first(*views: Callable[..., Any]) -> Hashable:
        for view in views:
            with contextlib.suppress(Exception):  # a missing rule may raise anything
                return fingerprint(*jaxprs.opened(_attempt(view, types)[0]))
        return None

    gradients = (jax.value_and_grad(total, wanted) for wanted in (floats, floats[-1:]))
    return of_first(*gradients), of_first(mapped) if "custom_vmap_call" in names else None


def _has_own_rule(equation: JaxprEqn) -> bool:
    is_custom = equation.primitive.name in {*jaxprs.CUSTOM_DERIVATIVES, "custom_vmap_call"}
    return is_custom and _may_be_cached(equation)
