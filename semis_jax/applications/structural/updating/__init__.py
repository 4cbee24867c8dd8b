"""From modes to a structure's stiffnesses, and their losses."""
