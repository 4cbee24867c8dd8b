"""Local moves of all chains, which tune themselves: `hamiltonian` or `slices`, run by `walking`."""
