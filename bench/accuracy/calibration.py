"""Simulation-based calibration of the default method: `python -m bench.accuracy.calibration`.

Each data set is drawn from a hierarchical model's prior. If the posteriors are right, the true
parameters' ranks in them are uniform. The log likelihood is ranked too,
which catches faults that no one parameter shows. As a control, the same runs are biased on
purpose, by weighing them as if the ladder had climbed past the posterior.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import semis_jax as sj
from bench.store import OUTPUT, parser_of

GROUPS, REPEATS = 4, 5
DIMENSION = GROUPS + 3
QUANTITIES = ("mean", "spread", "noise", *(f"effect {i}" for i in range(GROUPS)), "ln L")
BINS, FAMILY_LEVEL, CHUNK = 10, 0.01, 50
BIASED_POWER = 1.5


def hierarchy(normals):
    mean, spread = normals[0], jnp.exp(0.5 * normals[1] - 0.5)
    noise, effects = jnp.exp(0.5 * normals[2] - 0.5), mean + spread * normals[3:]
    return {"mean": mean, "spread": spread, "noise": noise, "effects": effects}


def log_likelihood(params, y):
    return jax.scipy.stats.norm.logpdf(y, params["effects"][:, None], params["noise"]).sum()


def columns(params, log_likelihoods):
    names = ("mean", "spread", "noise", "effects")
    return np.column_stack([*(params[name] for name in names), log_likelihoods])


def simulate(generator, count):
    """The true quantities, a row a data set, and the data sets."""
    params = jax.vmap(hierarchy)(generator.standard_normal((count, DIMENSION)))
    errors = generator.standard_normal((count, GROUPS, REPEATS))
    y = params["effects"][:, :, None] + params["noise"][:, None, None] * errors
    return columns(params, jax.vmap(log_likelihood)(params, y)), np.asarray(y)


def ranks(result, truth, power=1.0):
    """The share below the truth, of the posterior with the likelihood raised to `power`."""
    weights = special.softmax(result.log_weights + (power - 1) * result.log_likelihoods)
    return weights @ (columns(result.samples, result.log_likelihoods) < truth)


def study_chunk(seed, index, count, batch_size):
    generator = np.random.default_rng([seed, index])
    truths, y = simulate(generator, count)
    model = sj.Model(log_likelihood, sj.Transform(hierarchy, DIMENSION), args=(y[0],))
    seeds = generator.integers(2**31, size=count)
    study = sj.run_many(seeds, model, args=(y,), batch_size=batch_size)
    pairs = list(zip(study, truths, strict=True))
    return {
        "ranks": np.array([ranks(*pair) for pair in pairs]),
        "biased": np.array([ranks(*pair, BIASED_POWER) for pair in pairs]),
        "reliable": study.reliable,
        "calls": study.num_calls,
    }


def histograms(all_ranks):
    places = np.minimum((all_ranks * BINS).astype(int), BINS - 1)
    return np.array([np.bincount(column, minlength=BINS) for column in places.T])


def p_values(all_ranks):
    return stats.chisquare(histograms(all_ranks), axis=1).pvalue


def passes(all_ranks):
    """Bonferroni's correction makes the level hold for all quantities together."""
    return bool(p_values(all_ranks).min() > FAMILY_LEVEL / len(QUANTITIES))


def main(argv=None):
    parser = parser_of(__doc__)
    parser.add_argument("--data-sets", type=int, default=500)
    parser.add_argument("--batch-size", type=int, help="as for run_many")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--output",
        type=Path,
        default=OUTPUT / "calibration",
        help="finished chunks are kept here and reused: delete it to start again",
    )
    arguments = parser.parse_args(argv)
    if arguments.data_sets < 5 * BINS:
        parser.error(f"the chi-squared test needs at least {5 * BINS} data sets")
    jax.config.update("jax_enable_x64", True)
    arguments.output.mkdir(parents=True, exist_ok=True)

    chunks = []
    for index, first in enumerate(range(0, arguments.data_sets, CHUNK)):
        count = min(CHUNK, arguments.data_sets - first)
        path = arguments.output / f"seed{arguments.seed}-from{first}-count{count}.npz"
        if not path.exists():
            partial = path.with_suffix(".partial.npz")
            np.savez(partial, **study_chunk(arguments.seed, index, count, arguments.batch_size))
            partial.replace(path)
        with np.load(path) as chunk:
            chunks.append(dict(chunk))
    study = {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}

    print(
        f"{arguments.data_sets} data sets, {np.sum(~study['reliable'])} marked unreliable "
        f"(and kept), {study['calls'].mean():,.0f} calls a run"
    )
    print(f"{'p-value':10}{'SeMIS()':>10}{f'L^{BIASED_POWER}':>10}")
    for row in zip(QUANTITIES, p_values(study["ranks"]), p_values(study["biased"]), strict=True):
        print("{:10}{:10.2g}{:10.2g}".format(*row))
    verdicts = [passes(study[name]) for name in ("ranks", "biased")]
    print(f"{'verdict':10}" + "".join(f"{'passes' if each else 'fails':>10}" for each in verdicts))
    return 0 if verdicts == [True, False] else 1


if __name__ == "__main__":
    raise SystemExit(main())
