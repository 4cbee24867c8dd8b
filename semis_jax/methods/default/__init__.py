"""The default method. `docs/default-method.md` describes it, and `schedule` decides its course.

A stage is a module with a small state of its own, and knows nothing of the run's whole `State`:

    prior       draws from the prior, and the test of the gradient
    tempering   tempered SMC from the prior to the posterior
    moves       Hamiltonian or slice moves, for tempering and for the rounds
    symmetries  swapped labels and flipped signs, of whose copies only one is sampled
    refitting   the fit of each island's `proposal` to its chains
    search      scouts, and climbs to peaks that the proposals don't reach (`coverage`)
    exploring   copies of the chains, sent to where the proposals are thin
    rounds      independence Metropolis between local moves, at the posterior
    bridge      bridge sampling: each island's estimate of ln Z from the rounds
    verdict     whether to trust it

`steps` hands each stage its part of the `state`, `course` sums that up for the schedule, and
`outcome` reads the result from it.
"""
