PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
BUILD := $(INSTALL) --no-build-isolation --config-settings build-dir=$(VENV)/kernel --editable
KERNEL := $(wildcard jaxols/_linalg/kernel/*)
# The accelerators' compilers are large, and need a newer Python than jaxols does.
COMPILE_VENV ?= $(VENV)-compile
COMPILERS ?= gpu-compile
COMPILE_PIP := $(COMPILE_VENV)/bin/python -m pip --quiet --disable-pip-version-check
COMPILE := PYTHONPATH=. $(COMPILE_VENV)/bin/python benchmarks/accelerator.py
# The tests against refits that need no more than pytest's plugins, Hypothesis and mpmath.
DEVICE_TESTS := tests/design/test_leave_out.py tests/factor/test_hard_inputs.py \
	tests/factor/test_derivatives.py tests/factor/test_float32.py tests/factor/test_singular.py \
	tests/ols/test_statistics.py tests/ols/test_paper.py tests/ols/test_cross_validation.py \
	tests/ols/test_columns.py tests/ols/test_mixed_rank.py

.PHONY: run test audit lint docs test-device bench compile clean

run: $(VENV)/.has-runtime
	$(BIN)/python -m jaxols run coverage $(ARGS)

test: $(VENV)/.has-test
	$(BIN)/python -m pytest $(ARGS)

# In the environment at hand, which has the device's JAX. Nothing is installed or built.
test-device:
	$(PYTHON) -m pytest --numprocesses=auto $(DEVICE_TESTS) $(ARGS)

# With ARGS, only the generated designs are audited.
audit: $(VENV)/.has-test
	$(if $(ARGS),,$(BIN)/python -m pytest -m sweep)
	PYTHONPATH=tests $(BIN)/python -m audit.long $(ARGS)

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(KERNEL)

docs: $(VENV)/.has-docs
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.has-benchmark
	$(BIN)/python benchmarks/run.py $(ARGS)

compile: $(COMPILE_VENV)/.has-$(COMPILERS)
	$(COMPILE) $(ARGS)

clean:
	rm -rf $(VENV) $(COMPILE_VENV) .hypothesis .mypy_cache .pytest_cache .ruff_cache site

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

# Only the dependencies stay, so that what is compiled is always the checkout.
$(COMPILE_VENV)/.has-%: pyproject.toml
	@test -f $@ || $(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 12))' || { \
		echo "The compilers need Python 3.12 or later, and $(PYTHON) is $$($(PYTHON) -V 2>&1)." \
			"Name a newer one: make $(MAKECMDGOALS) PYTHON=python3.12" >&2; exit 1; }
	test -f $@ || $(PYTHON) -m venv $(COMPILE_VENV)
	$(COMPILE_PIP) install --config-settings wheel.cmake=false '.[$*]'
	$(COMPILE_PIP) uninstall --yes jaxols
	touch $@
