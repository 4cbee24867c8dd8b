"""Loops and branches that are Python's for concrete values, and XLA's for traced ones.

So a branch that a run never takes is never compiled for it.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from semis_jax.maths.runtime.arrays import Array, firm
from semis_jax.maths.runtime.trees import Tree, choose, choose_rows, filled, join, pick, put, stack
from semis_jax.modelling.base import is_concrete


def loop(going: Callable[[Tree], Array], body: Callable[[Tree], Tree], carry: Tree) -> Tree:
    if not is_concrete(carry):
        return jax.lax.while_loop(going, lambda carry: firm(body(carry)), firm(carry))
    while going(carry):
        carry = body(carry)
    return carry


def repeat(count: Array, body: Callable[[Array, Tree], Tree], carry: Tree) -> Tree:
    """`body(index, carry)`, `count` times."""
    if not is_concrete(count, carry):
        return jax.lax.fori_loop(0, count, lambda *turn: firm(body(*turn)), firm(carry))
    for index in range(count):
        carry = body(index, carry)
    return carry


def scan(body: Callable[[Tree, Any], tuple[Tree, Any]], carry: Tree, rows: Any) -> tuple[Tree, Any]:
    """`body(carry, row)` gives the next carry and an output. The outputs are stacked."""
    if not is_concrete(carry, rows):
        return jax.lax.scan(lambda *turn: firm(body(*turn)), firm(carry), rows)
    outputs = []
    for index in range(len(jax.tree.leaves(rows)[0])):
        carry, output = body(carry, pick(rows, index))
        outputs.append(output)
    return carry, stack(outputs)


def when(condition: Array, function: Callable[[Tree], Tree], value: Tree) -> Tree:
    """`function(value)` if the condition holds, and otherwise the value."""
    if is_concrete(condition):
        return function(value) if condition else value

    def apply(old: Tree) -> Tree:
        return choose(condition, function(old), old)

    return jax.lax.cond(_in_any_run(condition), apply, lambda old: old, firm(value))


@jax.custom_batching.custom_vmap
def _in_any_run(condition: Array) -> Array:
    """Under vmap a `cond` runs both its branches, unless all runs share its condition.

    A loop of at most one turn won't do instead: XLA moves the work out of it.
    """
    return condition


@_in_any_run.def_vmap
def _(size: int, is_mapped: Any, conditions: Array) -> tuple[Array, bool]:
    return _in_any_run(jnp.any(conditions)), False


def either(condition: Array, first: Callable[[], Tree], second: Callable[[], Tree]) -> Tree:
    """`first()` if the condition holds, and otherwise `second()`."""
    if is_concrete(condition):
        return first() if condition else second()
    branches = [jax.jit(lambda branch=branch: firm(branch())) for branch in (first, second)]
    value = when(condition, lambda _: branches[0](), _zeros(branches[0].eval_shape()))
    return when(~condition, lambda _: branches[1](), value)


def _zeros(shapes: Any, *leading: int) -> Any:
    return jax.tree.map(lambda leaf: jnp.zeros((*leading, *leaf.shape), leaf.dtype), shapes)


def switch(index: Array, branches: Sequence[Callable[[], Tree]]) -> Tree:
    if is_concrete(index):
        return branches[index]()
    return jax.lax.switch(index, [lambda branch=branch: firm(branch()) for branch in branches])


# A stack is a pytree of which only the first `size` rows are in use. Traced, it has a fixed
# number of rows. In NumPy it may have as few as are in use, which spares the work on the rest.


def map_stack(function: Callable[[Any], Any], size: Array, rows: Any, at_once: int) -> Any:
    """The stack that `function` makes of this one. It is given `at_once` rows or fewer."""
    if is_concrete(size):
        ends = [(start, min(start + at_once, size)) for start in range(0, size, at_once)]
        parts = [function(pick(rows, slice(*pair))) for pair in ends]
        return parts[0] if len(parts) == 1 else join(parts)
    return build_stack(
        lambda index: pick(function(pick(rows, index[None])), 0),
        size,
        len(jax.tree.leaves(rows)[0]),
    )


def build_stack(function: Callable[[Array], Any], size: Array, capacity: int) -> Any:
    """The stack of `function(index)`."""
    if is_concrete(size):
        return stack([function(index) for index in range(size)])
    row = jax.jit(lambda index: firm(function(index)))  # so that it is traced only once
    blank = _zeros(row.eval_shape(size), capacity)
    return repeat(size, lambda index, rows: put(rows, index, row(index)), blank)


def scan_stack(
    body: Callable[[Tree, Array], tuple[Tree, Any]], carry: Tree, size: Array, capacity: int
) -> tuple[Tree, Any]:
    """The last carry and the stack of outputs. `body(carry, index)` gives the next of each."""
    if is_concrete(size, carry):
        return scan(body, carry, np.arange(size))
    turn = jax.jit(lambda *given: firm(body(*given)))  # so that it is traced only once
    carry, size = firm((carry, size))

    def take(index: Array, both: tuple[Tree, Any]) -> tuple[Tree, Any]:
        carry, output = turn(both[0], index)
        return carry, put(both[1], index, output)

    return repeat(size, take, (carry, _zeros(turn.eval_shape(carry, size)[1], capacity)))


def select(wanted: Array, rows: Tree, capacity: int) -> tuple[Tree, Array]:
    """The stack of the wanted rows, up to `capacity` of them, and its size."""
    if is_concrete(wanted):
        places = np.flatnonzero(wanted)[:capacity]
        return pick(rows, places), np.int32(len(places))
    chosen = pick(rows, jnp.nonzero(wanted, size=capacity)[0])
    return chosen, jnp.minimum(wanted.sum(dtype=jnp.int32), capacity)


def at_capacity(rows: Tree, capacity: int) -> Tree:
    return filled(pick(rows, slice(capacity)), capacity)


def weighty(weights: Array, rows: Tree) -> Tree:
    """In NumPy, only the rows whose weight isn't zero. Traced, all of them."""
    if not is_concrete(weights) or weights.all() or not weights.any():
        return rows
    return pick(rows, np.flatnonzero(weights))


def replace_rows(
    wanted: Array, function: Callable[[Array], Array], inputs: Array, rows: Array
) -> Array:
    """`rows`, with the wanted ones made from those of `inputs`."""
    if not is_concrete(wanted):
        return choose_rows(wanted, function(inputs), rows)
    if wanted.all():
        return function(inputs)
    places = np.flatnonzero(wanted)
    return put(rows, places, function(inputs[places])) if len(places) else rows


def fill_rows(function: Callable[[Array, Array], Array], zeros: Array) -> Array:
    """Fill `zeros`, which is used up: row i becomes `function(i, the array so far)`."""
    if not is_concrete(zeros):
        return repeat(
            len(zeros), lambda index, rows: put(rows, index, function(index, rows)), zeros
        )
    for index in range(len(zeros)):
        zeros[index] = function(index, zeros)
    return zeros
