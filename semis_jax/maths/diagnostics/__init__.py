"""Signs that an estimate can't be trusted."""
