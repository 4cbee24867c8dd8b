"""The proposal: a mixture fitted to posterior samples, with a density and draws.

`clustering` finds the components' places, and `fitting` their number. Each component is of one
family, such as `student`, `marginal` or `autoregressive`. `families` lists them, and says how to
add one. `peak_shape` gives a component its frame where there is a peak but no sample.
"""
