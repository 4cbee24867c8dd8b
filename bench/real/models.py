"""Models of the kinds that statisticians fit, in NumPyro. Each reads its data when it is called.

The data are posteriordb's and Rdatasets', and aren't part of the project.
"""

import functools
import json

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan

from bench.store import DATA

# ln Z and its error: by importance sampling with the effects integrated out, or by annealing.
REFERENCES = {
    "garch": (-460.437, 0.007),
    "hmm": (-173.404, 0.004),
    "lynx_hare": (-19.156, 0.003),
    "network": (-6.45, 0.16),
    "nile": (-642.984, 0.003),
    "radon_slopes": (-1060.481, 0.001),
    "radon_all": (-17249.331, 0.001),
    "rasch": (-2508.646, 0.008),
}


@functools.cache
def read(name: str):
    path = DATA / name
    if path.suffix == ".csv":
        return np.genfromtxt(path, delimiter=",", names=True)
    return {key: np.asarray(value) for key, value in json.loads(path.read_text()).items()}


def draw(name: str, prior: dist.Distribution, *shape: int):
    return numpyro.sample(name, prior.expand(shape).to_event(len(shape)) if shape else prior)


def observe(law: dist.Distribution, values: np.ndarray) -> None:
    numpyro.sample("observed", law, obs=values)


def garch():
    """Returns whose variance follows the last one and the last shock."""
    returns = read("posteriordb/garch.json")["y"]
    drift, base = draw("drift", dist.Normal(0, 100)), draw("base", dist.Uniform(0, 100))
    of_shock, of_last, _ = draw("shares", dist.Dirichlet(np.ones(3)))

    def advance(variance, shock):
        return base + of_shock * shock**2 + of_last * variance, variance

    variances = jax.lax.scan(advance, jnp.asarray(0.25), returns - drift)[1]
    observe(dist.Normal(drift, variances**0.5), returns)


def hmm():
    """A hidden Markov chain of two states with ordered means, which NumPyro sums out."""
    signal = read("posteriordb/hmm_example.json")["y"]
    transitions = draw("transitions", dist.Dirichlet(np.ones(2)), 2)
    lower = draw("lower", dist.TruncatedNormal(3.0, 1.0, low=0.0))
    means = jnp.array([lower, draw("upper", dist.TruncatedNormal(10.0, 1.0, low=lower))])

    def emit(suffix, chances, value):
        law = dist.Categorical(chances)
        state = numpyro.sample(f"state{suffix}", law, infer={"enumerate": "parallel"})
        numpyro.sample(f"signal{suffix}", dist.Normal(means[state]), obs=value)
        return state

    first = emit("_0", jnp.full(2, 0.5), signal[0])
    scan(lambda last, value: (emit("", transitions[last], value), None), first, signal[1:])


@functools.cache
def _simulated_choices(rows: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    design = rng.standard_normal((rows, 5))
    return design, (rng.logistic(size=rows) < design @ [0.5, -1.0, 0.2, 0.0, 0.1]).astype(float)


def many_rows():
    """A logistic regression of 100,000 simulated rows, where the calls take all the time."""
    design, choices = _simulated_choices(100_000)
    observe(dist.Bernoulli(logits=design @ draw("slopes", dist.Normal(), 5)), choices)


def lynx_hare():
    """Lotka-Volterra dynamics by an adaptive solver, which fails far out in the prior."""
    pelts = read("lynx_hare.csv")
    years = pelts["t"]
    birth, predation, death, feeding = draw("rates", dist.LogNormal(np.log([1, 0.05] * 2)), 4)

    def change(time, counts, _):
        hares, lynxes = counts
        return jnp.stack([hares * (birth - predation * lynxes), lynxes * (feeding * hares - death)])

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(change),
        diffrax.Tsit5(),
        t0=0.0,
        t1=years[-1],
        dt0=0.1,
        y0=draw("first", dist.LogNormal(np.log(10)), 2),
        saveat=diffrax.SaveAt(ts=years),
        stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-6),
        throw=False,
    )
    law = dist.Normal(jnp.log(solution.ys), draw("noise", dist.LogNormal(-1.0), 2))
    observe(law, np.log([pelts["hare"], pelts["lynx"]]).T)


def sleep():
    """Reaction times over days without sleep, with an intercept and a slope for each subject."""
    study = read("rdatasets/sleepstudy.csv")
    subjects, rows = np.unique(study["Subject"], return_inverse=True)
    lines = []
    for name, usual in ("intercept", dist.Normal(300, 250)), ("slope", dist.Normal(0, 50)):
        spread = draw(f"{name}_spread", dist.HalfNormal(100))
        lines.append(draw(name, usual) + spread * draw(f"{name}s", dist.Normal(), len(subjects)))
    expected = lines[0][rows] + lines[1][rows] * study["Days"]
    observe(dist.Normal(expected, draw("noise", dist.HalfNormal(60))), study["Reaction"])


def horseshoe():
    """Log crime rates on 15 standardised covariates, under a horseshoe prior."""
    states = read("rdatasets/UScrime.csv")
    columns = np.array([*(states[name] for name in states.dtype.names[1:-1]), np.log(states["y"])])
    *covariates, rates = ((column - column.mean()) / column.std() for column in columns)
    widths = draw("global", dist.HalfCauchy(1)) * draw("local", dist.HalfCauchy(1), 15)
    slopes = widths * draw("slopes", dist.Normal(), 15)
    expected = draw("intercept", dist.Normal()) + slopes @ np.array(covariates)
    observe(dist.Normal(expected, draw("noise", dist.HalfNormal(1))), rates)


def network():
    """A neural network with one hidden layer of 16 units, on 40 noisy values of a sine."""
    rng = np.random.default_rng(0)
    inputs = rng.uniform(-2, 2, 40)
    outputs = np.sin(2 * inputs) + 0.15 * rng.standard_normal(40)
    slopes, offsets, heights = draw("units", dist.Normal(), 3, 16)
    expected = draw("level", dist.Normal()) + jnp.tanh(inputs[:, None] * slopes + offsets) @ heights
    observe(dist.Normal(expected, draw("noise", dist.LogUniform(0.03, 1.0))), outputs)


def _process(name: str, basis: np.ndarray, frequencies: np.ndarray):
    """A Gaussian process with a squared-exponential kernel, by its spectrum in a given basis."""
    height = draw(f"{name}_height", dist.FoldedDistribution(dist.StudentT(3, 0, 36)))
    length = draw(f"{name}_length", dist.InverseGamma(1.124909, 0.0177))
    decay = jnp.exp(-0.25 * (length * frequencies.ravel()) ** 2)
    widths = height * (2 * np.pi) ** 0.25 * length**0.5 * decay
    return basis @ (widths * draw(f"{name}_weights", dist.Normal(), len(widths)))


def motorcycle():
    """A helmet's acceleration in a crash. Its mean and its log noise are both smooth in time."""
    crash = read("posteriordb/mcycle_gp.json")
    expected = draw("mean", dist.StudentT(3, -13, 36))
    expected += _process("mean", crash["Xgp_1"], crash["slambda_1"])
    log_noise = draw("noise", dist.StudentT(3, 0, 10))
    log_noise += _process("noise", crash["Xgp_sigma_1"], crash["slambda_sigma_1"])
    observe(dist.Normal(expected, jnp.exp(log_noise)), crash["Y"])


def nile():
    """The river's yearly flow, as a noisy random walk."""
    flows = read("rdatasets/Nile.csv")["value"]
    walk = dist.GaussianRandomWalk(draw("step", dist.HalfNormal(100.0)), len(flows))
    levels = draw("first", dist.Normal(1000, 300)) + draw("walk", walk)
    observe(dist.Normal(levels, draw("noise", dist.HalfNormal(200.0))), flows)


def items():
    """Item response, with a difficulty and a discrimination for each item."""
    answers = read("posteriordb/irt_2pl.json")["y"]
    (count, people), spreads = answers.shape, draw("spreads", dist.HalfCauchy(2), 3)
    abilities = draw("abilities", dist.Normal(0, spreads[0]), people)
    sharpness = draw("discriminations", dist.LogNormal(0, spreads[1]), count)
    usual = draw("usual", dist.Normal(0, 5))
    hardness = draw("difficulties", dist.Normal(usual, spreads[2]), count)
    observe(dist.Bernoulli(logits=sharpness * (abilities[:, None] - hardness)), answers.T)


def radon_slopes():
    """Radon in Minnesota's homes, with a correlated intercept and slope for each county."""
    homes = read("posteriordb/radon_mn.json")
    spreads, correlation = draw("spreads", dist.HalfNormal(1), 2), dist.LKJCholesky(2, 2.0)
    factor = spreads[:, None] * draw("correlation", correlation)
    law = dist.MultivariateNormal(draw("usual", dist.Normal(0, 5), 2), scale_tril=factor)
    intercepts, slopes = draw("lines", law, 85)[homes["county_idx"] - 1].T
    noise = draw("noise", dist.HalfNormal(1))
    observe(dist.Normal(intercepts + slopes * homes["floor_measure"], noise), homes["log_radon"])


def radon_all():
    """Radon in 12,573 homes, with an intercept for each of 386 counties."""
    homes = read("posteriordb/radon_all.json")
    law = dist.Normal(draw("usual", dist.Normal(0, 10)), draw("spread", dist.HalfNormal(1)))
    expected = draw("intercepts", law, 386)[homes["county_idx"] - 1]
    expected += draw("slope", dist.Normal(0, 10)) * homes["floor_measure"]
    observe(dist.Normal(expected, draw("noise", dist.HalfNormal(1))), homes["log_radon"])


def rasch():
    """A thousand candidates' answers to five questions of the LSAT."""
    test = read("posteriordb/lsat_data.json")
    answers = test["response"].repeat(np.diff(test["culm"], prepend=0), axis=0)
    abilities = draw("abilities", dist.Normal(), len(answers))[:, None]
    logits = draw("spread", dist.HalfNormal(100)) * abilities
    observe(dist.Bernoulli(logits=logits - draw("difficulties", dist.Normal(0, 100), 5)), answers)


def volatility():
    """500 daily returns of the S&P 500, whose log scale is a random walk."""
    returns = read("rdatasets/SP500.csv")["dat"][:500] / 100
    walk = dist.GaussianRandomWalk(draw("step", dist.Exponential(50.0)), len(returns))
    scales = jnp.exp(draw("first", dist.Normal(-4.5, 2)) + draw("walk", walk))
    observe(dist.StudentT(draw("freedom", dist.Exponential(0.1)), 0.0, scales), returns)


_SMALL = garch, hmm, many_rows, lynx_hare, horseshoe, sleep, network, motorcycle
_LARGE = nile, items, radon_slopes, radon_all, volatility, rasch
MODELS = {model.__name__: model for model in _SMALL + _LARGE}
