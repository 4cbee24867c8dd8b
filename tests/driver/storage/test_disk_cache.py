"""`enable_cache`: programs are kept and found again, in a folder that is private and whole."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from cache_settings import cache_settings, restored_cache_settings

import semis_jax as sj
from semis_jax.driver.storage import disk_cache

# JAX only warns of an entry that it can't read.
pytestmark = pytest.mark.filterwarnings("error")
posix = pytest.mark.skipif(os.name != "posix", reason="modes and owners are those of POSIX")


@pytest.fixture(autouse=True)
def no_cache_yet(monkeypatch):
    monkeypatch.delenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", raising=False)
    with restored_cache_settings():
        jax.config.update("jax_compilation_cache_dir", None)
        yield


def compile_afresh():
    """A new function each time, so that only the disk can spare its compiling."""
    assert jax.jit(lambda x: 2 * x + 1)(np.float32(3)) == 7


def entries(folder):
    return list(folder.glob("*-cache"))


def test_it_takes_effect_after_compiling_and_keeps_the_smallest_program(tmp_path):
    jax.config.update("jax_enable_compilation_cache", False)
    compile_afresh()
    for name in ("first", "second/nested"):
        folder = sj.enable_cache(str(tmp_path / name))
        compile_afresh()
        assert folder == tmp_path / name and len(entries(folder)) == 1


def test_the_default_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert sj.enable_cache() == tmp_path / "semis_jax"
    jax.config.update("jax_compilation_cache_dir", str(tmp_path / "chosen"))
    assert sj.enable_cache() == tmp_path / "chosen"


@posix
def test_a_path_is_made_absolute_and_private_whatever_the_umask(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    umask = os.umask(0)
    try:
        assert sj.enable_cache("a/b") == sj.enable_cache("~/a/b") == tmp_path / "a/b"
    finally:
        os.umask(umask)
    assert (tmp_path / "a/b").stat().st_mode & 0o777 == 0o700


DAMAGE = {
    "empty": lambda whole: b"",
    "half": lambda whole: whole[: len(whole) // 2],
    "a byte short": lambda whole: whole[:-1],
    "zeros for its end": lambda whole: whole[:-100] + bytes(100),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_broken_entry_is_compiled_again(tmp_path, damage):
    sj.enable_cache(tmp_path)
    compile_afresh()
    sj.enable_cache(tmp_path)  # which finds it whole
    (entry,) = entries(tmp_path)
    broken = DAMAGE[damage](entry.read_bytes())
    entry.write_bytes(broken)
    os.utime(entry, (0, 0))  # a file's clock may not have ticked yet
    sj.enable_cache(tmp_path)
    compile_afresh()
    assert entry.read_bytes() != broken
    compile_afresh()


def test_whole_entries_are_unpacked_once_and_other_files_are_left(tmp_path, monkeypatch):
    (tmp_path / "my-cache").write_text("notes")
    (tmp_path / disk_cache._CHECKED).write_text('{"cut sh')
    sj.enable_cache(tmp_path)
    compile_afresh()
    sj.enable_cache(tmp_path)
    monkeypatch.setattr(disk_cache, "_is_whole", pytest.fail)
    sj.enable_cache(tmp_path)
    assert len(entries(tmp_path)) == 2


@posix
@pytest.mark.parametrize(
    ("mode", "path"), [(0o777, "open"), (0o1777, "open"), (0o770, "link"), (0o777, "open/inner")]
)
def test_a_folder_that_others_can_write_to_is_refused(tmp_path, mode, path):
    (tmp_path / "open").mkdir()
    (tmp_path / "open").chmod(mode)
    (tmp_path / "link").symlink_to(tmp_path / "open")
    before = cache_settings()
    with pytest.raises(PermissionError, match=r"open.* writable by others"):
        sj.enable_cache(tmp_path / path)
    assert cache_settings() == before


@posix
def test_another_users_folder_is_refused(tmp_path, monkeypatch):
    if os.geteuid() == 0:
        os.chown(tmp_path, 4321, -1)
    else:
        monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    with pytest.raises(PermissionError, match="another user"):
        sj.enable_cache(tmp_path)


@posix
def test_an_entry_that_others_can_write_to_is_not_run(tmp_path):
    sj.enable_cache(tmp_path)
    compile_afresh()
    entries(tmp_path)[0].chmod(0o666)
    assert entries(sj.enable_cache(tmp_path))  # no one else can reach it
    tmp_path.chmod(0o755)
    assert not entries(sj.enable_cache(tmp_path))


def test_a_bad_path_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(NotADirectoryError, match="file is a file"):
        sj.enable_cache(tmp_path / "file/cache")
    with pytest.raises(ValueError, match="local folder"):
        sj.enable_cache("")
    with pytest.raises(TypeError, match="path"):
        sj.enable_cache(True)


@pytest.mark.slow
def test_a_second_session_loads_a_run_and_gets_the_same_bits(tmp_path):
    script = """
import sys, jax, semis_jax as sj
jax.numpy.ones(3).sum()
sj.enable_cache(sys.argv[1])
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
result = sj.run(0, sj.Model(lambda x: -x**2, sj.Normal(0.0, 1.0)), sj.SuS(200))
print(result.log_evidence.hex(), sum(event.endswith("cache_misses") for event in events))
"""
    environment = {name: value for name, value in os.environ.items() if "JAX" not in name}
    command = [sys.executable, "-c", script, str(tmp_path)]
    first, second = (subprocess.check_output(command, env=environment).split() for _ in "12")
    assert first[0] == second[0] and int(first[1]) > 0 == int(second[1])
