PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Python compiles a module when it is first imported, and most never are.
PIP_INSTALL = $(1)/bin/pip install --quiet --disable-pip-version-check --no-compile
# uv installs the same packages in a sixth of the time: make test UV=uv
UV_INSTALL = $(UV) pip install --quiet --python $(1)/bin/python
INSTALL = $(call $(if $(UV),UV_INSTALL,PIP_INSTALL),$(1))

.PHONY: run test test-slow test-accelerators lint site notebooks bench compare

run: $(VENV)/has-base
	$(BIN)/jaxcem minimize trigonometric --dim 10 --method ce --population 500 --replications 1000
	@echo
	$(BIN)/jaxcem minimize trigonometric --dim 10 --method mras --population 500 --replications 1000

test: $(VENV)/has-test
	$(BIN)/pytest -n auto --dist worksteal -m "not slow" $(TESTS)

# The rest of the method × case grid, other long tests, the manual, the notebooks and the installs.
test-slow: $(VENV)/has-test
	$(BIN)/pytest -n auto --dist worksteal -m slow $(TESTS)

# Compiles for a GPU and a TPU that are not there. Each compiler has an environment of its own.
COMPILE := JAX_PLATFORMS=cpu PYTHONPATH=benchmarks
COMPILER_TESTS := -m pytest -n 2 --noconftest tests/accelerators/test_programs.py
# The tests read the program as it is before LLVM, whose optimisations would change nothing in it.
QUICK_LLVM := JAX_DISABLE_MOST_OPTIMIZATIONS=true
PTXAS = PATH="$$(echo $(CURDIR)/.venv-gpu/lib/*/site-packages/nvidia/cu13/bin):$$PATH"
# libtpu would ask a cloud's metadata server about the machine, so it only ever runs with no network.
OFFLINE_TPU := TPU_SKIP_MDS_QUERY=1 TPU_ACCELERATOR_TYPE=v5litepod-4 TPU_WORKER_HOSTNAMES=localhost \
	TPU_WORKER_ID=0 ALLOW_MULTIPLE_LIBTPU_LOAD=1 unshare -n

test-accelerators: .venv-gpu/has-compiler $(VENV)/has-test
	$(COMPILE) $(PTXAS) $(QUICK_LLVM) JAXCEM_TARGET=gpu .venv-gpu/bin/python $(COMPILER_TESTS) \
		tests/accelerators/test_kernels.py
	@if ! unshare -n true 2>/dev/null; then echo "Skipped the TPU: unshare -n is not allowed here"; \
	elif [ ! -e .venv-tpu/has-compiler ] && ! $(BIN)/pip index versions libtpu >/dev/null 2>&1; then \
		echo "Skipped the TPU: the package index offers no libtpu"; \
	else \
		$(MAKE) .venv-tpu/has-compiler && \
		$(COMPILE) JAXCEM_TARGET=tpu $(OFFLINE_TPU) .venv-tpu/bin/python $(COMPILER_TESTS); \
	fi
	JAXCEM_PATH=accelerator $(BIN)/pytest -n auto --dist worksteal -m "not slow" \
		tests/methods/test_methods.py tests/families/test_families.py

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Builds the manual into site/. Any warning, such as a broken link, fails it.
site: $(VENV)/has-site
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python docs/site/build.py

# Runs the notebooks, and keeps their pictures in them for the site.
NOTEBOOKS ?= notebooks/*.ipynb
notebooks: $(VENV)/has-notebooks $(VENV)/has-site
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python docs/site/run_notebooks.py $(NOTEBOOKS)

# Installs the peers that the scripts in benchmarks/ compare with.
bench: $(VENV)/has-bench

# Times jaxcem beside its peers on this machine's device: make compare JAX="jax[cuda13]"
JAX ?= jax
compare: $(VENV)/has-base
	$(call INSTALL,$(VENV)) "$(JAX)" "evosax>=0.3.2" "optimistix>=0.1"
	$(BIN)/python benchmarks/accelerators.py

# A compiler must match jaxlib's version. The GPU's is that of the newest JAX for this Python, and
# needs none of CUDA's libraries but ptxas and libdevice.
JAX_gpu := jax
JAX_tpu := jax==0.10.1
JAXLIB = $$($(@D)/bin/python -c "import jaxlib; print(jaxlib.__version__)")
COMPILER_gpu = jax-cuda13-plugin==$(JAXLIB) jax-cuda13-pjrt==$(JAXLIB) nvidia-cuda-nvcc nvidia-nvvm
COMPILER_tpu := libtpu==0.0.41

.venv-%/has-compiler: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(call INSTALL,$(@D)) -e . $(JAX_$*) pytest-xdist
	$(call INSTALL,$(@D)) --no-deps $(COMPILER_$*)
	@touch $@

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-base: pyproject.toml | $(BIN)/pip
	$(call INSTALL,$(VENV)) -e .
	@touch $@

# The extra `dev` includes `test`.
$(VENV)/has-dev: pyproject.toml | $(BIN)/pip
	$(call INSTALL,$(VENV)) -e ".[dev]"
	@touch $@ $(VENV)/has-test

$(VENV)/has-%: pyproject.toml | $(BIN)/pip
	$(call INSTALL,$(VENV)) -e ".[$*]"
	@touch $@
