"""The default method: a tempered ladder, a fitted proposal, and a bridge between the two."""
