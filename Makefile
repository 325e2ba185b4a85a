# Each target sets up what it needs in a virtual environment. Choose its Python with PYTHON=.
ifndef PYTHON
PYTHON := $(shell sh .ci/find-python 3.13 3.12 3.14 3.11)
endif
ifeq ($(PYTHON),)
$(error No suitable Python was found; name one with PYTHON=)
endif
VENV := .venv-$(shell "$(PYTHON)" -c "import sys; print('%d.%d' % sys.version_info[:2])")
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
PYTEST := $(BIN)/python -m pytest -q --numprocesses auto --maxprocesses 8
# The benchmarks use a GPU where there is one.
GPU := $(shell nvidia-smi -L >/dev/null 2>&1 && echo "--editable .[cuda]")

.PHONY: demo test test-slow lint examples bench clean
.PRECIOUS: $(VENV)/group-%

demo: $(VENV)/installed
	$(BIN)/python examples/demo.py

test: $(VENV)/group-test
	$(PYTEST) --dist loadfile -m "not slow and not manual" $(ARGS)

# The tests that spend longest compiling.
test-slow: $(VENV)/group-test
	$(PYTEST) --dist loadfile -m slow $(ARGS)

lint: $(VENV)/group-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Runs every script in examples/ and every code block of the manual.
examples: $(VENV)/group-test
	$(PYTEST) -m manual $(ARGS)

bench: $(VENV)/group-bench
	$(if $(GPU),$(INSTALL) $(GPU))
	$(BIN)/python -m benchmarks $(ARGS)

clean:
	rm -rf .venv-* .cache .*_cache build dist figures *.egg-info

$(VENV)/installed: pyproject.toml
	"$(PYTHON)" -m venv $(VENV)
	$(INSTALL) "pip>=25.1"
	$(INSTALL) --editable ".[cli]"
	touch $@

$(VENV)/group-%: $(VENV)/installed
	$(INSTALL) --group $*
	touch $@
