"""What the log says of a run's course."""

import logging

import semis_jax as sj


def stages_of(caplog, *arguments, **options):
    """The result, and the stages that it chose."""
    with caplog.at_level(logging.DEBUG, "semis_jax"):
        result = sj.run(*arguments, **options)
    lines = [each.getMessage() for each in caplog.records if each.name == "semis_jax"]
    return result, [line.split(", ")[2].partition(":")[0] for line in lines]
