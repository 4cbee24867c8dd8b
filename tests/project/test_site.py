"""The site builds with no broken link, and its notebooks run and draw figures."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def test_notebooks_are_stored_without_outputs():
    cells = [cell for path in NOTEBOOKS for cell in json.loads(path.read_bytes())["cells"]]
    assert cells and not any(cell.get("outputs") or cell.get("execution_count") for cell in cells)


def build(pages, site):
    pytest.importorskip("myst_nb")
    options = "--fail-on-warning", "--quiet", "--conf-dir", ROOT / "docs"
    command = [sys.executable, "-m", "sphinx", *options, pages, site]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.mark.slow
def test_a_broken_link_fails_the_build(tmp_path):
    links = "[a](lost-page.md) [b](index.md#lost-heading) ![c](lost-figure.png)"
    (tmp_path / "index.md").write_text(f"# Title\n\n{links}\n")
    built = build(tmp_path, tmp_path / "site")
    assert built.returncode != 0
    assert all(f"lost-{each}" in built.stderr for each in ("page", "heading", "figure"))


@pytest.mark.slow
def test_the_site_builds_and_its_notebooks_run(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)  # so that the kernel draws inline
    site = tmp_path / "site"
    built = build(ROOT / "docs", site)
    assert built.returncode == 0, built.stderr
    for path in NOTEBOOKS:
        page = (site / "notebooks" / f"{path.stem}.html").read_text(encoding="utf-8")
        assert '.png"' in page and "NOT reliable" not in page, path.name
