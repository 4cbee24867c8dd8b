"""The reference evidences of the logistic regressions, by importance sampling in plain NumPy.

python -m bench.references

It shares nothing with the sampler but the data. These posteriors are log-concave, so a Student-t
proposal has bounded weights, and their spread gives a true error.
"""

from pathlib import Path

import numpy as np
from scipy import special, stats

from bench.public_data import public_problem
from bench.store import DATA, parser_of

# The deviation of each coefficient's prior.
SCALES = {"pima-1": 10.0, "pima-2": 10.0, "sonar": 1.0}
BATCH, FREEDOM, REFITS = 100_000, 60, 8


def log_joint(points: np.ndarray, signed_design: np.ndarray, scale: float) -> np.ndarray:
    log_likelihoods = special.log_expit(points @ signed_design.T).sum(axis=1)
    return log_likelihoods + stats.norm.logpdf(points, 0, scale).sum(axis=1)


def laplace(signed_design: np.ndarray, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """The peak and its covariance, by Newton's steps."""
    peak = np.zeros(signed_design.shape[1])
    for _ in range(50):
        wrong = special.expit(-signed_design @ peak)
        curvature = (signed_design.T * wrong * (1 - wrong)) @ signed_design
        covariance = np.linalg.inv(curvature + np.eye(len(peak)) / scale**2)
        peak = peak + covariance @ (wrong @ signed_design - peak / scale**2)
    return peak, covariance


def reference(name: str, folder: Path, batches: int) -> tuple[float, float]:
    """ln Z and its standard error."""
    design, scale = np.asarray(public_problem(name, folder).model.args[0], float), SCALES[name]
    random = np.random.default_rng(0)

    def weighed(centre: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        proposal = stats.multivariate_t(centre, covariance, FREEDOM)
        points = proposal.rvs(BATCH, random)
        return points, log_joint(points, design, scale) - proposal.logpdf(points)

    moments = laplace(design, scale)
    for refit in range(REFITS):
        points, log_weights = weighed(*moments)
        # The first fits are to flattened weights, since few of the true ones count.
        weights = special.softmax(min(1, (refit + 2) / 5) * log_weights)
        moments = weights @ points, np.cov(points.T, aweights=weights)
    sums = [special.logsumexp(weighed(*moments)[1]) for _ in range(batches)]
    error = stats.sem(batches * special.softmax(sums))
    return float(special.logsumexp(sums) - np.log(BATCH * batches)), float(error)


def main(arguments: list[str] | None = None) -> None:
    parser = parser_of(__doc__)
    parser.add_argument("--batches", type=int, default=50, help=f"of {BATCH:,} draws")
    parser.add_argument("--data", type=Path, default=DATA, help="the public data sets")
    options = parser.parse_args(arguments)
    for name in SCALES:
        print("{}: {:.4f} ± {:.4f}".format(name, *reference(name, options.data, options.batches)))


if __name__ == "__main__":
    main()
