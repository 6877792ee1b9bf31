# Each target sets up what it needs in a virtual environment of its own.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-heavy test-slow test-notebooks test-install test-cuda lint docs notebooks benchmark paper clean

demo: $(VENV)/.base
	$(BIN)/jmmpp demo

# Most tests compile more than they compute. A fit's own programs are still optimised as usual.
QUICKLY = XLA_FLAGS=--xla_backend_optimization_level=0

test: $(VENV)/.test
	$(QUICKLY) $(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile

test-heavy: $(VENV)/.test
	$(QUICKLY) $(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile -m 'heavy and not slow'

test-slow: $(VENV)/.test
	$(BIN)/pytest -n auto --maxprocesses 4 -m slow

test-notebooks: $(VENV)/.test $(VENV)/.notebooks
	$(BIN)/pytest -n auto --maxprocesses 4 -m 'notebook and not slow'

test-install: $(VENV)/.test
	$(BIN)/pytest -n 2 -m install

# The plugin must be of JAX's own version. It goes beside the environment, where only these look.
CUDA = JAX_PLATFORMS=cpu JAX_SKIP_CUDA_CONSTRAINTS_CHECK=1 PYTHONPATH=$(abspath $(VENV))/cuda

test-cuda: $(VENV)/.cuda
	$(CUDA) $(BIN)/pytest -n auto --maxprocesses 4 -m cuda

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/site

notebooks: $(VENV)/.notebooks
	$(BIN)/python notebooks/refresh.py

benchmark: $(VENV)/.test $(VENV)/.notebooks $(VENV)/.cuda $(VENV)/.pymc $(VENV)/.peers
	PYMC_PYTHON=$(VENV)/pymc/bin/python $(CUDA) $(BIN)/python -m benchmarks $(MEASURES)

paper: $(VENV)/.base
	$(BIN)/python -m benchmarks.paper

clean:
	rm -rf $(VENV) jmmpp-demo build

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jmmpp needs Python 3.11 or later: make PYTHON=python3.12 ...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.cuda: $(VENV)/.test
	$(BIN)/python -m pip install --quiet --upgrade --target $(VENV)/cuda \
		"jax-cuda12-plugin==$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)')" \
		nvidia-cuda-nvcc-cu12 nvidia-nvjitlink-cu12
	touch $@

# A peer with requirements of its own.
$(VENV)/.pymc: | $(BIN)/python
	$(PYTHON) -m venv $(VENV)/pymc
	$(VENV)/pymc/bin/python -m pip install --quiet pymc-marketing
	touch $@

$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
