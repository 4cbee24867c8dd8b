"""Draw the README's picture: `python -m bench.readme_figure`."""

from pathlib import Path

import jax

import semis_jax as sj
from semis_jax.applications.problems import problem
from semis_jax.modelling.names import flatten_scalars


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    result = sj.run(0, problem("loggamma-20").model)
    figure = sj.plot_corner(result, list(flatten_scalars(result.samples))[:3])
    figure.savefig(Path(__file__).resolve().parents[1] / "docs/figures/readme.png", dpi=90)


if __name__ == "__main__":
    main()
