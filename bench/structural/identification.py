"""How well modal identification knows its own error, on simulated and measured records.

python -m bench.structural.identification [--records 50]
"""

import numpy as np

from bench.store import DATA, parser_of
from semis_jax.applications import structural

WEIMAR = DATA / "weimar_frame"


def standard_errors(pattern: int, seeds: range) -> tuple[np.ndarray, np.ndarray, int]:
    """Frequency and damping errors in stated deviations (inf for a missed mode), and extras."""
    frame = structural.detailed_frame(pattern)
    truth = frame.frequencies()[:12]
    by_frequency, by_damping, extras = [], [], 0
    for seed in seeds:
        modes = structural.identify_modes(structural.simulate_record(frame, seed), 200.0)
        nearest = np.abs(modes.frequencies[:, None] - truth).argmin(axis=0)
        errors = modes.frequencies[nearest] - truth
        found = np.abs(errors) < 0.01 * truth
        extras += len(modes) - found.sum()
        by_frequency.append(np.where(found, errors / modes.frequency_deviations[nearest], np.inf))
        damping = (modes.damping - 0.01) / modes.damping_deviations
        by_damping.append(np.where(found, damping[nearest], np.inf))
    return np.array(by_frequency), np.array(by_damping), extras


def uncertainty_laws(seeds: range) -> dict[str, tuple[float, float, float]]:
    """For one separated mode: the law's error, the mean stated one and the observed one."""
    frequency, damping, half_widths, duration, rate, noise = 5.0, 0.01, 10.0, 400.0, 25.0, 0.1
    shape = np.array([1.0, 2.0, 3.0, 4.0]) / np.sqrt(30)
    spring = {"spring": [[(2 * np.pi * frequency) ** 2]]}
    oscillator = structural.Structure(spring, {"mass": [[1.0]]}, shape[:, None])
    band = frequency * (1 - half_widths * damping), frequency * (1 + half_widths * damping), 1
    stated, errors, noise_variances = [], [], []
    for seed in seeds:
        record = structural.simulate_record(oscillator, seed, duration=duration, rate=rate)
        mode = structural.identify_modes(record, rate, [band])
        noise_variances.append((noise * record.std(axis=0).max()) ** 2 / (1 + noise**2))
        stated.append([mode.frequency_deviations, mode.damping_deviations, mode.shape_deviations])
        turn = np.linalg.norm(mode.shapes[0] - shape)
        errors.append([mode.frequencies[0] - frequency, mode.damping[0] - damping, turn])
    cycles, angle = duration * frequency, np.arctan(half_widths)
    edge = half_widths / (1 + half_widths**2)
    laws = [
        frequency**2 * damping / (4 * cycles * (angle - edge)),
        damping / (4 * cycles * (angle + edge - 2 * angle**2 / half_widths)),
        # The force has unit variance, so the noise's variance is the ratio of their spectra.
        (len(shape) - 1) * np.mean(noise_variances) * damping / (cycles * angle),
    ]
    columns = (np.sqrt(laws), np.mean(stated, axis=0)[:, 0], np.sqrt(np.square(errors).mean(0)))
    return dict(zip(("frequency", "damping", "shape"), zip(*columns, strict=True), strict=True))


def weimar_errors(channels: int) -> tuple[np.ndarray, np.ndarray]:
    """The publishers' frequencies, and the relative error of the nearest identified one."""
    published = np.loadtxt(WEIMAR / "reference_modes.csv", delimiter=",", skiprows=1)[:, 0]
    record = np.load(WEIMAR / "measurement_1.npy")[:, :channels]
    quantity = (["velocity"] * 3 + ["acceleration"] * 2 + ["velocity"])[:channels]
    found = structural.identify_modes(record, 256.0, quantity=quantity).frequencies
    return published, np.abs(found[:, None] / published - 1).min(axis=0)


def main() -> None:
    parser = parser_of(__doc__)
    parser.add_argument("--records", type=int, default=50)
    parser.add_argument("--patterns", type=int, nargs="+", default=[0, 1, 2])
    arguments = parser.parse_args()
    for pattern in arguments.patterns:
        seeds = range(1000 * (pattern + 1), 1000 * (pattern + 1) + arguments.records)
        frequency, damping, extras = standard_errors(pattern, seeds)
        covered = np.abs(frequency) < 1.96
        print(
            f"pattern {pattern}: 95% intervals cover {covered.mean():.1%} of frequencies (worst "
            f"mode {covered.mean(axis=0).min():.0%}) and {np.mean(np.abs(damping) < 1.96):.1%} "
            f"of damping ratios; {np.isinf(frequency).sum()} modes missed, {extras} spurious"
        )
    for name, (law, stated, observed) in uncertainty_laws(range(200)).items():
        print(f"{name}: law {law:.3g}, stated {stated:.3g}, observed {observed:.3g}")
    for channels in (5, 6) * WEIMAR.exists():
        for frequency, error in zip(*weimar_errors(channels), strict=True):
            print(f"Weimar frame, {channels} channels, {frequency:.3f} Hz: off by {error:.3%}")


if __name__ == "__main__":
    main()
