"""The paper's figures, redrawn: the proposals, the three likelihoods, and the posterior."""

from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import semis_jax as sj
from bench.reproduction.paper import KS, KS_PROBLEM, method_for
from semis_jax.applications import problems
from semis_jax.maths.estimators.walls import Wall, log_wall

# Figure 4 is drawn from about 1.2 million calls, where Table 4 has 227 thousand.
_LARGER = 5.3
_COLOURS = {"SuS": ("0.45", "Greys"), "SeMIS": ("tab:green", "Greens")}


def proposals() -> Figure:
    """Figure 1: soft and hard walls at the same caps."""
    x = np.linspace(5.5, 9.5, 2001)
    posterior = 0.8 * stats.norm.pdf(x, 8, 0.25) + 0.2 * stats.norm.pdf(x, 6.5, 0.15)
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    walls = {"SeMIS: soft walls": 1.0, "SuS: hard walls": np.inf}
    for axes, (title, power) in zip(figure.subplots(1, 2, sharey=True), walls.items(), strict=True):
        axes.fill_between(x, posterior, color="0.88", label="posterior")
        axes.plot(x, np.full_like(x, 0.25), "k--", linewidth=1, label="prior")
        for share in (0.001, 0.05, 0.3, 0.7):
            wall = Wall(np.log(share * posterior.max()), np.float64(power))
            density = np.exp(jax.jit(log_wall)(wall, np.log(posterior)))
            axes.plot(x, density / (density.mean() * np.ptp(x)), label=f"λ = {share:g}")
        axes.set(title=title, xlabel="θ", xlim=(x[0], x[-1]), ylim=(0, 2.6))
    figure.axes[0].set_ylabel("density")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")
    return figure


def likelihoods() -> Figure:
    """The three examples in two dimensions."""
    examples = {
        "eggbox: ln L": (problems.eggbox_log_likelihood, 0, 10 * np.pi, np.asarray),
        "shells: L": (problems.shells_log_likelihood, -6, 6, np.exp),
        "loggamma: L": (problems.loggamma_log_likelihood, -16, 16, np.exp),
    }
    figure = Figure(figsize=(10, 2.9), layout="constrained")
    for axes, title in zip(figure.subplots(1, 3), examples, strict=True):
        function, low, high, scale = examples[title]
        grid = np.stack(np.meshgrid(*[np.linspace(low, high, 400)] * 2), axis=-1)
        values = scale(jax.jit(jax.vmap(jax.vmap(function)))(grid))
        image = axes.imshow(values, origin="lower", extent=(low, high, low, high), cmap="Blues")
        axes.set(title=title, xlabel="θ₁", ylabel="θ₂")
        figure.colorbar(image, ax=axes)
    return figure


def posteriors(results: dict[str, sj.Result]) -> Figure:
    """Figure 4: SuS below the diagonal, SeMIS above it, and both on it with the exact marginal."""
    figure = Figure(figsize=(8.5, 8.5), layout="constrained")
    panels = figure.subplots(len(KS), len(KS), sharex="col")
    edges = {k: np.linspace(-16, 15, 63) if k < 3 else np.linspace(4, 14, 31) for k in KS}
    for (row, column), axes in np.ndenumerate(panels):
        up, across = list(KS)[row], list(KS)[column]
        for label, result in results.items():
            x, y = result.samples[:, across - 1], result.samples[:, up - 1]
            weights, (colour, shades) = np.exp(result.log_weights), _COLOURS[label]
            if row == column:
                style = {"color": colour, "alpha": 0.55, "label": label}
                axes.hist(x, edges[across], weights=weights, density=True, **style)
            elif (row > column) == (label == "SuS"):
                axes.hist2d(x, y, (edges[across], edges[up]), weights=weights, cmap=shades)
        if row == column:
            grid = np.linspace(*edges[across][[0, -1]], 400)
            exact = problems.loggamma_density(result.samples.shape[1], across - 1, grid)
            axes.plot(grid, exact, color="tab:red", linewidth=1, label="exact")
        axes.set(xlabel=f"θ{across}", ylabel=f"θ{up}")
        axes.label_outer()
    panels[0, 0].set(yticks=[])
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.suptitle(", ".join(f"{k}: {result.num_calls:,} calls" for k, result in results.items()))
    return figure


def _posterior_run(folder: Path, label: str, scale: float) -> sj.Result:
    method = method_for(KS_PROBLEM, label, scale)
    path = folder / f"figure-{label}-{method.num_samples}.npz"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        # A batch as wide as the study's shares its compiled programs in the quick mode.
        model, keys = problems.problem(KS_PROBLEM).model, [0, 1] if scale == 1 else [0]
        sj.run_many(keys, model, method, batch_size=len(keys), progress=False)[0].save(path)
    return sj.load(path)


def draw_figures(folder: Path, destination: Path, quick: bool) -> None:
    results = {label: _posterior_run(folder, label, 1 if quick else _LARGER) for label in _COLOURS}
    destination.mkdir(parents=True, exist_ok=True)
    figures = {
        "proposals": proposals(),
        "likelihoods": likelihoods(),
        "posterior": posteriors(results),
    }
    for name, figure in figures.items():
        figure.savefig(destination / f"paper-{name}.png", dpi=85)
