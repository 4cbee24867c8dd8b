"""How the mathematics is carried out: in NumPy, or in a compiled program.

Work that is done a few times on a few thousand points takes less time to run in NumPy than to
compile. So it is written once, over `arrays.namespace` and the loops of `control`. Given NumPy
arrays it runs at once, and under `jit` the same lines are traced. What must be compiled, such as
anything that calls the likelihood, is a `compilation.routine`.

Such code must be valid under `jit`: no Python branch on a value, and no shape that depends on one.
Nor may it hand JAX a NumPy array that outlives the call, such as a module's constant: JAX keeps its
first conversion of an array, even after the user has switched the precision.
"""
