PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: run test lint docs bench clean

run: $(VENV)/.has-runtime
	$(BIN)/python -m jaxols run coverage $(ARGS)

test: $(VENV)/.has-test
	$(BIN)/python -m pytest $(ARGS)

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.has-docs
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.has-benchmark
	$(BIN)/python benchmarks/run.py $(ARGS)

clean:
	rm -rf $(VENV) .hypothesis .mypy_cache .pytest_cache .ruff_cache site

$(VENV)/.has-runtime: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --editable .
	touch $@

# One stamp for each extra, so that a target installs only what it needs.
$(VENV)/.has-%: $(VENV)/.has-runtime
	$(INSTALL) --editable '.[$*]'
	touch $@
