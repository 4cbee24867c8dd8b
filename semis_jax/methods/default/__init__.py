"""The default method. `docs/default-method.md` describes it, and `schedule` decides its course.

A stage is a module with a small state of its own, and knows nothing of the run's whole `State`:

    prior      draws from the prior, and the test of the gradient
    tempering  tempered SMC from the prior to the posterior
    moves      Hamiltonian or slice moves, for tempering and for the rounds
    proposal   the fit of a mixture to the particles
    search     climbs to peaks that the particles missed
    rounds     independence Metropolis between local moves, at the posterior
    bridge     bridge sampling: the estimate of ln Z from the rounds
    verdict    whether to trust it

`steps` hands each stage its part of the `state`, and `outcome` reads the result from it.
"""
