PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test-env test test-long test-short test-optimised test-slow hunt newest-jax lint docs gallery notebooks bench accelerator

.PRECIOUS: $(VENV)/.%

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp per extra, so that each target installs only what it needs.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@

demo: $(VENV)/.experiments
	$(BIN)/python -m experiments.demo

test-env: $(VENV)/.test

# In the order of collection the docstrings' short examples come last, so neither worker waits long for the other.
test: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 --dist loadfile --no-loadscope-reorder --durations 10

# The manual's code, the first notebook, solves on several devices, ill-posed problems and other costly checks.
test-long: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m 'long and not slow'

# What differs most between releases of JAX, and the models' examples, which the oldest one compiles soonest.
test-short: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m 'not slow' tests/test_closure.py tests/test_own_solver.py \
		tests/test_settings.py tests/test_precision.py tests/test_known_optima.py tests/scale/test_export.py tests/scale/test_shard_map.py \
		tests/checkpoint/test_format.py tests/test_eager.py::test_the_compiler_takes_a_barrier_inside_a_small_loop \
		tests/test_eager.py::test_the_compiler_computes_a_large_unfused_array_once
	$(BIN)/python -m pytest -q -n 2 -m slow jadmm/models

# The README's example and the demo with XLA's default optimisations, which the other tests turn off.
test-optimised: $(VENV)/.test
	JAX_DISABLE_MOST_OPTIMIZATIONS=0 $(BIN)/python -m pytest -q tests/test_demo.py \
		'tests/test_docs.py::test_the_code_of_a_page_runs[README.md]'

# The papers' experiments, every model under the default solver, derivatives under every solver, and other notebooks.
test-slow: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 -m slow

# Random problems with known answers, in search of a false status or derivative.
hunt: $(VENV)/.test
	$(BIN)/python -m tests.hunt

newest-jax: $(VENV)/.test
	$(BIN)/python -m pip install --quiet --upgrade jax jaxlib
	$(BIN)/python -c 'import jax; print("JAX", jax.__version__)'

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy jadmm

# `python -m` puts this folder on the path, where mkdocs.yml looks for docs.hooks.
docs: $(VENV)/.docs
	$(BIN)/python -m zensical build --clean --strict

# Runs the page's code in the folder of its pictures.
gallery: $(VENV)/.experiments
	awk '/^```/ { code = /python/; next } code' docs/gallery.md | MPLBACKEND=agg $(BIN)/python -c \
		'import os, sys; os.chdir("docs/gallery"); exec(sys.stdin.read())'

# Runs the notebooks and stores their outputs, without the times that would change on every run.
notebooks: $(VENV)/.experiments
	$(BIN)/python -m pip install --quiet ipykernel nbconvert
	$(BIN)/jupyter nbconvert --execute --inplace --ExecutePreprocessor.record_timing=False notebooks/*.ipynb
	$(BIN)/python notebooks/shrink_plots.py

bench: $(VENV)/.bench
	$(BIN)/python -m experiments.benchmarks $(if $(VIDEO),--video $(VIDEO)) $(if $(W8A),--w8a $(W8A))

# Answers and times on JAX's default device, against the CPU's. Install JAX for your device into the environment first.
accelerator: | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	$(BIN)/python -m experiments.accelerator $(if $(QUICK),--quick)
