"""`semis modes` and `semis demo frame`."""

import json

import numpy as np
import pytest

from semis_jax.applications import structural
from semis_jax.command.main import main

BUILDING = structural.shear_building([4e6] * 3, [1e3] * 3)


@pytest.fixture
def semis(tmp_path, monkeypatch, capfd):
    """The command, in a folder with one record as an array and as a spreadsheet saves it."""
    monkeypatch.chdir(tmp_path)
    record = structural.simulate_record(BUILDING, 0, rate=50.0)
    np.save("clean.npy", record)
    rows = [";".join(map(str, [i / 50, *row])).replace(".", ",") for i, row in enumerate(record)]
    lines = ["Messung 7", "", "Zeit;OG 1;OG 2;Dach\x1b", "s;m/s²;m/s²;m/s²", *rows, ""]
    (tmp_path / "sheet.csv").write_bytes("\r\n".join(lines).encode("utf-16"))
    return lambda line: (main(line.split()), *capfd.readouterr())


def test_a_spreadsheets_text_gives_the_clean_files_modes(semis):
    clean, sheet = (
        json.loads(semis(f"modes {name} --rate 50 --json")[1])
        for name in ("clean.npy", "sheet.csv")
    )
    np.testing.assert_allclose(clean["frequencies"], BUILDING.frequencies(), rtol=0.01)
    np.testing.assert_allclose(sheet["frequencies"], clean["frequencies"], rtol=1e-6)
    assert sheet["channels"][0] == "OG 1"


def test_bands_and_channels_can_be_chosen(semis):
    status, output, _ = semis("modes sheet.csv --band 4:5 --channels 3,1")
    assert status == 0 and "2 channels at 50 Hz" in output and "Bands: 4:5:1" in output
    assert "Dach?" in output


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("modes clean.npy", "Give the rate"),
        ("modes absent.csv --rate 50", "absent.csv"),
        ("modes clean.npy --rate 0", "positive"),
        ("modes clean.npy --rate 50 --quantity strain", "velocity"),
        ("demo frame --threshold 20", "such as 0.2"),
        ("demo frame --noise -1", "noise"),
    ],
)
def test_bad_input_is_named(semis, line, message):
    status, output, errors = semis(line)
    assert (status, output) == (1, "") and message in errors


@pytest.mark.slow
def test_the_frames_damage_is_located(semis):
    status, output, _ = semis("demo frame --pattern 2 --seed 7 --json")
    report = json.loads(output)
    assert status == 0 and report["reliable"]
    for direction in ("x", "y", "torsion"):
        loss = np.array(report["stiffness_loss"][direction])
        assert np.all(loss[[0, 2]] > 0.4) and np.all(np.abs(loss[[1, 3]]) < 0.15)
        assert report["verdict"][direction][::2] == ["damaged", "damaged"]
    updated, identified = report["updated_frequencies"], report["identified_frequencies"]
    np.testing.assert_allclose(updated, identified, rtol=0.03)
