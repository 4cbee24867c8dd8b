"""Keep compiled programs on disk, in a folder that is private and whose entries are whole."""

import contextlib
import errno
import importlib
import json
import os
import re
import stat
import tempfile
import zlib
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

# JAX keeps only what took a second to compile, but a run is many smaller programs, and even the
# smallest loads faster than it compiles.
_LEAST_COMPILE_SECONDS = 0.0
_ENTRY = re.compile(r".+-[0-9a-f]{64}-cache")  # JAX's names. No other file is touched.
_CHECKED = "semis_jax-checked.json"  # the entries found whole, so that each is unpacked only once
_ZSTD_MARK = b"\x28\xb5\x2f\xfd"


class SharedFolderError(PermissionError):
    """Someone else could put a program in the cache."""


def enable_cache(path: str | os.PathLike | None = None) -> Path:
    """Keep compiled programs on disk, so that a later session starts sooner.

    Call it once, at any time: it holds for whatever JAX compiles from then on in this process,
    your own functions too. It sets JAX's cache settings, which the library otherwise leaves alone.
    Programs of any size are kept, unless `JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS` says
    otherwise. Entries that were cut short, as by a full disk, are removed, and so compiled again.
    The folder may be deleted between sessions.

    Args:
        path: A local folder, which is made if need be. By default, the folder that JAX already
            has, as from `JAX_COMPILATION_CACHE_DIR`, or else `semis_jax` in `XDG_CACHE_HOME` or
            in `~/.cache`.

    Returns:
        The folder.

    Raises:
        PermissionError: If others can write to the folder, since it holds code that will be run,
            or if you can't. No setting is changed then.

    Examples:
        >>> sj.enable_cache("compiled").name
        'compiled'
    """
    folder = _local(_default_folder() if path is None else path)
    _make(folder)
    _require_private(folder)
    if not os.access(folder, os.W_OK | os.X_OK):
        raise PermissionError(errno.EACCES, "The cache needs a folder to write to", str(folder))
    _remove_bad_entries(folder)
    jax.config.update("jax_enable_compilation_cache", True)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _LEAST_COMPILE_SECONDS)
    # JAX settles on a folder, or on having no cache, when it first compiles.
    compilation_cache.reset_cache()
    return folder


def _default_folder() -> str | Path:
    if chosen := jax.config.values["jax_compilation_cache_dir"]:
        return chosen
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "semis_jax"


def _local(path: str | os.PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"enable_cache takes a folder's path, or nothing, not {path!r}.")
    if not os.fspath(path) or "://" in os.fspath(path):
        raise ValueError(
            f"enable_cache needs the path of a local folder, not {path!r}. For remote storage, "
            "set JAX's own jax_compilation_cache_dir instead."
        )
    return Path(path).expanduser().resolve()


def _make(folder: Path) -> None:
    """Every new folder is private, whatever the umask."""
    for part in [*reversed(folder.parents), folder]:
        if not part.exists():
            part.mkdir(mode=0o700, exist_ok=True)
        elif not part.is_dir():
            raise NotADirectoryError(f"The cache needs a folder, but {part} is a file.")


def _require_private(folder: Path) -> None:
    if os.name != "posix":  # elsewhere, a file's mode doesn't say who may write to it
        return
    status = folder.stat()
    # Whoever can rename a folder can put another in its place. The sticky bit forbids that.
    open_parents = [
        parent
        for parent in folder.parents
        if parent.stat().st_mode & (stat.S_IWOTH | stat.S_ISVTX) == stat.S_IWOTH
    ]
    if _is_anothers(status):
        cause, remedy = "belongs to another user", "Choose a folder of your own"
    elif status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        cause, remedy = "is writable by others", "Choose another, or empty it and chmod it to 700"
    elif open_parents:
        cause, remedy = f"is in {open_parents[0]}, which is writable by others", "Choose another"
    else:
        return
    raise SharedFolderError(
        f"The cache folder {folder} {cause}, and a cache holds code that will be run. {remedy}."
    )


def _is_anothers(status: os.stat_result) -> bool:
    return os.name == "posix" and status.st_uid not in (0, os.geteuid())


def _remove_bad_entries(folder: Path) -> None:
    """JAX writes an entry in place and never replaces one, so a broken one would stay for good."""
    known, whole = _read_checked(folder), {}
    is_open = os.name == "posix" and folder.stat().st_mode & stat.S_IXOTH
    for name in filter(_ENTRY.fullmatch, os.listdir(folder)):
        entry = folder / name
        with contextlib.suppress(OSError):  # another process may be tidying too
            status = entry.stat()
            stamp = [status.st_size, status.st_mtime_ns]
            is_shared = _is_anothers(status) or (is_open and status.st_mode & stat.S_IWOTH)
            verdict = not is_shared and (known.get(name) == stamp or _is_whole(entry.read_bytes()))
            if verdict:
                whole[name] = stamp
            elif verdict is not None:
                entry.unlink()
    if whole != known:
        _write_checked(folder, whole)


def _is_whole(content: bytes) -> bool | None:
    """None if another installation packed it with zstd, which this one can't unpack."""
    unpacker = _zstd_unpacker() if content.startswith(_ZSTD_MARK) else zlib.decompressobj()
    if unpacker is None:
        return None
    try:
        unpacker.decompress(content)
    except Exception:  # each library has an error of its own
        return False
    return unpacker.eof


def _zstd_unpacker() -> Any:
    with contextlib.suppress(ImportError):
        return importlib.import_module("compression.zstd").ZstdDecompressor()
    with contextlib.suppress(ImportError):
        return importlib.import_module("zstandard").ZstdDecompressor().decompressobj()
    return None


def _read_checked(folder: Path) -> dict[str, list[int]]:
    try:
        return dict(json.loads((folder / _CHECKED).read_bytes()))
    except (OSError, TypeError, ValueError):
        return {}


def _write_checked(folder: Path, whole: dict[str, list[int]]) -> None:
    """The list only saves time, so a full disk is no error."""
    with contextlib.suppress(OSError), tempfile.TemporaryDirectory(dir=folder) as scratch:
        draft = Path(scratch, _CHECKED)
        draft.write_text(json.dumps(whole), encoding="utf-8")
        draft.replace(folder / _CHECKED)
