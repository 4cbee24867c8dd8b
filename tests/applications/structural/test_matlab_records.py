"""A MATLAB file's variables are read by their class, in version 5 and in version 7.3."""

import io
import struct
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from semis_jax.applications.structural import read_record

SAMPLES = np.random.default_rng(0).normal(size=(600, 3))
OTHER = np.random.default_rng(1).normal(size=5000)
TIMES = np.arange(600) / 256
NAMES = ("east", "north", "roof")
VECTORS = dict(zip(NAMES, SAMPLES.T, strict=True))
# What stands in an object's place: a mark, its shape and two numbers that lead to its contents.
ADDRESS = np.array([[0xDD000000, 2, 1, 1, 1, 1]], np.uint32).T


class Object(NamedTuple):
    name: str
    store: int = 400  # bytes of contents


def cell(*rows):
    array = np.empty((len(rows), len(rows[0])), object)
    for row, column in np.ndindex(array.shape):
        array[row, column] = rows[row][column]
    return array


def structs(**fields):
    count = len(next(iter(fields.values())))
    array = np.empty((1, count), [(field, object) for field in fields])
    for field, values in fields.items():
        array[field] = cell(list(values))
    return array


def element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def matrix(matlab_class, *parts):
    return element(14, element(6, struct.pack("<II", matlab_class, 0)) + b"".join(parts))


def unnamed(matlab_class, kind, array):
    shape = element(5, struct.pack("<ii", *array.shape))
    return matrix(matlab_class, shape, element(1, b""), element(kind, array.tobytes()))


def save_5(path, variables):
    """scipy writes no objects, so those are added by hand."""
    objects = {name: value for name, value in variables.items() if isinstance(value, Object)}
    plain = {name: value for name, value in variables.items() if name not in objects}
    scipy.io.savemat(path, plain, do_compression=True)
    with path.open("ab") as file:
        for name, value in objects.items():
            texts = [element(1, text.encode()) for text in (name, "MCOS", value.name)]
            file.write(matrix(17, *texts, unnamed(13, 6, ADDRESS)))
        if store := sum(value.store for value in objects.values()):
            file.write(unnamed(9, 2, np.zeros((1, store), np.uint8)))


def save_7_3(path, variables):
    h5py = pytest.importorskip("h5py")

    def refer(values):
        nodes = [put(references, str(len(references) + 1), x) for x in values.T.ravel()]
        return np.array([node.ref for node in nodes], h5py.ref_dtype).reshape(values.T.shape)

    def put(group, name, value):
        def made(matlab_class, data=None, **marks):
            if data is None:
                node = group.create_group(name)
            else:
                node = group.create_dataset(name, data=data, compression="gzip")
            node.attrs["MATLAB_class"] = np.bytes_(matlab_class)
            node.attrs.update({f"MATLAB_{mark}": number for mark, number in marks.items()})
            return node

        if isinstance(value, Object):
            contents = put(references, f"of {name}", np.zeros(value.store, np.uint8))
            file.require_group("#subsystem#")[name] = contents.ref
            return made(value.name, ADDRESS.T, object_decode=3)
        if isinstance(value, str):
            return made("char", np.frombuffer(value.encode("utf-16-le"), "<u2")[:, None])
        if isinstance(value, dict):
            node = made("struct")
            for field, part in value.items():
                put(node, field, part)
            return node
        if scipy.sparse.issparse(value):
            node = made("double", sparse=value.shape[0])
            node.update(data=value.data, ir=value.indices, jc=value.indptr)
            return node
        value = np.atleast_2d(value)
        if value.size == 0:
            return made("double", np.array(value.shape, np.uint64), empty=1)
        if value.dtype.names:
            node = made("struct")
            node.update({field: refer(value[field]) for field in value.dtype.names})
            return node
        if value.dtype == object:
            return made("cell", refer(value))
        if value.dtype == bool:
            return made("logical", value.T.astype(np.uint8))
        if value.dtype == complex:
            return made(
                "double", np.rec.fromarrays([value.T.real, value.T.imag], names="real,imag")
            )
        return made("double" if value.dtype == float else value.dtype.name, value.T)

    with h5py.File(path, "w", userblock_size=512) as file:
        references = file.create_group("#refs#")
        for name, value in variables.items():
            put(file, name, value)
    with path.open("r+b") as header:
        header.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.fixture(params=[save_5, save_7_3], ids=["5", "7.3"])
def saved(request, tmp_path):
    def save(variables):
        request.param(tmp_path / "record.mat", variables)
        return tmp_path / "record.mat"

    return save


CHANNELS = structs(unit="ggg", Name=NAMES, data=SAMPLES.T, place=np.eye(3))
FLAGS = SAMPLES[:, 0] > 0
NUMBERED = ("1", "2", "3")
READABLE = {
    "long text": ({"acc": SAMPLES, "log": "wind from the west. " * 99}, NUMBERED),
    "text as long as a channel": (VECTORS | {"log": "ab" * 300}, NAMES),
    "a logical": (VECTORS | {"valid": FLAGS}, NAMES),
    "a logical in a struct": (VECTORS | {"quality": {"valid": FLAGS}}, NAMES),
    "a long logical": ({"acc": SAMPLES, "mask": OTHER > 0}, NUMBERED),
    "sparse": (VECTORS | {"fe": {"K": scipy.sparse.eye(2000, format="csc")}}, NAMES),
    "empty": ({"acc": SAMPLES, "none": np.zeros((0, 9000))}, NUMBERED),
    "a spectrum": (VECTORS | {"spectrum": np.fft.fft(SAMPLES[:, 0], 1024)}, NAMES),
    "plain objects": (VECTORS | {"site": Object("string"), "start": Object("datetime")}, NAMES),
    "a small table": ({"acc": SAMPLES, "sensors": Object("table")}, NUMBERED),
    "settings in a struct array": ({"acc": SAMPLES, "at": structs(xyz=np.eye(3))}, NUMBERED),
    "struct array": ({"ch": CHANNELS, "window": OTHER[:256]}, NAMES),
    "struct array in a struct": ({"test": {"ch": CHANNELS.T, "t": TIMES}}, NAMES),
    "a clock each": ({"ch": structs(label=NAMES, time=[TIMES] * 3, y=SAMPLES.T)}, NAMES),
    "one name for all": (
        {"ch": structs(name=["acc"] * 3, y=SAMPLES.T)},
        ("ch(1).y", "ch(2).y", "ch(3).y"),
    ),
    "cell": ({"c": cell([TIMES, *SAMPLES.T, 256.0]), "g": OTHER[:9]}, ("c{2}", "c{3}", "c{4}")),
    "cell with a row of names": ({"c": cell(NAMES, SAMPLES.T)}, NAMES),
    "cell with a column of names": ({"c": cell(NAMES, "ggg", SAMPLES.T).T}, NAMES),
    "cell of structs": ({"c": cell([{"name": n, "y": y} for n, y in VECTORS.items()])}, NAMES),
    "a matrix in a cell": ({"c": cell([TIMES, SAMPLES])}, NUMBERED),
}


@pytest.mark.parametrize("case", READABLE)
def test_the_record_is_found(saved, case):
    variables, names = READABLE[case]
    record = read_record(saved(variables), 256)
    np.testing.assert_array_equal(record.samples, SAMPLES)
    assert record.channels == names


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_counts_stored_as_logicals_and_text_are_stored_are_samples(saved, dtype):
    counts = (128 + 20 * SAMPLES).astype(dtype)
    np.testing.assert_array_equal(read_record(saved({"acc": counts}), 256).samples, counts)


# The variables, what the refusal names, and the choice that gives the record.
IN_DOUBT = {
    "a longer vector": ({"ch": CHANNELS, "wind": OTHER}, r"ch\.data.*wind", "ch"),
    "a vector as long": ({"ch": CHANNELS, "wind": OTHER[:600]}, r"ch\.data.*wind", "ch.data"),
    "a cell": ({"c": cell(SAMPLES.T), "wind": OTHER}, r"c \(3 elements.*wind", "c"),
    "two fields": ({"ch": structs(a=SAMPLES.T, v=-SAMPLES.T)}, r"ch\.a.*ch\.v", "ch.a"),
    "two tests": ({"run": structs(acc=[-SAMPLES, SAMPLES])}, r"run\(2\)\.acc", "run(2).acc"),
    "two tests of vectors": (
        {"run": structs(**{name: [-y, y] for name, y in VECTORS.items()})},
        r"run\.east",
        "run(2)",
    ),
    "a timetable": (VECTORS | {"T": Object("timetable")}, r"T \(timetable\)", "east, north,roof"),
    "a long timeseries": (
        {"acc": SAMPLES, "ts": Object("timeseries", 40_000), "site": Object("string")},
        r"ts \(timeseries\)",
        "acc",
    ),
    "a long complex array": ({"acc": SAMPLES, "z": OTHER + 0j}, r"z \(complex\)", "acc"),
    "a longer axis": ({"ch": CHANNELS, "f": np.arange(900.0)}, r"f \(900.*only rise", "ch"),
    "a cell a sample": ({"acc": SAMPLES, "c": cell(OTHER[:120])}, r"c \(120 elements", "acc"),
    "a struct a sample": (
        {"acc": SAMPLES, "log": structs(x=OTHER[:120])},
        r"log\.x \(120 elements",
        "acc",
    ),
}


@pytest.mark.parametrize("case", IN_DOUBT)
def test_a_record_in_doubt_is_named_and_can_be_chosen(saved, case):
    variables, cause, choice = IN_DOUBT[case]
    path = saved(variables)
    with pytest.raises(ValueError, match=f"{cause}.*--variable"):
        read_record(path, 256)
    np.testing.assert_array_equal(read_record(path, 256, variable=choice).samples, SAMPLES)


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        ("char", "text " * 200),
        ("logical", FLAGS),
        ("complex", SAMPLES + 1j),
        ("sparse", scipy.sparse.csc_matrix(SAMPLES)),
        ("empty", np.zeros((0, 3))),
        ("table", Object("table")),
    ],
    ids=lambda value: value[:7] if isinstance(value, str) else "",
)
def test_what_is_no_record_is_refused_by_its_class(saved, kind, value):
    with pytest.raises(ValueError, match=rf"x \({kind}\)"):
        read_record(saved({"x": value, "t": TIMES}), 256)
    with pytest.raises(ValueError, match=rf"x \({kind}\)"):
        read_record(saved({"x": value, "acc": SAMPLES}), 256, variable="x")


@pytest.mark.parametrize(
    "odd", [OTHER[:599], OTHER[:10], np.zeros((0, 0)), FLAGS, SAMPLES[:, 0] + 1j]
)
def test_an_odd_channel_is_named_and_can_be_left_out(saved, odd):
    path = saved({"ch": structs(name=["odd", *NAMES], data=[odd, *SAMPLES.T])})
    with pytest.raises(ValueError, match=r"ch\(1\)\.data .* Leave out channel 'odd'"):
        read_record(path, 256)
    np.testing.assert_array_equal(read_record(path, 256, channels=[2, 3, 4]).samples, SAMPLES)


def test_nothing_that_was_asked_for_is_dropped(saved):
    path = saved(VECTORS | {"wind": OTHER[:599]})
    with pytest.raises(ValueError, match=r"differ in length: east \(600.*wind \(599"):
        read_record(path, 256, variable="east,wind")


def test_a_chosen_test_has_its_own_clock(saved):
    path = saved({"run": structs(t=[TIMES, 2 * TIMES], acc=[SAMPLES, SAMPLES])})
    assert [read_record(path, variable=f"run({i}).acc").rate for i in (1, 2)] == [256, 128]
    with pytest.raises(ValueError, match=r"named 'run\(3\)'. It has: .*run\.acc"):
        read_record(path, variable="run(3)")


@pytest.mark.parametrize("cut", [False, True])
def test_damage_is_named(saved, cut):
    path = saved({"acc": SAMPLES})
    whole = path.read_bytes()
    middle = len(whole) * 2 // 3
    path.write_bytes(whole[:middle] + (b"" if cut else b"\xff" * 64 + whole[middle + 64 :]))
    with pytest.raises(ValueError, match=r"record\.mat: The file is damaged"):
        read_record(path, 256)


def test_text_that_scipy_cannot_decode_is_passed_over(tmp_path):
    """MATLAB counts an emoji as two characters."""
    file = io.BytesIO()
    scipy.io.savemat(file, {"acc": SAMPLES})
    shape, name = element(5, struct.pack("<ii", 1, 2)), element(1, b"note")
    note = matrix(4, shape, name, element(17, "🙂".encode("utf-16-le")))
    (tmp_path / "record.mat").write_bytes(file.getvalue() + note)
    np.testing.assert_array_equal(read_record(tmp_path / "record.mat", 256).samples, SAMPLES)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("testbool_8_WIN64", r"testbools \(logical\)"),
        ("testsparse_4.2c_SOL2", r"testsparse \(sparse\)"),
        ("testcomplex_7.4_GLNX86", r"testcomplex \(complex\)"),
        ("testobject_7.4_GLNX86", r"testobject \(inline\)"),
        ("testfunc_7.4_GLNX86", r"testfunc \(function_handle\)"),
        ("testhdf5_7.4_GLNX86", r"testdouble \(9 numbers\)"),
        ("corrupted_zlib_checksum", "damaged"),
    ],
)
def test_files_that_matlab_wrote(name, cause):
    pytest.importorskip("h5py")
    path = Path(scipy.io.__file__).parent / f"matlab/tests/data/{name}.mat"
    if not path.exists():
        pytest.skip("scipy is installed without its test data")
    with pytest.raises(ValueError, match=cause):
        read_record(path, 256)
