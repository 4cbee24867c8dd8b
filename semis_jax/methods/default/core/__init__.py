"""All that an easy posterior needs, in `jax.numpy`. Each stage is one program, on the device.

    prior      draws from the prior, and the test of the gradient
    ladder     a level: the next power, the preconditioner, resampling and `moves`
    rounds     draws from the proposal, which the bridge weighs against the chains
    annealing  a round with paths between the two, where they overlap little
    probe      scouts and climbs, which say whether there is other mass
    trial      where no remedy is at hand, whether what the probe found matters

For a hierarchy, `warping` and `volumes` take the place of further levels and of the trial, on the
host. `schedule` chooses the next stage, `doubting` names what calls for the remedies, and `outcome`
reads the result from the `state`.
"""
