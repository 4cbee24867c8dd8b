"""A likelihood's extra arguments, split into arrays to trace and everything else."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from semis_jax.modelling.base import Fixed, Node


def _as_array(leaf: Any, fixed_integers: bool) -> Any:
    """The leaf in a form that JAX can trace, or None."""
    if isinstance(leaf, jax.Array | jax.ShapeDtypeStruct):
        return leaf
    if isinstance(leaf, int | np.integer | np.bool_):
        return None if fixed_integers else leaf
    is_table = hasattr(leaf, "columns")  # indexed by name, which an array can't be
    if isinstance(leaf, np.ma.MaskedArray) and np.ma.is_masked(leaf):
        raise TypeError(
            "args holds a masked array, whose mask JAX would ignore. "
            "Pass the values and the mask as two arrays."
        )
    if isinstance(leaf, float | complex) or (hasattr(leaf, "__array__") and not is_table):
        array = np.array(leaf)
        if array.dtype.kind in "biufc":
            return array.astype(array.dtype.newbyteorder("="), copy=False)
    return None


class Arguments(Node):
    """With `fixed_integers`, Python integers and booleans are static, so they can set shapes."""

    _children = ("arrays",)
    _static = ("structure", "others", "fixed_integers")

    def __init__(self, args: Any, fixed_integers: bool = False) -> None:
        args = tuple(args) if isinstance(args, tuple | list) else (args,)
        leaves, self.structure = jax.tree.flatten(args)
        arrays = [_as_array(leaf, fixed_integers) for leaf in leaves]
        self.arrays = tuple(array for array in arrays if array is not None)
        self.others = tuple(
            Fixed(leaf) if array is None else None
            for leaf, array in zip(leaves, arrays, strict=True)
        )
        self.fixed_integers = fixed_integers

    def join(self, arrays: Any) -> tuple[Any, ...]:
        """The arguments as they were given, with these arrays in place of their own."""
        remaining = iter(arrays)
        leaves = [next(remaining) if other is None else other.value for other in self.others]
        return jax.tree.unflatten(self.structure, leaves)

    def traced(self) -> tuple[Any, ...]:
        return self.join(jnp.asarray(array) for array in self.arrays)
