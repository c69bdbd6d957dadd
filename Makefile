# PYTHON picks the stack: Python 3.11 gets PyMC 5, and Python 3.12 or newer gets PyMC 6.
PYTHON ?= python3
VENV := .venv-$(shell $(PYTHON) -c 'import sys; print("%d.%d" % sys.version_info[:2])')
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m uv pip install --quiet --compile-bytecode --python $(BIN)/python

.PHONY: demo test test-adapters lint docs notebooks benchmark-tools
.PRECIOUS: $(VENV)/.group-%

demo: $(VENV)/.installed
	$(BIN)/python -m pymc_reweight.demo

test: $(VENV)/.group-test
	$(BIN)/python -m pytest -q -n 2 --ignore tests/adapters

test-adapters: $(VENV)/.group-test
	$(BIN)/python -m pytest -q -n 2 --dist loadfile tests/adapters

lint: $(VENV)/.group-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.group-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning docs site

notebooks: $(VENV)/.group-docs
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter execute notebooks/*.ipynb

benchmark-tools: $(VENV)/.group-benchmark

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet uv
	$(INSTALL) --editable .
	touch $@

$(VENV)/.group-%: $(VENV)/.installed
	$(INSTALL) --editable . --group $*
	touch $@
