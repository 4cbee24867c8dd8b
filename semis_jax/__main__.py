"""`python -m semis_jax`, which is the `semis` command."""

from semis_jax.command.main import main

if __name__ == "__main__":
    raise SystemExit(main())
