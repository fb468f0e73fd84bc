PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-generic lint docs

demo: $(VENV)/.plot
	$(BIN)/manifold-tc demo

test: $(VENV)/.dev
	$(BIN)/python -m pytest -n auto

# The same on another processor's rounding: no vector extensions, and older BLAS kernels.
test-generic: $(VENV)/.dev
	NUMBA_CPU_NAME=generic OPENBLAS_CORETYPE=Nehalem $(BIN)/python -m pytest -n auto

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy manifold_tc
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict --quiet

# Each stamp stands for one installed extra.
$(VENV)/.plot $(VENV)/.dev: $(VENV)/.%: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
