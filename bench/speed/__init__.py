"""The time to a given error, beside other samplers."""
