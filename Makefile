PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
BUILD := $(INSTALL) --no-build-isolation --config-settings build-dir=$(VENV)/kernel --editable
KERNEL := $(wildcard jaxols/_factor/kernel/*)

.PHONY: run test lint docs bench bench-gpu clean

run: $(VENV)/.has-runtime
	$(BIN)/python -m jaxols run coverage $(ARGS)

test: $(VENV)/.has-test
	$(BIN)/python -m pytest $(ARGS)

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(KERNEL)

docs: $(VENV)/.has-docs
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.has-benchmark
	$(BIN)/python benchmarks/run.py $(ARGS)

bench-gpu: $(VENV)/.has-gpu-compile
	$(BIN)/python benchmarks/accelerator.py

clean:
	rm -rf $(VENV) .hypothesis .mypy_cache .pytest_cache .ruff_cache site

# The build tools live in the environment, so that an edit rebuilds only what it must.
$(VENV)/.has-tools:
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) scikit-build-core cmake ninja jaxlib
	touch $@

$(VENV)/.has-runtime: $(VENV)/.has-tools pyproject.toml CMakeLists.txt $(KERNEL)
	$(BUILD) .
	touch $@

# One stamp for each extra, so that a target installs only what it needs.
$(VENV)/.has-%: $(VENV)/.has-runtime
	$(BUILD) '.[$*]'
	touch $@
