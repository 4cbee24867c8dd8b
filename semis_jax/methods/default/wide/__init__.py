"""The default method in many dimensions, where nothing of size d² is held unless it pays.

    annealing   independent chains from the prior to the posterior, and a reference fitted to them
    moves       Hamiltonian moves split about that reference, and a short ladder up from it
    search      scouts, and climbs to peaks
    trial       whether those, or stray chains, are in modes that matter
    rounds      independence Metropolis on the ladder's paths, which also feed the `bridge`

One reference serves a posterior that has one mode and a gradient. Where it doesn't, the run hands
over to a dense one, or says that it can't be trusted.
"""
