PYTHON ?= python3
NEWER_PYTHON ?= python3.13
VENV ?= .venv
BIN := $(VENV)/bin
JAX ?= jax

.PHONY: demo test lint test-versions test-oldest test-newest

demo: $(VENV)/.package
	$(BIN)/jaxbandit run synthetic:captions --algorithm infinite-lucb --algorithm lucb \
		--algorithm empirical-bayes --pulls 5e4 --trials 64 --output output/demo

test: $(VENV)/.tools
	$(BIN)/python -m pytest -q -n auto

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The oldest jax that is supported, and the newest.
test-versions: test-oldest test-newest

test-oldest:
	$(MAKE) test VENV=.venv-oldest PYTHON=python3.11 JAX=jax==0.7.2

test-newest:
	$(MAKE) test VENV=.venv-newest PYTHON=$(NEWER_PYTHON)

$(VENV)/.package: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q '$(JAX)' -e .
	touch $@

$(VENV)/.tools: $(VENV)/.package
	$(BIN)/python -m pip install -q '$(JAX)' -e '.[test,lint]'
	touch $@
