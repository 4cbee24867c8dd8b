"""From weighted samples to thresholds, evidences and stored points."""
