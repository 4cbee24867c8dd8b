"""The model that a user's Python file defines."""

import sys
import traceback
import types
from pathlib import Path

import semis_jax as sj


def load_model(path: Path) -> sj.Model:
    """Run the file as a module, which may import its neighbours, and take its `model`."""
    if not path.exists():
        raise FileNotFoundError(f"The model file {path} doesn't exist.")
    if path.suffix == ".npz":
        raise ValueError(f"{path} isn't a Python file. To read a result, use `semis summary`.")
    source = path.read_bytes()
    module = types.ModuleType(_module_name(path))
    module.__file__ = str(path.absolute())
    # A process pool finds the file's functions by the module's name.
    sys.modules[module.__name__] = module
    sys.path.insert(0, str(path.resolve().parent))
    try:
        exec(compile(_text(source), module.__file__, "exec", dont_inherit=True), vars(module))
    except Exception as error:
        raise ValueError(f"{path}{_line(error, module.__file__)}: {_cause(error)}") from error
    if not hasattr(module, "model"):
        raise ValueError(
            f"{path} defines no `model`. Add one at the top level: "
            "model = semis_jax.Model(log_likelihood, prior)"
        )
    if not isinstance(module.model, sj.Model):
        raise ValueError(
            f"`model` in {path} is a {type(module.model).__name__}, not a semis_jax.Model. "
            "Use Model(log_likelihood, prior), Model.from_numpyro or Model.from_pymc."
        )
    return module.model


def _text(source: bytes) -> str | bytes:
    """Python reads all that editors write but UTF-16, which PowerShell's `>` does."""
    return source.decode("utf-16") if source[:2] in (b"\xff\xfe", b"\xfe\xff") else source


def _module_name(path: Path) -> str:
    """The file's own name, unless a loaded module has it."""
    is_free = path.stem.isidentifier() and path.stem not in sys.modules
    return path.stem if is_free else "semis_model_file"


def _line(error: Exception, filename: str) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == filename]
    if isinstance(error, SyntaxError) and error.filename == filename and error.lineno:
        lines.append(error.lineno)
    return f", line {lines[-1]}" if lines else ""


def _cause(error: Exception) -> str:
    message = error.msg if isinstance(error, SyntaxError) else str(error)
    return " ".join([f"{type(error).__name__}: {message}", *getattr(error, "__notes__", [])])
