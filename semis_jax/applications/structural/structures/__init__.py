"""Files that describe a structure."""
