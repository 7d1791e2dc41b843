PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# Tests and benchmarks start hundreds of processes, each of which would compile all the sources anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test test-slow lint bench soak sketches

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.runnable

# Upright alone, without the tools that test it.
$(VENV)/.runnable: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

demo: $(VENV)/.runnable
	$(BIN)/upright learn magnet

# Each worker has one core, where BLAS's idle threads would spin on the other's.
test: install
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist loadgroup -m "not slow"

test-slow: install
	$(BIN)/python -m pytest --numprocesses 2 -m slow

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: install
	$(BIN)/python -m pip install --quiet --editable ".[bench]"
	$(BIN)/python -m benchmarks

sketches: install
	$(BIN)/python -m tests.firmware_bridge.boards.link_sketches "$(LIBRARIES)"

soak: install
	$(BIN)/python -m benchmarks.seeds
	$(BIN)/python -m benchmarks.swing_ups
	$(BIN)/python -m benchmarks.random_systems
	$(BIN)/python -m benchmarks.random_loops
	$(BIN)/python -m benchmarks.wrong_priors
	$(BIN)/python -m benchmarks.wrong_priors sound
	$(BIN)/python -m benchmarks.wrong_priors rough
	$(BIN)/python -m benchmarks.reckless_policies
	UPRIGHT_FUZZ_INPUTS=500000 $(BIN)/python -m pytest tests/firmware_bridge/test_core_c.py -k sanitizers
