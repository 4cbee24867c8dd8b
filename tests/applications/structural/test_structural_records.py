"""Records as loggers, spreadsheets and MATLAB save them."""

import re

import numpy as np
import pytest
import scipy.io

from semis_jax.applications.structural import read_record

SAMPLES = np.random.default_rng(0).normal(size=(600, 3)).round(5)
TIMES = np.arange(600) / 256
NAMES = ("north", "east", "roof")


def text(stamp="{:.8f}".format, header="time,north,east,roof\n", samples=SAMPLES, times=TIMES):
    cells = [[f"{value:.5f}" for value in row] for row in samples]
    if stamp:
        cells = [[stamp(time), *row] for time, row in zip(times, cells, strict=True)]
    return header + "".join(",".join(row) + "\n" for row in cells)


def european(content):
    return content.replace(",", ";").replace(".", ",")


def over_midnight(time):
    day, second = (30, f"23:59:{59 + time:09.6f}") if time < 1 else (31, f"00:00:{time - 1:09.6f}")
    return f"2024-03-{day} {second}"


def with_cell(row, column, cell, content=None):
    rows = [line.split(",") for line in (content or text()).splitlines()]
    rows[row - 1][column] = cell
    return "\n".join(map(",".join, rows))


@pytest.fixture
def read(tmp_path):
    def call(content, rate=256.0, **options):
        path = tmp_path / "record.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_record(path, rate, **options)

    return call


FORMS = {
    "clean": text(),
    "no time": text(None, "north,east,roof\n"),
    "title and units": text(header="Test 4, 1.5 m\nRate,256\n\ntime,north,east,roof\ns,g,g,g\n"),
    "settings row": text(header="time,north,east,roof\nGain,0.5,0.5,0.5\n"),
    "commented header": text(header="# time,north,east,roof\n"),
    "decimal commas": european(text()),
    "tabs and decimal commas": european(text()).replace(";", "\t"),
    "spaces": text().replace(",", "   "),
    "comma and space": text().replace(",", ", "),
    "quoted decimal commas": "\n".join(
        '"' + line.replace(";", '","') + '"' for line in european(text()).splitlines()
    ),
    "utf-16": text().replace("\n", "\r\n").encode("utf-16"),
    "utf-16 with no mark": text().encode("utf-16-be"),
    "utf-8 mark": text(None, "north,east,roof\n").encode("utf-8-sig"),
    "code page": text(header="time,north,east,roof\ns,m/s²,m/s²,m/s²\n").encode("cp1252"),
    "empty rows": text().replace("\n", "\n\n,,,\n"),
    "trailing delimiter": text().replace("\n", ",\n"),
    "footer": text() + "End of data\n",
    "rounded times": text("{:.3f}".format),
    "milliseconds": text(lambda time: f"{1000 * time:.3f}", "t [ms],north,east,roof\n"),
    "epoch": text(lambda time: f"{1.7e9 + time:.6f}"),
    "clock": text(over_midnight),
    "count": text(lambda time: f"{256 * time:.0f}", "sample,north,east,roof\n"),
    "labels": text(lambda time: "ok", "status,north,east,roof\n"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(read, form):
    record = read(FORMS[form])
    np.testing.assert_array_equal(record.samples, SAMPLES)
    assert (record.rate, record.channels) == (256.0, NAMES)


@pytest.mark.parametrize("header", ["", "0,1,2\n", "A title\n"])
def test_unnamed_channels_lose_and_gain_no_row(read, header):
    np.testing.assert_array_equal(read(text(None, header)).samples, SAMPLES)


@pytest.mark.parametrize("form", ["clean", "milliseconds", "clock", "epoch"])
def test_the_rate_comes_from_the_times(read, form):
    assert read(FORMS[form], None).rate == pytest.approx(256, rel=1e-5)


def test_one_channel_with_decimal_commas_is_not_two(read):
    content = european(text(None, "roof\n", SAMPLES[:, :1]))
    np.testing.assert_array_equal(read(content).samples, SAMPLES[:, :1])


def test_an_ambiguous_mark_is_asked_for(read):
    content = "a;b\n" + "1,234;2,500\n3,100;1,750\n" * 5
    with pytest.raises(ValueError, match="--decimal"):
        read(content)
    assert read(content, decimal=",").samples[0, 0] == 1.234
    assert read(content, decimal=".").samples[0, 0] == 1234


DIES = np.where((TIMES[:, None] > 1) & [False, True, False], 0.0, SAMPLES)
LOST = {"samples": np.delete(SAMPLES, 300, 0), "times": np.delete(TIMES, 300)}
FAULTS = {
    r"gap at row 40: channel 2 \(east\)": with_cell(40, 2, ""),
    r"gap at row 2: channel 1 \(north\)": with_cell(2, 1, "NaN"),
    "Row 9 has 'OVER' in column roof": with_cell(9, 3, "OVER"),
    "Row 2 has '#DIV/0!'": with_cell(2, 0, "#DIV/0!", FORMS["no time"]),
    r"has '\(0\.\d+\)' in column roof": re.sub(
        r"-([\d.]+)$", r"(\1)", text(samples=SAMPLES - [0, 0, 0.2]), flags=re.M
    ),
    "Row 7 has 5 cells": with_cell(7, 3, "1,2"),
    r"Channel 3 \(roof\) is dead": text(samples=SAMPLES * [1, 1, 0]),
    r"Channel 2 \(east\) is dead: it stays at 0 from row 259": text(samples=DIES),
    r"uneven at row 302: 0\.0078": text(**LOST),
    r"uneven at row 302: 0\.008": text("{:.3f}".format, **LOST),
    r"uneven at row 302: 0\.02": text("{:.2f}".format, **LOST | {"times": LOST["times"] * 2.56}),
    "uneven at row 102": text(times=TIMES + 0.001 * (np.arange(600) == 100)),
    "off an even grid": text(times=TIMES + 0.005 * TIMES**2),
    "gives 128 Hz, but the rate is 256": text(times=2 * TIMES),
    "no column of numbers": "",
    "isn't text": b"PK\x03\x04\x14\x00\x06\x00\x08",
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named(read, message):
    with pytest.raises(ValueError, match=message):
        read(FAULTS[message])


def test_a_dead_channel_can_be_left_out(read):
    record = read(text(samples=DIES), channels=["roof", 1])
    np.testing.assert_array_equal(record.samples, SAMPLES[:, [2, 0]])
    with pytest.raises(ValueError, match="no channel 0"):
        read(text(), channels=[0])


@pytest.mark.parametrize("array", [SAMPLES, SAMPLES.T, np.column_stack([TIMES, SAMPLES])])
def test_numpy_files(tmp_path, array):
    np.save(tmp_path / "record.npy", array)
    np.testing.assert_array_equal(read_record(tmp_path / "record.npy", 256).samples, SAMPLES)


@pytest.mark.parametrize(
    "variables",
    [
        {"acc": SAMPLES, "fs": 256.0, "t": TIMES, "note": "text"},
        {"test": {"data": SAMPLES.T}},
        dict(zip(NAMES, SAMPLES.T, strict=True)),
    ],
)
def test_matlab_files(tmp_path, variables):
    scipy.io.savemat(tmp_path / "record.mat", variables)
    np.testing.assert_array_equal(read_record(tmp_path / "record.mat", 256).samples, SAMPLES)


def test_a_matlab_file_with_two_records_needs_a_choice(tmp_path):
    path = tmp_path / "record.mat"
    scipy.io.savemat(path, {"force": 2 * SAMPLES, "acc": SAMPLES})
    with pytest.raises(ValueError, match="--variable"):
        read_record(path, 256)
    np.testing.assert_array_equal(read_record(path, 256, variable="acc").samples, SAMPLES)


def test_matlab_files_of_version_7_3(tmp_path):
    h5py = pytest.importorskip("h5py")
    path = tmp_path / "record.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        file["acc"] = SAMPLES.T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    np.testing.assert_array_equal(read_record(path, 256).samples, SAMPLES)


@pytest.mark.parametrize("name", ["record.npy", "record.mat"])
@pytest.mark.parametrize("content", [b"", b"not a record" * 30])
def test_a_damaged_binary_file_is_named(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=name):
        read_record(tmp_path / name, 256)
