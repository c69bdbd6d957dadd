# PYTHON picks the stack: Python 3.11 gets PyMC 5, and Python 3.12 or newer gets PyMC 6.
PYTHON ?= python3
WORKERS ?= 2
VENV := .venv-$(shell $(PYTHON) -c 'import sys; print("%d.%d" % sys.version_info[:2])')
BIN := $(VENV)/bin
UV_INSTALL := $(BIN)/python -m uv pip install --quiet --compile-bytecode
INSTALL := $(UV_INSTALL) --python $(BIN)/python
# The tests that lean most on the version of a dependency.
CORE_TESTS := tests/weights tests/plots tests/backends tests/model/test_transforms.py \
	tests/draws/test_saved_results.py tests/test_package.py
# CI sets SKIP_CORE, since `test-bounds` runs those tests, and on PyMC 5 also SKIP_ONCE.
ONCE := $(if $(SKIP_ONCE), and not once)
CHOICE := -m "not calibration$(ONCE)" $(if $(SKIP_CORE),$(CORE_TESTS:%=--ignore=%))

.PHONY: demo test test-calibration test-adapters test-bounds lint docs benchmark-tools
.PRECIOUS: $(VENV)/.group-%

demo: $(VENV)/.installed
	$(BIN)/python -m pymc_reweight.demo

test: $(VENV)/.group-test
	$(BIN)/python -m pytest -q -n $(WORKERS) --dist loadfile --ignore tests/adapters $(CHOICE)

test-calibration: $(VENV)/.group-test
	$(BIN)/python -m pytest -q -n $(WORKERS) --ignore tests/adapters -m calibration

test-adapters: $(VENV)/.group-test
	$(BIN)/python -m pytest -q -n $(WORKERS) --dist loadfile tests/adapters $(CHOICE)

# The oldest (RESOLUTION=lowest-direct) or newest versions that the package itself admits. The
# libraries in the test group allow neither.
RESOLUTION ?= highest
test-bounds: $(VENV)/.installed
	$(BIN)/python -m uv venv --quiet --clear --python $(BIN)/python $(VENV)-bounds
	$(UV_INSTALL) --python $(VENV)-bounds/bin/python --resolution $(RESOLUTION) --editable . --group core-test
	$(VENV)-bounds/bin/python -m pytest -q -n $(WORKERS) -m "not calibration$(ONCE)" $(CORE_TESTS)

# mypy's cache can hide an error that a fresh checkout shows.
lint: $(VENV)/.group-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --no-incremental

docs: $(VENV)/.group-docs
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/sphinx-build --quiet --fail-on-warning docs site

benchmark-tools: $(VENV)/.group-benchmark

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet uv
	$(INSTALL) --editable .
	touch $@

$(VENV)/.group-%: $(VENV)/.installed
	$(INSTALL) --editable . --group $*
	touch $@
