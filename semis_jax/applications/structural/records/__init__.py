"""Read a vibration record from a file."""
