"""Bayesian FFT modal identification."""

import numpy as np
import pytest
import scipy.linalg

from bench.structural.identification import WEIMAR, standard_errors, uncertainty_laws, weimar_errors
from semis_jax.applications import structural
from semis_jax.applications.structural.identification import band_fit

BUILDING = structural.shear_building([4e6] * 3, [1e3] * 3)


@pytest.fixture(scope="module")
def record():
    return structural.simulate_record(BUILDING, 0, rate=50.0)


def test_the_band_likelihood_and_its_gradient_match_the_dense_formula():
    generator = np.random.default_rng(0)
    frequencies = np.linspace(4, 6, 30)
    lines = generator.normal(size=(30, 4)) + 1j * generator.normal(size=(30, 4))
    point = np.concatenate([[4.8, 5.1, -3, -2.5], generator.normal(size=13)])

    def dense(vector):
        natural, log_damping, force, log_noise, shapes = band_fit.unflatten(vector, 2)
        shapes = shapes / np.linalg.norm(shapes, axis=1, keepdims=True)
        total = 0.0
        for frequency, line in zip(frequencies, lines, strict=True):
            ratio = natural / frequency
            response = 1 / (1 - ratio**2 - 2j * np.exp(log_damping) * ratio)
            root = (shapes.T * response) @ (np.tril(force) + 1j * np.triu(force, 1).T)
            covariance = root @ root.conj().T + np.exp(log_noise) * np.eye(4)
            total += np.linalg.slogdet(covariance)[1]
            total += np.vdot(line, np.linalg.solve(covariance, line)).real
        return total

    unknowns = band_fit.unflatten(point, 2)
    value, gradient = band_fit.negative_log_likelihood(unknowns, frequencies, lines)
    slopes = [(dense(point + step) - dense(point - step)) / 2e-6 for step in 1e-6 * np.eye(17)]
    assert value == pytest.approx(dense(point))
    np.testing.assert_allclose(band_fit.flatten(gradient), slopes, rtol=1e-4, atol=1e-4)


def test_modes_that_overlap_share_a_band():
    """The reduced frame has modes at 48.01 and 48.44 Hz, within one half-power width."""
    frame = structural.reduced_frame()
    modes = structural.identify_modes(structural.simulate_record(frame, 1), 200.0)
    assert len(modes) == 12 and modes.warnings == ()
    assert any(band.low < 48 and band.high > 48.5 for band in modes.bands)
    assert np.all(np.abs(modes.frequencies - frame.frequencies()) < 4 * modes.frequency_deviations)
    assert np.all(np.abs(modes.damping - 0.01) < 4 * modes.damping_deviations)
    exact = (frame.sensors @ scipy.linalg.eigh(*frame.matrices())[1]).T
    cosines = np.abs(np.sum(exact * modes.shapes, axis=1)) / np.linalg.norm(exact, axis=1)
    assert np.all(np.arccos(cosines) < 4 * modes.shape_deviations)
    along = scipy.linalg.block_diag(*np.pad(modes.shapes, ((0, 0), (1, 0))))
    assert np.abs(modes.covariance @ along.T).max() < 1e-12


def test_given_bands_are_used(record):
    modes = structural.identify_modes(record, 50.0, [(10, 21, 2), (4, 5)])
    assert modes.bands == ((4, 5, 1), (10, 21, 2))
    errors = modes.frequencies - BUILDING.frequencies()
    assert np.all(np.abs(errors) < 4 * modes.frequency_deviations)


def test_units_offsets_and_quantities_change_nothing(record):
    frequencies = np.fft.rfftfreq(len(record), 1 / 50.0)
    mixed = record.copy()
    mixed[:, 0] = np.fft.irfft(np.fft.rfft(record[:, 0]) / (2j * np.pi * frequencies.clip(0.5)))
    quantity = ["velocity", "acceleration", "acceleration"]
    plain = structural.identify_modes(record, 50.0)
    other = structural.identify_modes(1e9 * mixed + 1e7, 50.0, quantity=quantity)
    np.testing.assert_allclose(other.frequencies, plain.frequencies, rtol=1e-4)
    np.testing.assert_allclose(other.shapes, plain.shapes, atol=1e-3)


def test_one_channel_is_enough(record):
    modes = structural.identify_modes(record[:, 0], 50.0)
    errors = modes.frequencies - BUILDING.frequencies()
    assert np.all(np.abs(errors) < 4 * modes.frequency_deviations)


def test_a_record_without_sensor_noise_is_identified():
    clean = structural.simulate_record(BUILDING, 2, rate=50.0, noise=0)
    found = structural.identify_modes(clean, 50.0).frequencies
    np.testing.assert_allclose(found, BUILDING.frequencies(), rtol=0.01)


def test_a_steady_tone_gets_a_warning(record):
    hum = 0.3 * record.std() * np.sin(2 * np.pi * 8.3333 * np.arange(len(record)) / 50.0)
    modes = structural.identify_modes(record + hum[:, None], 50.0)
    assert any("8.33" in warning and "steady tone" in warning for warning in modes.warnings)


@pytest.mark.parametrize("bands", [None, [(5, 8)]])
@pytest.mark.parametrize("scales", [[1], [1, 1, 1, 1], [1, 2, 5]])
def test_noise_has_no_modes(scales, bands):
    for seed in range(3):
        noise = np.random.default_rng(seed).normal(size=(5000, len(scales))) * scales
        with pytest.raises(ValueError, match="No mode stands out"):
            structural.identify_modes(noise, 50.0, bands)


@pytest.mark.parametrize(
    ("bands", "message"),
    [
        ([(20, 30)], "between 0 and 25 Hz"),
        ([(4, 6), (5, 7)], "overlaps"),
        ([(4, 4.03)], "FFT lines"),
        ([(4, 5, 0)], "whole number"),
        ((4, 5), "list of"),
    ],
)
def test_bad_bands_are_refused(record, bands, message):
    with pytest.raises(ValueError, match=message):
        structural.identify_modes(record, 50.0, bands)


def test_selecting_and_scaling_keep_the_covariance():
    modes = structural.Modes([1, 2], [[0, 2], [10, 0]], np.diag([1.0, 4, 0, 9, 0, 25])).select([1])
    assert (modes.frequency_deviations[0], modes.shape_deviations[0]) == pytest.approx((3, 0.5))


@pytest.mark.slow
def test_one_mode_follows_the_uncertainty_laws():
    count = 60
    for law, stated, observed in uncertainty_laws(range(count)).values():
        assert stated == pytest.approx(law, rel=0.08)  # the laws are limits for long records
        assert observed == pytest.approx(law, rel=3.5 / np.sqrt(2 * count))


@pytest.mark.skipif(not WEIMAR.exists(), reason=f"the measured record isn't in {WEIMAR}")
def test_the_weimar_frames_published_modes_are_found():
    assert np.sum(weimar_errors(5)[1] < 0.005) >= 10 and np.all(weimar_errors(6)[1] < 0.005)


@pytest.mark.long
def test_frequency_intervals_cover_the_truth():
    errors, _, spurious = standard_errors(1, range(50))
    assert np.mean(np.abs(errors) < 1.96) >= 0.88 and spurious == 0
