"""Layer 2: kernels, thresholds, estimators and proposals, as pure functions of arrays."""
