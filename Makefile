PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST = -m pytest -q -n auto --maxprocesses 4 --dist worksteal $(TESTS)

.PHONY: demo test test-all lint docs notebooks wheel oldest bench bench-accelerator peers pgmax pyhgf

demo: $(VENV)/.has-test
	$(BIN)/bayes-cortex demo --out demo

# The compiler allocates all the time, and is a little faster on huge pages. Only glibc reads this.
test test-all: export GLIBC_TUNABLES ?= glibc.malloc.hugetlb=1:glibc.malloc.top_pad=67108864
test: $(VENV)/.has-test
	$(BIN)/python $(PYTEST) -m "not slow"

test-all: $(VENV)/.has-test
	$(BIN)/python $(PYTEST)
	$(MAKE) notebooks

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# The manual as a site. To search it, serve it: python -m http.server --directory site
docs: $(VENV)/.has-docs
	$(BIN)/mkdocs build

# Add NOTEBOOKS=--inplace to renew the outputs that are committed.
notebooks: $(VENV)/.has-notebooks
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --timeout 600 $(NOTEBOOKS) notebooks/*.ipynb

wheel:
	PYTHON=$(PYTHON) .ci/wheel

# The tests, with each dependency at its lower bound.
oldest:
	$(PYTHON) -m venv .venv-oldest
	sed -n 's/^    "\([a-z0-9-]*\)>=\(.*\)",$$/\1==\2/p' pyproject.toml > .venv-oldest/bounds.txt
	.venv-oldest/bin/pip install --quiet --constraint .venv-oldest/bounds.txt --editable '.[test]'
	.venv-oldest/bin/python $(PYTEST)

# Every figure and picture of docs/results.md, in a few hours on two cores.
bench: peers pgmax pyhgf
	$(BIN)/python -m benchmarks all
	$(BIN)/python -m benchmarks.figures

# Each family on a GPU (the default), or with DEVICE=tpu, against the CPU. DEVICE=cpu needs neither.
DEVICE ?= cuda
bench-accelerator: $(VENV)/.has-$(DEVICE:cpu=formats)
	$(if $(DEVICE:cpu=),,BAYES_CORTEX_VIRTUAL_DEVICES=4) $(BIN)/python -m benchmarks accelerator

peers: $(VENV)/.has-peers

# PGMax needs an older JAX, and so an environment of its own.
pgmax:
	$(PYTHON) -m venv .venv-pgmax
	.venv-pgmax/bin/pip install --quiet jax==0.6.2 numba typing-extensions
	.venv-pgmax/bin/pip install --quiet --no-deps pgmax==0.6.1

# So does pyhgf, which needs Python 3.12: make pyhgf PYTHON_3_12=/path/to/python
PYTHON_3_12 ?= python3.12
pyhgf:
	$(PYTHON_3_12) -m venv .venv-pyhgf
	.venv-pyhgf/bin/pip install --quiet pyhgf==0.3.2

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=/path/to/python")'
	$(PYTHON) -m venv $(VENV)

# One stamp per extra of pyproject.toml.
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	touch $@
