# `make run ARGS="--cycles 20 --case 2"` passes options on.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
LOWEST_BIN := $(VENV)/lowest/$(notdir $(BIN))
# Every extra but three: a second PyTorch is too large a download, and the tests' and the site's tools are not the product.
LOWEST_EXTRAS = $(filter-out train test docs,$(shell $(PYTHON) -c \
	"import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['optional-dependencies'])"))

.PHONY: run quick test kernels lint lowest docs reference

run: $(VENV)/installed
	$(BIN)/ris-testbed run --traffic --set waveform.sample_rate_hz=2e6 $(ARGS)

# Compiled once here, and not by each of the tests' processes.
kernels: $(VENV)/installed-test
	$(BIN)/python -c "from testbed import *; run_cycles(Bench(), 1); run_cycles(Bench().changed({'solver.method': 'dcp'}), 1)"

# The direct tests. tests/tiers.py says which those are.
quick: $(VENV)/installed-test
	$(BIN)/python -m pytest -n 2 --dist worksteal -m "not indirect and not slow" $(ARGS)

test: kernels
	$(BIN)/python -m pytest -n 3 --dist worksteal $(ARGS)

lint: $(VENV)/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual as a site, in build/site. A warning, such as a broken link, is an error.
docs: $(VENV)/installed-docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env --conf-dir docs/tools --doctree-dir build/doctrees . build/site
	@echo "Open build/site/index.html"

# The generated part of the reference pages, after a change to a docstring, a flag or a bench-file key.
reference: $(VENV)/installed
	$(BIN)/python -m docs.tools.reference

# The lowest versions that pyproject.toml allows, in an environment of their own.
lowest:
	$(PYTHON) -m venv --clear $(VENV)/lowest
	$(LOWEST_BIN)/python -m pip install --quiet uv
	$(LOWEST_BIN)/uv pip install --quiet --python $(VENV)/lowest --resolution lowest-direct -r pyproject.toml \
		$(addprefix --extra=,$(LOWEST_EXTRAS))
	PYTHONPATH="$(CURDIR)" NUMBA_CACHE_DIR="$(abspath $(VENV))/lowest/kernels" $(LOWEST_BIN)/python .ci/lowest_versions.py

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/installed-docs: $(VENV)/installed
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	touch $@

$(VENV)/installed-test: $(VENV)/installed
	$(BIN)/python -m pip install --quiet --editable ".[test]" torch==2.13.0
	touch $@
