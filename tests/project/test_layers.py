"""The package's layers import one way, and importing it changes nothing."""

import ast
import graphlib
import importlib.util
import subprocess
import sys
from pathlib import Path

import pytest

import semis_jax

PACKAGE = Path(semis_jax.__file__).parent
LAYERS = ["modelling", "maths", "methods", "driver", "reports", "public", "applications"]
LAYERS += ["command", "plugins"]
# Applications may use what the package exports, and its helpers for extras, figures and text.
OPEN_TO_APPLICATIONS = ("semis_jax.applications", "semis_jax.modelling.extras")
OPEN_TO_APPLICATIONS += (
    "semis_jax.reports.plots_style",
    "semis_jax.driver.results.summary.printable",
)


def layer_of(name):
    part = [*name.split("."), ""][1]
    return LAYERS.index(part if part in LAYERS else "public")


def imports():
    """Pairs of dotted names, importer and imported, from inside functions too."""
    for path in sorted(PACKAGE.glob("*/**/*.py")):
        module = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                names = [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                written = "." * node.level + (node.module or "")
                source = importlib.util.resolve_name(written, module.rpartition(".")[0])
                names = [f"{source}.{alias.name}" for alias in node.names]
            else:
                continue
            yield from ((module, name) for name in names if name.split(".")[0] == "semis_jax")


def test_every_folder_is_a_layer_and_imports_only_those_before_it():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == {*LAYERS} - {"public"}
    pairs = list(imports())
    assert pairs and [pair for pair in pairs if layer_of(pair[1]) > layer_of(pair[0])] == []


def test_no_files_import_each_other_in_a_circle():
    modules = {module for module, _ in imports()}
    graph = {module: set() for module in modules}
    for module, name in imports():
        graph[module] |= {name, name.rpartition(".")[0]} & modules
    order = list(graphlib.TopologicalSorter(graph).static_order())  # raises, and names the circle
    assert order.index("semis_jax.modelling.core") < order.index("semis_jax.modelling.model")


def test_applications_and_plugins_use_the_public_interface_only():
    outer = ("semis_jax.applications", "semis_jax.plugins")
    used = {name for module, name in imports() if module.startswith(outer)}
    private = [
        name
        for name in used - {"semis_jax"}
        if name.rpartition(".")[2] not in semis_jax.__all__
        and not name.startswith(OPEN_TO_APPLICATIONS)
    ]
    assert used and private == []


@pytest.mark.slow
def test_importing_changes_no_setting_starts_no_backend_and_loads_no_extra():
    script = """
import sys, jax
before = dict(jax.config.values)
import semis_jax.command.main
assert {name: jax.config.values[name] for name in before} == before
jax.config.update("jax_num_cpu_devices", 2)  # refused once a backend has started
assert sys.modules.keys().isdisjoint("matplotlib corner arviz numpyro h5py bilby pymc".split())
"""
    finished = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (finished.returncode, finished.stdout, finished.stderr) == (0, "", "")
