"""The proposal: a mixture fitted to posterior samples, with a density and draws.

`clustering` finds the components' places, and `fitting` their number. Each component is of one
family, such as `student`, `marginal`, `autoregressive` or `tree`. `families` lists them, and says
how to add one. A tree's parts are `unmixing`, `dependence` and `conditionals`, which joins `trend`
and `experts`. `peak_shape` gives a component its frame where there is a peak but no sample.
"""
