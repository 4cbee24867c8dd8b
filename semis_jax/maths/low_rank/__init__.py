"""Normal references whose cost is linear in the dimension: their `form`, and their `fitting`."""
