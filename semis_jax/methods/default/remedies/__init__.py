"""What a run resorts to when the core names a doubt. All of it is NumPy, and none is ever traced.

`schedule` lists the stages and the rules that choose among them. These modules do their work:

    prior       a larger population of draws from the prior
    tempering   tempered SMC on two islands, in steps short enough to keep every mode
    symmetries  swapped labels and flipped signs, of whose copies only one is sampled
    refitting   mixtures, curved families and trees, as each island's `proposal`
    search      scouts, and climbs to peaks that the proposals don't reach (`coverage`)
    exploring   copies of the chains, sent to where the proposals are thin
    rounds      independence Metropolis between local moves, for the bridge
    annealing   the last resort: paths from the prior take the place of a proposal's draws
    frugal      levels of draws from fitted proposals, where there is no gradient

`steps` and `weighing` hand each its part of the `state`. `course` sums that up in the few numbers
of `conditions`, which the rules ask, and `outcome` reads the result from it.
"""
