"""A nonlinear preconditioner for hierarchies: the `warp`, and how it is fitted and adapted."""
