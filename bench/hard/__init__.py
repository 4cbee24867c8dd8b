"""Hard posteriors with exact evidences: named ones, and a generator of as many more as wanted."""
