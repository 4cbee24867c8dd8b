"""From a call to `run`, `run_many` or `log_evidence` to its results."""
