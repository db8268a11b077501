# `make run ARGS="--cycles 20 --case 2"` passes options on.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
# Every extra but two: a second PyTorch is too large a download, and the tests' tools have no floors.
LOWEST_EXTRAS = $(filter-out train test,$(shell $(BIN)/python -c \
	"import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['optional-dependencies'])"))

.PHONY: run test lint lowest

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

# The lowest versions that pyproject.toml allows, in an environment of their own.
lowest: $(VENV)/installed-test
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(VENV)/lowest
	$(BIN)/uv pip install --quiet --python $(VENV)/lowest --resolution lowest-direct -r pyproject.toml \
		$(addprefix --extra=,$(LOWEST_EXTRAS))
	PYTHONPATH="$(CURDIR)" NUMBA_CACHE_DIR="$(abspath $(VENV))/lowest/kernels" \
		$(VENV)/lowest/$(notdir $(BIN))/python .ci/lowest_versions.py

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/installed-test: $(VENV)/installed
	$(BIN)/python -m pip install --quiet --editable ".[test]" torch==2.13.0
	touch $@
