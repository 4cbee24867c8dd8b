"""Normalised proposals fitted to posterior samples: mixtures of transformed Student-t's."""
