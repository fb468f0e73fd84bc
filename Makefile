PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST_PYTHON ?= python3.10
LOWEST ?= .venv-lowest
# The version of PyTorch to test with. Where PyPI would give a CUDA build, set PIP_EXTRA_INDEX_URL
# to PyTorch's index of CPU builds.
TORCH ?= torch==2.13.0

# An install compiles no module ahead, as most are never imported. The others are kept when they are.
unexport PYTHONDONTWRITEBYTECODE
# The tests run a process on each core, so more threads of BLAS would only compete.
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto

.PHONY: demo test test-slow test-autodiff test-generic test-lowest lint gallery docs notebooks

demo: $(VENV)/.plot
	$(BIN)/manifold-tc demo

test: $(VENV)/.dev
	$(PYTEST) -m "not slow"

# The manual, fuzzing, the released programs, and checks over many seeds.
test-slow: $(VENV)/.dev
	$(PYTEST) -m "slow and not gallery"

# Costs in JAX and PyTorch. The two go in a folder of their own, since pymanopt loads them wherever
# it finds them, which would add seconds to every process that another test starts.
test-autodiff: $(VENV)/.autodiff
	PYTHONPATH=$(abspath $(VENV))/autodiff $(BIN)/python -c "import jax, torch"
	PYTHONPATH=$(abspath $(VENV))/autodiff $(BIN)/python -m pytest -n auto -m autodiff

# Both kinds on another processor's rounding: no vector extensions, and older BLAS kernels.
test-generic: $(VENV)/.dev
	NUMBA_CPU_NAME=generic OPENBLAS_CORETYPE=Nehalem $(BIN)/python -m pytest -n auto

# Both kinds on the oldest Python, and the lowest version of each package that setup.cfg allows.
test-lowest: $(LOWEST)/.lowest
	$(LOWEST)/bin/python -m pytest -n auto

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy manifold_tc
	$(BIN)/lint-imports --no-cache

# Run and check the notebooks and the examples, and keep their outputs.
gallery: $(VENV)/.dev
	rm -rf build/gallery
	MANIFOLD_TC_GALLERY=build/gallery $(PYTEST) -m gallery tests/test_gallery.py

# Not --quiet, which would hide the warnings from --strict too.
docs: gallery
	MANIFOLD_TC_GALLERY=build/gallery $(BIN)/mkdocs build --strict

# Store fresh outputs in the notebooks.
notebooks: gallery
	cp build/gallery/notebooks/*.ipynb notebooks/

# Each stamp stands for one installed extra.
$(VENV)/.plot $(VENV)/.dev: $(VENV)/.%: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@

$(VENV)/.autodiff: $(VENV)/.dev
	$(BIN)/python -m pip install --quiet --no-compile --upgrade --target $(VENV)/autodiff jax "$(TORCH)"
	rm -rf $(VENV)/autodiff/numpy* $(VENV)/autodiff/scipy*
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Each floor becomes an exact pin, so floors that cannot be installed together are an error.
# The oldest pandas reads private fields of dateutil's time zones, which dateutil 3 dropped.
$(LOWEST)/.lowest: setup.cfg
	$(LOWEST_PYTHON) -m venv $(LOWEST)
	sed -nE 's/^ +([A-Za-z0-9_.-]+)(\[.*\])?>=([0-9.]+).*/\1==\3/p' setup.cfg > $(LOWEST)/floors.txt
	echo 'python-dateutil<3' >> $(LOWEST)/floors.txt
	$(LOWEST)/bin/python -m pip install --quiet --constraint $(LOWEST)/floors.txt --editable ".[dev]"
	touch $@
