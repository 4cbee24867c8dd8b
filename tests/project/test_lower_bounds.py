"""The oldest version of each dependency that pyproject.toml allows installs, and works."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[2]
SETTINGS = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
PROJECT = SETTINGS["project"]


def expanded(requirements):
    """With the project's own extras replaced by what they list."""
    for text, requirement in zip(requirements, map(Requirement, requirements), strict=True):
        if requirement.name != PROJECT["name"]:
            yield text
        elif requirement.marker is None or requirement.marker.evaluate():
            for extra in requirement.extras:
                yield from expanded(PROJECT["optional-dependencies"][extra])


def lower_bounds():
    """For all that a user installs. A requirement with no bound has None."""
    wanted = [*SETTINGS["build-system"]["requires"], *PROJECT["dependencies"]]
    found = (
        re.match(r"([\w.-]+)(?:.*>=\s*([\w.]+))?", requirement)
        for requirement in expanded([*wanted, f"{PROJECT['name']}[all]"])
    )
    return {match[1]: match[2] for match in found}


def test_all_that_a_user_installs_has_a_lower_bound():
    bounds = lower_bounds()
    assert {"jax", "h5py", "corner"} <= bounds.keys()
    assert [name for name, version in bounds.items() if version is None] == []


@pytest.mark.long
@pytest.mark.skipif(
    PROJECT["requires-python"] != ">={}.{}".format(*sys.version_info),
    reason="the oldest versions have wheels for the oldest Python",
)
def test_the_lower_bounds_install_and_work(tmp_path):
    unwanted = ("PYTHONPATH", "XLA_FLAGS", "JAX_")
    environment = {name: text for name, text in os.environ.items() if not name.startswith(unwanted)}
    environment |= {"XDG_CACHE_HOME": str(tmp_path / "cache"), "IPYTHONDIR": str(tmp_path)}

    def run(*command):
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr

    # From a copy, so that building leaves nothing in the checkout.
    source = tmp_path / "source"
    shutil.copytree(ROOT / "semis_jax", source / "semis_jax")
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    run(sys.executable, "-m", "venv", "venv")
    python = tmp_path / "venv" / "bin" / "python"
    install = (python, "-m", "pip", "install", "--no-compile", "--only-binary", ":all:")
    run(*install, "wheel", *(f"{name}=={version}" for name, version in lower_bounds().items()))
    run(*install, "--no-index", "--no-build-isolation", f"{source}[all]")
    run(python, Path(__file__).with_name("use_every_dependency.py"))
    shutil.rmtree(tmp_path / "venv")  # most of a gigabyte, which pytest would keep
