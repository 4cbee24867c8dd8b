"""From a record to its modes."""
