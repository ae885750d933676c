PYTHON ?= python3
NEWER_PYTHON ?= python3.13
VENV ?= .venv
BIN := $(VENV)/bin
COMPILERS ?= .venv-accelerators
JAX ?= jax

.PHONY: demo check test lint docs notebooks test-versions test-oldest test-newest accelerators

demo: $(VENV)/.package
	$(BIN)/jaxbandit run synthetic:captions --algorithm infinite-lucb --algorithm lucb \
		--algorithm empirical-bayes --pulls 5e4 --trials 64 --output output/demo

# The linters and the quick tier, which has a reference case for each algorithm.
check: lint
	$(BIN)/python -m pytest -q -n auto -m quick

test: $(VENV)/.tools
	$(BIN)/python -m pytest -q -n auto

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual as a searchable site, in output/site. A broken link or anchor fails the build.
docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict
	@echo "To read it, run: $(BIN)/mkdocs serve"

# Runs the notebooks, and stores their outputs in them. ARGS="1 3" picks some.
notebooks: $(VENV)/.tools
	$(BIN)/python -m experiments.notebooks $(ARGS)

# The oldest jax that is supported, and the newest.
test-versions: test-oldest test-newest

test-oldest:
	$(MAKE) test VENV=.venv-oldest PYTHON=python3.11 JAX=jax==0.7.2

test-newest:
	$(MAKE) test VENV=.venv-newest PYTHON=$(NEWER_PYTHON)

# Compiles for a T4, an A100 and a v5e, none of which need be present. The TPU's compiler would ask
# a cloud's metadata service about its host, so it runs with no network, or not at all.
accelerators: $(COMPILERS)/.package
	@if unshare -n true 2>/dev/null; then alone="unshare -n"; \
	elif unshare -rn true 2>/dev/null; then alone="unshare -rn"; \
	else echo "unshare -n is not allowed here, so the v5e is skipped"; skip=--no-tpu; fi; \
	$$alone env JAX_PLATFORMS=cpu TPU_SKIP_MDS_QUERY=1 ENABLE_RUNTIME_UPTIME_TELEMETRY=0 \
		TPU_ACCELERATOR_TYPE=v5litepod-4 TPU_WORKER_HOSTNAMES=localhost TF_CPP_MIN_LOG_LEVEL=2 \
		$(COMPILERS)/bin/python -m experiments.accelerators $$skip $(ARGS)

$(COMPILERS)/.package: pyproject.toml
	test -x $(COMPILERS)/bin/python || $(PYTHON) -m venv $(COMPILERS)
	$(COMPILERS)/bin/python -m pip install -q -e . jax==0.10.2 jax-cuda12-plugin==0.10.2 \
		jax-cuda12-pjrt==0.10.2 nvidia-cuda-nvcc-cu12 libtpu==0.0.42
	touch $@

$(VENV)/.package: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q '$(JAX)' -e .
	touch $@

$(VENV)/.tools: $(VENV)/.package
	$(BIN)/python -m pip install -q '$(JAX)' -e '.[test,lint]'
	touch $@

$(VENV)/.docs: $(VENV)/.package
	$(BIN)/python -m pip install -q '$(JAX)' -e '.[docs]'
	touch $@
