"""Layer 3: the methods, each a state, `init`, compiled steps and `finish`."""
