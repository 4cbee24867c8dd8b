"""docs/api.md is what the docstrings give."""

import re

import semis_jax
from bench.api_reference import PAGE, render


def test_the_page_is_current():
    assert PAGE.read_text(encoding="utf-8") == render(), "run: python -m bench.api_reference"


def test_every_exported_name_has_an_entry():
    assert set(semis_jax.__all__) <= set(re.findall(r"^### `(\w+)", render(), re.M))
