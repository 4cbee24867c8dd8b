"""What it takes for a run to be right."""


def assert_right(result, exact, most_error=0.02):
    """Reliable, as precise as was asked, and within four stated errors of the exact ln Z."""
    miss, error = result.log_evidence - exact, result.log_evidence_error
    assert result.reliable, result.warnings
    assert error <= most_error and abs(miss) < 4 * error, f"off by {miss:+.4f} ± {error:.4f}"
    assert result.levels.calls.sum() == result.num_calls, "the levels' calls don't add up"
