# Each target makes .venv as it needs it. `make test PYTHON=python3.12 VENV=.venv-3.12` takes
# another Python, and `make test ARGS="-k checkpoint"` passes options to pytest.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Installs compile no bytecode, so that only what is imported pays for it. It must then be kept, or
# each process that a test starts takes seconds longer.
unexport PYTHONDONTWRITEBYTECODE
# A file's tests stay on one worker, where they share their compiled programs.
# OpenBLAS's idle threads spin, which is costly when workers share the cores.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

.PHONY: demo docs test test-slow lint format wheel-check

demo: $(VENV)/has-core
	$(BIN)/semis demo

docs: $(VENV)/has-docs
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m sphinx --fail-on-warning docs build/site $(ARGS)

test: $(VENV)/has-test
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(VENV)/has-dev
	$(PYTEST) -m slow $(ARGS)

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

format: $(VENV)/has-dev
	$(BIN)/ruff check --select I --fix .
	$(BIN)/ruff format .

wheel-check:
	PYTHON=$(PYTHON) bash .ci/check-install wheel

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: set PYTHON.")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --disable-pip-version-check --editable .
	@touch $@

$(VENV)/has-docs $(VENV)/has-test $(VENV)/has-dev: $(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --disable-pip-version-check --editable ".[$*]"
	@touch $@ $(if $(filter dev,$*),$(VENV)/has-docs $(VENV)/has-test)
