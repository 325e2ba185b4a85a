# Each target sets up what it needs in a virtual environment. Choose its Python with PYTHON=.
ifndef PYTHON
PYTHON := $(shell sh .ci/find-python 3.13 3.12 3.14 3.11)
endif
ifeq ($(PYTHON),)
$(error No suitable Python was found; name one with PYTHON=)
endif
VENV := .venv-$(shell "$(PYTHON)" -c "import sys; print('%d.%d' % sys.version_info[:2])")
BIN := $(VENV)/bin
# These folders hold a few packages that go in front of the environment's own. XLA's GPU compiler
# and ptxas need no GPU, but would make the other tests look for one.
CUDA := $(VENV)-gpu-compiler
CUDA_PYTHON := JAX_PLATFORMS=cpu PYTHONPATH=$(abspath $(CUDA)) $(BIN)/python
BETWEEN := $(VENV)-jax-0.11
LOWEST_VENV := $(VENV)-lowest
QUICK := --dist loadfile -m "not slow and not manual and not gpu"
# The tests that depend on JAX's version: the engine and the primitives, and each public call once.
ON_JAX := tests/engine tests/linalg tests/support tests/test_compilation.py
# Those that depend on the versions of the other packages too.
ON_OTHERS := tests/app tests/learning/test_fit.py tests/models/test_linear.py tests/simulation/sde
BY_VERSION := --dist worksteal -m "versions or not (slow or manual or gpu)"
# XLA's optimizer takes longer over small tests than they take to run without it.
UNOPTIMIZED := JAX_DISABLE_MOST_OPTIMIZATIONS=1
INSTALL := bin/python -m pip install --quiet --disable-pip-version-check
PARALLEL := -m pytest -q --numprocesses auto --maxprocesses 8
PYTEST := $(BIN)/python $(PARALLEL)
# The benchmarks use a GPU where there is one.
GPU := $(shell nvidia-smi -L >/dev/null 2>&1 && echo "--editable .[cuda]")

.PHONY: demo test test-lowest test-between test-slow test-gpu lint examples docs bench bench-gpu
.PHONY: test-embedded install install-lowest install-between install-gpu clean
.PRECIOUS: $(VENV)/group-%

demo: $(VENV)/installed
	$(BIN)/python examples/demo.py
	@printf "\nThe inertial filter beside C++\n\n"
	$(BIN)/python -m benchmarks ins ins-batch

test: $(VENV)/group-test
	$(PYTEST) $(QUICK) $(ARGS)

# With every dependency at the floor that pyproject.toml gives it.
test-lowest: install-lowest
	$(UNOPTIMIZED) $(LOWEST_VENV)/bin/python $(PARALLEL) $(BY_VERSION) $(ON_JAX) $(ON_OTHERS) $(ARGS)

# With the series of JAX between the lowest and the newest.
test-between: install-between $(VENV)/group-test
	$(UNOPTIMIZED) PYTHONPATH=$(abspath $(BETWEEN)) $(PYTEST) $(BY_VERSION) $(ON_JAX) $(ARGS)

# The tests that spend longest compiling.
test-slow: $(VENV)/group-test
	$(UNOPTIMIZED) $(PYTEST) --dist worksteal -m slow $(ARGS)

# Compiles for GPUs, counts the launches and assembles the kernels. It needs Linux, but no GPU.
test-gpu: install-gpu $(VENV)/group-test
	$(CUDA_PYTHON) $(PARALLEL) --dist worksteal -m gpu tests/engine/test_cuda.py $(ARGS)

# The exported C on a Cortex-M4. It needs gcc-arm-none-eabi, its newlib and qemu-system-arm.
test-embedded: $(VENV)/installed
	$(BIN)/python -m benchmarks.embedded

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

bench-gpu: install-gpu $(VENV)/group-bench
	$(CUDA_PYTHON) -m benchmarks.gpu
	$(CUDA_PYTHON) -m benchmarks.gpu_scale
	$(CUDA_PYTHON) -m benchmarks.gpu_sizes

clean:
	rm -rf .venv-* .cache .*_cache build dist figures site *.egg-info

install: $(VENV)/installed
install-lowest: $(LOWEST_VENV)/installed
install-between: $(BETWEEN)/installed
install-gpu: $(CUDA)/installed

$(LOWEST_VENV)/installed: pyproject.toml
	"$(PYTHON)" -m venv $(@D)
	$(@D)/$(INSTALL) "pip>=25.1"
	$(@D)/bin/python .ci/floors.py > $(@D)/floors.txt
	$(@D)/$(INSTALL) --constraint $(@D)/floors.txt --editable ".[cli]" --group test
	touch $@

$(VENV)/installed: pyproject.toml
	"$(PYTHON)" -m venv $(@D)
	$(@D)/$(INSTALL) "pip>=25.1"
	$(@D)/$(INSTALL) --editable ".[cli]"
	touch $@

$(VENV)/group-%: $(VENV)/installed
	$(@D)/$(INSTALL) --group $*
	touch $@

$(BETWEEN)/installed: $(VENV)/installed
	$(VENV)/$(INSTALL) --no-deps --upgrade --target $(@D) "jax==0.11.*" "jaxlib==0.11.*"
	touch $@

# The plugin can lag behind JAX, so it gets the JAX of its own version. The libraries that only a
# GPU would call are left out.
$(CUDA)/installed: $(VENV)/installed
	rm -rf $(@D)
	$(VENV)/$(INSTALL) --no-deps --target $(@D) --group gpu
	version=$$(ls $(@D) | sed -n 's/^jax_cuda13_plugin-\([0-9]*\.[0-9]*\.[0-9]*\).*/\1.*/p') && \
	$(VENV)/$(INSTALL) --no-deps --target $(@D) "jax==$$version" "jaxlib==$$version"
	touch $@
