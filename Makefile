PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test test-slow lint bench

run: $(VENV)/has-base
	$(BIN)/jaxcem minimize trigonometric --dim 10 --method ce --population 500 --replications 1000
	@echo
	$(BIN)/jaxcem minimize trigonometric --dim 10 --method mras --population 500 --replications 1000

test: $(VENV)/has-dev
	$(BIN)/pytest -n auto --dist worksteal -m "not slow" $(TESTS)

# The rest of the method × case grid, other long tests, the manual, the notebooks and the installs.
test-slow: $(VENV)/has-dev
	$(BIN)/pytest -n auto --dist worksteal -m slow $(TESTS)

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Installs the peers that the scripts in benchmarks/ compare with.
bench: $(VENV)/has-bench

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-base: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check -e .
	@touch $@

$(VENV)/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check -e ".[$*]"
	@touch $@
