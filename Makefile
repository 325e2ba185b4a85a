# Each target sets up what it needs in a virtual environment. Choose its Python with PYTHON=.
ifndef PYTHON
PYTHON := $(shell sh .ci/find-python 3.13 3.12 3.14 3.11)
endif
ifeq ($(PYTHON),)
$(error No suitable Python was found; name one with PYTHON=)
endif
VENV := .venv-$(shell "$(PYTHON)" -c "import sys; print('%d.%d' % sys.version_info[:2])")
BIN := $(VENV)/bin
# XLA's GPU compiler and ptxas need no GPU. Their packages would make the other tests look for one.
CUDA_VENV := $(VENV)-cuda
CUDA_PYTHON := JAX_PLATFORMS=cpu $(CUDA_VENV)/bin/python
LOWEST_VENV := $(VENV)-lowest
QUICK := --dist loadfile -m "not slow and not manual and not gpu"
INSTALL := bin/python -m pip install --quiet --disable-pip-version-check
PARALLEL := -m pytest -q --numprocesses auto --maxprocesses 8
PYTEST := $(BIN)/python $(PARALLEL)
# The benchmarks use a GPU where there is one.
GPU := $(shell nvidia-smi -L >/dev/null 2>&1 && echo "--editable .[cuda]")

.PHONY: demo test test-lowest test-slow test-gpu lint examples docs bench bench-gpu clean
.PHONY: install install-lowest install-gpu
.PRECIOUS: $(VENV)/group-% $(CUDA_VENV)/group-%

demo: $(VENV)/installed
	$(BIN)/python examples/demo.py

test: $(VENV)/group-test
	$(PYTEST) $(QUICK) $(ARGS)

# The quick tests, with every dependency at the floor that pyproject.toml gives it.
test-lowest: install-lowest
	$(LOWEST_VENV)/bin/python $(PARALLEL) $(QUICK) $(ARGS)

# The tests that spend longest compiling.
test-slow: $(VENV)/group-test
	$(PYTEST) --dist worksteal -m slow $(ARGS)

# Compiles for GPUs, counts the launches and assembles the kernels. It needs Linux, but no GPU.
test-gpu: install-gpu
	$(CUDA_PYTHON) $(PARALLEL) -m gpu tests/engine/test_cuda.py $(ARGS)

lint: $(VENV)/group-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Runs every script in examples/ and every code block of the manual.
examples: $(VENV)/group-test
	$(PYTEST) --dist worksteal -m manual $(ARGS)

# Builds the manual into site/, and fails on a broken link.
docs: $(VENV)/group-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

bench: $(VENV)/group-bench
	$(if $(GPU),$(VENV)/$(INSTALL) $(GPU))
	$(BIN)/python -m benchmarks $(ARGS)
	$(if $(ARGS)$(filter-out Linux,$(shell uname)),,$(MAKE) bench-gpu)

bench-gpu: $(CUDA_VENV)/group-gpu $(CUDA_VENV)/group-bench
	$(CUDA_PYTHON) -m benchmarks.gpu
	$(CUDA_PYTHON) -m benchmarks.gpu_sizes

clean:
	rm -rf .venv-* .cache .*_cache build dist figures site *.egg-info

install: $(VENV)/installed
install-lowest: $(LOWEST_VENV)/installed
install-gpu: $(CUDA_VENV)/group-gpu

$(LOWEST_VENV)/installed: pyproject.toml
	"$(PYTHON)" -m venv $(@D)
	$(@D)/$(INSTALL) "pip>=25.1"
	$(@D)/bin/python .ci/floors.py > $(@D)/floors.txt
	$(@D)/$(INSTALL) --constraint $(@D)/floors.txt --editable ".[cli]" --group test
	touch $@

$(VENV)/installed $(CUDA_VENV)/installed: pyproject.toml
	"$(PYTHON)" -m venv $(@D)
	$(@D)/$(INSTALL) "pip>=25.1"
	$(@D)/$(INSTALL) --editable ".[cli]"
	touch $@

$(VENV)/group-%: $(VENV)/installed
	$(@D)/$(INSTALL) --group $*
	touch $@

$(CUDA_VENV)/group-%: $(CUDA_VENV)/installed
	$(@D)/$(INSTALL) --group $*
	touch $@
