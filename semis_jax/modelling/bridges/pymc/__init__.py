"""PyMC's models, in JAX.

graphs      PyTensor's graphs as JAX functions of the variables' values
families    maps from standard normals for the usual families
transforms  PyMC's maps to the real line
measuring   where any other density's mass is, and how much it has
priors      each free variable's map, or why it has none
model       the whole, as a model
"""
