"""The paper's method on real data, and the verdict of all three methods where they fail.

python -m bench.reproduction.checks [--data FOLDER] [--failing-runs 5]
"""

import jax
import numpy as np

import semis_jax as sj
from bench.public_data import DEFAULT_FOLDER, public_problem
from bench.store import parser_of
from semis_jax.applications.problems import problem


def report(name: str, model: sj.Model, exact: float, method: object, runs: int) -> sj.Result:
    results = [sj.run(seed, model, method, progress=False) for seed in range(runs)]
    misses = np.array([result.log_evidence for result in results]) - exact
    print(
        f"{name}, {type(method).__name__}, {runs} runs: bias {misses.mean():.3f}, "
        f"spread {misses.std(ddof=1):.3f}, "
        f"stated error {np.mean([result.log_evidence_error for result in results]):.3f}, "
        f"calls {np.mean([result.num_calls for result in results]):,.0f}, "
        f"unreliable {sum(not result.reliable for result in results)}",
        flush=True,
    )
    return results[0]


def main() -> None:
    parser = parser_of(__doc__)
    parser.add_argument("--data", default=DEFAULT_FOLDER, help="the folder of public data")
    parser.add_argument("--failing-runs", type=int, default=5, help="of each method on gauss-50")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for pair in (("radiata-1", "radiata-2"), ("pima-1", "pima-2")):
        firsts = {}
        for name in pair:
            public = public_problem(name, options.data)
            method = sj.SeMIS.paper(num_samples=4000)
            firsts[name] = report(name, public.model, public.log_evidence, method, 10)
        print(f"compare prefers {sj.compare(firsts).best}", flush=True)
    for method in (sj.SeMIS.paper(), sj.SuS(), sj.ABUS()):
        report(*problem("gauss-50"), method, options.failing_runs)


if __name__ == "__main__":
    main()
