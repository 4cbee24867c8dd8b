"""The modes of exact samples whose modes are known."""

import dataclasses
import json
import math

import jax
import numpy as np
import pytest
from driver_support import assert_same, make_result
from scipy import special, stats

import semis_jax as sj
from semis_jax.command.main import main
from semis_jax.maths.symmetry import no_symmetry, scattered

COUNT = 4000


@pytest.fixture
def generator():
    return np.random.default_rng(0)


def result_of(positions, log_densities, samples=None, **fields):
    values = log_densities + np.sum(positions**2, axis=1) / 2
    samples = positions if samples is None else samples
    return make_result(samples, positions=positions, log_likelihoods=values, **fields)


def normals(generator, dimension):
    points = generator.normal(size=(COUNT, dimension))
    return points, -np.sum(points**2, axis=1) / 2


def mixture(generator, centres, widths=1.0, shares=1.0):
    """Points, their log densities, and the component of each."""
    centres = np.array(centres, float)
    widths, shares = (np.broadcast_to(x, len(centres)) for x in (widths, shares))
    labels = generator.choice(len(centres), COUNT, p=shares / shares.sum())
    points = centres[labels] + widths[labels, None] * normals(generator, centres.shape[1])[0]
    squares = np.sum((points[:, None] - centres) ** 2, axis=2) / widths**2
    terms = -squares / 2 - centres.shape[1] * np.log(widths)
    return points, special.logsumexp(terms, axis=1, b=shares), labels


def turned(generator, points, *rest):
    size = points.shape[1]
    first, second = stats.ortho_group.rvs(size, 2, generator)
    return points @ (first * np.geomspace(1, 30, size)) @ second, *rest


def curved(generator, curve):
    points, log_densities = normals(generator, 4)
    points[:, 1::2] = 0.01 * points[:, 1::2] + curve(points[:, ::2])
    return points, log_densities


def funnel(generator):
    points, log_densities = normals(generator, 10)
    points[:, 1:] *= np.exp(1.5 * points[:, :1])
    return points, log_densities - 9 * 1.5 * points[:, 0]


def shells(generator, dimension, count):
    points, across = normals(generator, dimension)[0], generator.normal(size=COUNT)
    points *= ((2 + 0.02 * across) / np.linalg.norm(points, axis=1))[:, None]
    labels = generator.integers(count, size=COUNT)
    points[:, 0] += 7 * labels
    return points, -(across**2) / 2, labels


def independent(generator, distribution):
    points = distribution.rvs((COUNT, 6), generator)
    return points, distribution.logpdf(points).sum(axis=1)


def stairs(generator):
    heights = 0.7 * np.arange(8)
    steps = generator.choice(8, COUNT, p=special.softmax(heights))
    return (steps + generator.random(COUNT))[:, None], heights[steps]


ONE_MODE = {
    "normal": lambda g: turned(g, *normals(g, 50)),
    "wide": lambda g: normals(g, 300),
    "banana": lambda g: turned(g, *curved(g, np.square)),
    "wave": lambda g: curved(g, lambda x: np.sin(3 * x)),
    "funnel": funnel,
    "ring": lambda g: shells(g, 2, 1)[:2],
    "cauchy": lambda g: independent(g, stats.cauchy()),
    "skewed": lambda g: independent(g, stats.lognorm(2)),
    "bounded": lambda g: independent(g, stats.uniform()),
    "stairs": stairs,
    "shoulder": lambda g: mixture(g, [[0, 0], [3, 0]])[:2],
}
SEVERAL_MODES = {
    "shells": lambda g: shells(g, 30, 2),
    "rings": lambda g: shells(g, 2, 2),
    "grid": lambda g: mixture(g, [x for x in np.ndindex(6, 6) if sum(x) % 2], 0.02),
    "two of twenty": lambda g: mixture(g, 20 * np.pad([*np.ndindex(2, 2)], [(0, 0), (0, 18)])),
    "forty": lambda g: mixture(g, g.uniform(-40, 40, (40, 50))),
    "turned": lambda g: turned(g, *mixture(g, 8 * np.eye(2, 20))),
    "light": lambda g: turned(g, *mixture(g, 15 * np.eye(2, 20), shares=[99, 1])),
    "spike": lambda g: mixture(g, [[0] * 20, [0.031] * 20], [0.1, 0.01], [1, 30]),
    "comb": lambda g: mixture(g, np.outer(np.arange(12), 15 * np.eye(6)[0]), 1, np.arange(4, 16)),
}


@pytest.mark.parametrize("shape", ONE_MODE)
def test_one_mode_of_any_shape_is_one(generator, shape):
    (mode,) = result_of(*ONE_MODE[shape](generator)).modes
    assert (mode.share, mode.copies, len(mode.indices)) == (1, 1, COUNT)


@pytest.mark.parametrize("shape", SEVERAL_MODES)
def test_each_mode_gets_its_own_points(generator, shape):
    points, log_densities, labels = SEVERAL_MODES[shape](generator)
    modes = result_of(points, log_densities).modes
    expected = {tuple(np.flatnonzero(labels == label)) for label in set(labels)}
    assert {tuple(mode.indices) for mode in modes} == expected
    assert [mode.share for mode in modes] == pytest.approx(
        np.sort(np.bincount(labels))[::-1] / COUNT
    )


def test_a_spike_that_no_gap_surrounds_is_a_mode(generator):
    points, log_densities, labels = mixture(generator, np.zeros((2, 4)), [1, 0.03], [3, 1])
    _, spike = result_of(points, log_densities).modes
    assert np.mean(np.isin(np.arange(COUNT), spike.indices) != labels) < 0.005


def test_the_weights_decide_the_shares_and_the_valleys(generator):
    points = generator.uniform(-10, 10, (COUNT, 1))
    densities = stats.norm.pdf(points, [-5, 5]) @ [0.2, 0.8]
    result = result_of(
        points, np.log(densities), {"a": points[:, 0]}, log_weights=np.log(densities)
    )
    heavy, light = result.modes
    error = np.sqrt(0.2 * 0.8 * np.sum(np.exp(2 * result.log_weights)))
    assert (heavy.share, light.share) == pytest.approx((0.8, 0.2), abs=4 * error)
    assert light.log_likelihood == result.log_likelihoods[light.indices].max()
    assert light.place == {"a": points[result.log_likelihoods == light.log_likelihood].item()}
    assert result.modes is result.modes


def test_repeats_rounding_and_few_points_make_no_modes(generator):
    points, log_densities = normals(generator, 3)
    repeats = generator.integers(60, size=COUNT)
    assert len(result_of(points[repeats], log_densities[repeats]).modes) == 1
    coarse = (1 + 2e-7 * points).astype(np.float32)
    assert len(result_of(coarse, log_densities).modes) == 1
    for count in (1, 2, 40):
        assert len(result_of(*(x[:count] for x in normals(generator, 100))).modes) == 1
    empty = make_result(np.zeros(1))
    fields = ("samples", "positions", "log_weights", "log_likelihoods")
    empty = dataclasses.replace(empty, **{name: getattr(empty, name)[:0] for name in fields})
    assert empty.modes == () and "modes" not in empty.summary()


@pytest.mark.parametrize("centres", [[0.0], [0.0, 0.4]])
def test_a_phase_is_read_on_its_circle(generator, centres):
    phases, log_densities, _ = mixture(generator, np.array(centres)[:, None], 0.03)
    angles, radii = 2 * np.pi * (phases - 0.5), generator.rayleigh(size=(COUNT, 1))
    prior = sj.Periodic(0.0, 1.0)
    other, rest = normals(generator, 1)
    points = np.hstack([other, radii * np.cos(angles), radii * np.sin(angles)])
    result = result_of(
        points,
        log_densities + rest - radii[:, 0] ** 2 / 2,
        {"a": other, "phase": np.asarray(jax.vmap(prior.transform)(points[:, 1:]))},
        periods={"phase": (np.array(0.0), np.array(1.0))},
    )
    assert len(result.modes) == len(centres)


TOO_CLOSE = pytest.mark.xfail(
    strict=True, reason="Fifty points are too few to show the valley to a close neighbour."
)


@pytest.mark.parametrize("distance", [pytest.param(7, marks=TOO_CLOSE), 17])
def test_too_many_modes_to_list_are_not_passed_off_as_few(generator, distance):
    points, log_densities = normals(generator, 16)
    far = generator.random(points.shape) < 0.16
    result = result_of(points + distance * far, log_densities + far.sum(1) * np.log(0.16 / 0.84))
    assert result.modes[0].share == pytest.approx(np.mean(~far.any(axis=1)), rel=0.05)
    words = line(result, "modes").replace(",", "").split()
    assert words[:2] == ["more", "than"] and 1000 < int(words[2]) < len(np.unique(far, axis=0))
    assert words[3] == f"({sum(mode.share for mode in result.modes):.1%}"


def line(result, name):
    return next(x for x in result.summary().splitlines() if x.startswith(f"{name} "))[10:]


def test_the_summary_shows_the_parameters_that_tell_modes_apart(generator):
    assert line(result_of(*normals(generator, 2)), "modes") == "1"
    points, log_densities, labels = mixture(generator, [[0] * 9, [0] * 8 + [20]], 1.0, [3, 1])
    result = result_of(points, log_densities, {"<b>": points})
    heading, _, second = result.summary().split("\n\n")[1].splitlines()
    assert line(result, "modes") == "2" and heading.endswith("<b>[8]")
    assert second.split()[:2] == ["2", f"{labels.mean():.1%}"]
    assert float(second.split()[-1]) == pytest.approx(result.modes[1].place["<b>"][8], abs=0.05)
    assert "<th>share</th>" in result._repr_html_() and "<b>" not in result._repr_html_()
    assert "shares are rough" in dataclasses.replace(result, ess=20.0).summary()


def exchanged(count, size=1):
    """Of `count` units with `size` coordinates each, which are sorted by their first."""
    index = np.arange(count * size, dtype=np.int32)
    return no_symmetry(len(index))._replace(
        roles=index // count * count, units=index % count, key_weights=1.0 * (index < count)
    )


def flipped(symmetry, flips):
    flips = np.array(flips, np.int32)
    return symmetry._replace(flips=flips, sign_weights=1.0 * (flips == np.arange(len(flips))))


def symmetric_result(generator, symmetry, centres, **fields):
    points, log_densities, _ = mixture(generator, centres, shares=np.arange(len(centres), 0, -1))
    points = scattered(symmetry, points, generator.normal(size=points.shape))
    return result_of(points, log_densities, _symmetry=symmetry, **fields)


@pytest.mark.parametrize(
    ("symmetry", "centres", "copies"),
    [
        (exchanged(6), [20 * np.arange(6)], [720]),
        (exchanged(25), [20 * np.arange(25)], [math.factorial(25)]),
        (exchanged(3), [[0, 20, 40], [70, 70, 90]], [6, 3]),
        (exchanged(4), [[0, 0, 20, 20]], [6]),
        (exchanged(2, 2), [[0, 0, -20, 20]], [2]),  # the wall cuts it, but it isn't its own image
        (flipped(no_symmetry(3), [0, 0, 2]), [[20, 9, 20], [0, 20, 0]], [4, 2]),
        (flipped(exchanged(3), [0, 1, 2]), [[0, 0, 20]], [6]),
        (flipped(exchanged(8), range(8)), [[0] * 8], [1]),
        (flipped(exchanged(2), [0, 0])._replace(sign_weights=np.ones(2)), [[-20, 20]], [2]),
    ],
)
def test_only_distinct_copies_are_counted(generator, symmetry, centres, copies):
    result = symmetric_result(generator, symmetry, centres)
    assert [mode.copies for mode in result.modes] == copies
    assert sum(mode.share for mode in result.modes) == pytest.approx(1)


def test_copies_outlast_a_file_and_a_merge_with_other_groups(generator, tmp_path, capsys):
    centres, path = [20 * np.arange(6)], tmp_path / "result.npz"
    result = symmetric_result(generator, exchanged(6), centres)
    assert line(result, "modes") == "720 (1 and its copies by symmetry)"
    assert "mix the copies" in result.summary()
    result.save(path)
    assert_same(sj.load(path), result)
    assert main(["summary", str(path), "--json"]) == 0
    (mode,) = json.loads(capsys.readouterr().out)["modes"]
    assert (mode["share"], mode["copies"]) == (1, 720)
    assert mode["place"] == {"x": result.modes[0].place.tolist()}

    others = [
        symmetric_result(generator, symmetry, centres, keys=np.full((1, 2), key, np.uint32))
        for key, symmetry in [
            (1, no_symmetry(6)),
            (2, exchanged(6)._replace(key_weights=-np.ones(6))),
        ]
    ]
    assert [mode.copies for mode in sj.merge([*others, result]).modes] == [720]


@pytest.mark.parametrize(
    "change", [{"units": np.arange(1, 5)}, {"flips": np.zeros(3, int)}, {"units": [0, 1, 1, 1]}]
)
def test_a_file_with_a_broken_symmetry_is_refused(tmp_path, change):
    symmetry = exchanged(2, 2)._replace(**change)
    make_result(np.zeros(3), positions=np.zeros((3, 4)), _symmetry=symmetry).save(tmp_path / "a")
    with pytest.raises(ValueError, match="symmetry"):
        sj.load(tmp_path / "a")
