# Python 3.12 and later get PyMC 6, and 3.11 gets PyMC 5. Choose with: make test PYTHON=python3.11
PYTHON ?= $(shell for p in python3.13 python3.12 $$HOME/.pyenv/versions/3.13*/bin/python python3; do $$p -c '' 2>/dev/null && echo $$p && break; done)
VENV ?= .venv
BIN = $(VENV)/bin
BENCHMARKS = scaling against_release together mixing many macro reader garch covariance \
	var primiceri replication tsay_checks

.PHONY: demo test test-slow lint docs notebooks bench bench-all
.PRECIOUS: $(VENV)/.%

demo: $(VENV)/.examples
	$(BIN)/pymc-sv fit sp500 --leverage --seed 1 --output demo-output --force

# Each worker has a core, so BLAS's own threads would only wait on one another.
test test-slow notebooks: export OMP_NUM_THREADS = 1

test: $(VENV)/.test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal -m "not slow" $(TESTS)

test-slow: $(VENV)/.test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal -m slow

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict --quiet

notebooks: $(VENV)/.docs
	$(BIN)/python notebooks/execute.py $(FLAGS)

# FLAGS=--write puts the results into the docs.
bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks.speed $(FLAGS)

bench-all: bench
	for name in $(BENCHMARKS); do $(BIN)/python -m benchmarks.$$name $(FLAGS) || exit; done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Each target installs the extra that it needs, once.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@
