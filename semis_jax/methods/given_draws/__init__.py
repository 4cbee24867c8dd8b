"""Bridge sampling from chains that the user already has. It is made in NumPy alone.

The first half of each chain shapes a proposal, and only the second half is weighed against it.

    fitting  the proposal
    bridge   draws from it, until ln Z is precise enough
    checks   whether the chains can be trusted, and are of this density
"""
