# `make run ARGS="--cycles 20 --case 2"` passes options on.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/$(if $(filter Windows_NT,$(OS)),Scripts,bin)

.PHONY: run test lint

run: $(VENV)/installed
	$(BIN)/ris-testbed run $(ARGS)

test: $(VENV)/installed-test
	$(BIN)/python -c "from controller.beamforming.fast import load_kernels; load_kernels()"
	$(BIN)/python -m pytest -n auto --maxprocesses 4 $(ARGS)

lint: $(VENV)/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/installed-test: $(VENV)/installed
	$(BIN)/python -m pip install --quiet --editable ".[test]" torch==2.13.0
	touch $@
