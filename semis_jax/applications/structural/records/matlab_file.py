"""What a MATLAB file holds, by each value's MATLAB class, whatever the version of the format.

How a value is stored doesn't say what it is: text, logicals, the size of an empty array and the
address of an object are all stored as integers.
"""

import sys
import warnings
import zlib
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse
from scipy.io import matlab

from semis_jax.modelling.extras import require

_NUMERIC = {"double", "single", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}
# Any other class of object, such as a table or a timeseries, might hold a record.
_NEVER_SAMPLES = {"string", "datetime", "duration", "calendarDuration", "categorical"}
_LEAST_BYTES_A_SAMPLE = 2  # a logger's raw counts are int16
_SCIPYS_OWN = ("__header__", "__version__", "__globals__")
_UNKNOWN_LENGTH = sys.maxsize
_LONGEST_NAME = 256  # longer text names no channel, and is left undecoded


class Unread(NamedTuple):
    """A value that isn't an array of real numbers."""

    kind: str
    length: int = 0  # the most samples that it may hold
    is_object: bool = False
    matrix: Any = None  # a sparse one's values, which may be a structure's but are no record


class Elements(NamedTuple):
    """A cell array or a struct array, in MATLAB's order: down the columns."""

    values: list["Value"]
    rows: int
    is_cell: bool


# A dict is one struct, a str is one row of text, and an array is real and in MATLAB's shape.
Value = np.ndarray | str | dict[str, Any] | Elements | Unread


def read_variables(path: Path) -> dict[str, Value]:
    """The file's variables, by name."""
    with path.open("rb") as file:
        try:
            version = matlab.matfile_version(file)[0]
            return (_version_4, _version_5, _version_7_3)[version](file)
        except (ImportError, MemoryError):
            raise
        except Exception as error:  # damage surfaces in zlib, HDF5 or NumPy, as any kind of error
            raise ValueError(
                f"The file is damaged, or isn't a MATLAB file: {str(error).rstrip('.')}. "
                "Copy it or save it again."
            ) from error


def _object(name: str, length: int) -> Unread:
    if name in _NEVER_SAMPLES or name == "function_handle":
        return Unread(name)
    return Unread(name, length, is_object=True)


def _elements(values: list[Value], rows: int, *, is_cell: bool) -> Value:
    return values[0] if len(values) == 1 else Elements(values, rows, is_cell)


def _version_4(file: IO[bytes]) -> dict[str, Value]:
    return {name: _from_scipy(value, value, 0) for name, value in _load(file).items()}


def _version_5(file: IO[bytes]) -> dict[str, Value]:
    """One variable at a time, since scipy before 1.18 gives every object the same name."""
    parts = matlab.varmats_from_mat(file)
    # The objects' contents are in one variable with no name.
    store = sum(value.size for name, part in parts if not name for value in _load(part).values())
    object_length = store // _LEAST_BYTES_A_SAMPLE
    return dict(_variable(name, part, object_length) for name, part in parts if name)


def _variable(name: str, part: IO[bytes], object_length: int) -> tuple[str, Value]:
    try:
        (stored,), (typed,) = _load(part).values(), _load(part, mat_dtype=True).values()
    except (OSError, TypeError, ValueError, zlib.error) as error:
        # scipy fails on some sound values, such as text with an emoji, or an empty function handle.
        kind = scipy.io.whosmat(part)[0][2]
        if kind in ("char", "function") and not isinstance(error, zlib.error):
            return name, Unread(kind)
        raise ValueError(f"its variable {name!r} can't be read ({error})") from error
    if isinstance(stored, matlab.MatlabOpaque) and "s0" in stored.dtype.names:
        name = _text(stored["s0"].item())
    return name, _from_scipy(stored, typed, object_length)


def _load(file: IO[bytes], **options: bool) -> dict[str, Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", np.exceptions.ComplexWarning)
        warnings.filterwarnings("ignore", ".*spmatrix", DeprecationWarning)  # either type will do
        warnings.filterwarnings("error", "Unreadable variable")
        loaded = scipy.io.loadmat(file, **options)
    return {name: value for name, value in loaded.items() if name not in _SCIPYS_OWN}


def _from_scipy(stored: Any, typed: Any, object_length: int) -> Value:
    """Only `typed` tells logicals from integers, and only `stored` keeps an imaginary part."""
    if scipy.sparse.issparse(stored):
        return Unread("sparse", matrix=stored)
    if isinstance(stored, matlab.MatlabOpaque):
        return _object(_text(stored.item()[-2]), object_length)
    if isinstance(stored, matlab.MatlabFunction):
        return Unread("function_handle")
    if isinstance(stored, matlab.MatlabObject):
        return _object(stored.classname, _UNKNOWN_LENGTH)
    if stored is None or stored.size == 0:
        return Unread("empty")
    if stored.dtype.kind in "OV":
        pairs = zip(stored.ravel("F"), typed.ravel("F"), strict=True)
        fields = stored.dtype.names
        values: list[Value] = [
            {field: _from_scipy(one[field], other[field], object_length) for field in fields}
            if fields
            else _from_scipy(one, other, object_length)
            for one, other in pairs
        ]
        return _elements(values, len(stored), is_cell=not fields)
    if stored.dtype.kind == "U":
        return stored.item() if stored.size == 1 else Unread("char")
    if stored.dtype.kind == "c":
        return Unread("complex", max(stored.shape))
    return Unread("logical") if typed.dtype.kind == "b" else stored


def _version_7_3(file: IO[bytes]) -> dict[str, Value]:
    """An HDF5 file, in which the contents of cells, struct arrays and objects are in "#refs#"."""
    with require("h5py", "matlab").File(file, "r") as content:
        store = content.get("#refs#", {}).values() if "#subsystem#" in content else ()
        object_length = sum(getattr(node, "nbytes", 0) for node in store) // _LEAST_BYTES_A_SAMPLE
        return {
            name: _from_hdf5(content[name], content, object_length)
            for name in content
            if not name.startswith("#")
        }


def _from_hdf5(node: Any, content: Any, object_length: int) -> Value:
    def read(child: Any) -> Value:
        return _from_hdf5(child, content, object_length)

    def follow(references: Any) -> list[Value]:
        return [read(content[reference]) for reference in references[()].ravel()]

    name = _text(node.attrs.get("MATLAB_class", ""))
    if "MATLAB_sparse" in node.attrs:
        return Unread("sparse", matrix=_sparse_from_hdf5(node))
    if node.attrs.get("MATLAB_empty", 0):
        return Unread("empty")
    if name not in {*_NUMERIC, "char", "logical", "cell", "struct", ""}:
        return _object(name, object_length if hasattr(node, "dtype") else _UNKNOWN_LENGTH)
    # HDF5 has the axes in reverse, so its own order is MATLAB's.
    if not hasattr(node, "dtype"):
        fields = {field: node[field] for field in node}
        if not fields or not all(map(_is_field_of_an_array, fields.values())):
            return {field: read(child) for field, child in fields.items()}
        columns = zip(*map(follow, fields.values()), strict=True)
        structs: list[Value] = [dict(zip(fields, values, strict=True)) for values in columns]
        return _elements(structs, next(iter(fields.values())).shape[-1], is_cell=False)
    if name == "cell":
        return _elements(follow(node), node.shape[-1], is_cell=True)
    if name == "char":
        is_name = node.size == len(node) <= _LONGEST_NAME
        codes = node[()].astype("<u2").tobytes() if is_name else None
        return Unread("char") if codes is None else codes.decode("utf-16-le", "replace")
    if name == "logical" or node.dtype.kind == "b":
        return Unread("logical")
    if node.dtype.kind == "c" or node.dtype.names:
        return Unread("complex", max(node.shape, default=1))
    return np.asarray(node).T if node.dtype.kind in "fiu" else Unread(f"HDF5 {node.dtype}")


def _sparse_from_hdf5(node: Any) -> Any:
    """Compressed columns, or None if they are complex. A matrix of zeros stores only their ends."""
    values, rows, ends = (np.asarray(node.get(name, ())) for name in ("data", "ir", "jc"))
    if not len(ends) or values.dtype.kind not in "fiu":
        return None
    shape = int(node.attrs["MATLAB_sparse"]), len(ends) - 1
    return scipy.sparse.csc_array((values, rows.astype(int), ends.astype(int)), shape)


def _is_field_of_an_array(node: Any) -> bool:
    """It has a reference for each struct. So has a cell in one struct, but that has a class."""
    return hasattr(node, "dtype") and node.dtype.kind == "O" and "MATLAB_class" not in node.attrs


def _text(value: Any) -> str:
    return value.decode("latin1") if isinstance(value, bytes) else str(value)
