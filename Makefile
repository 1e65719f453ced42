# Each target makes the virtual environment that it needs. `make test PYTHON=python3.13 VENV=.venv313` uses another.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := -m pip install --quiet --disable-pip-version-check

.PHONY: demo test test-slow test-lowest quick style lint docs notebooks bench

demo: $(VENV)/has-demo
	$(BIN)/python -m smoothjax demo

PYTEST_OPTIONS := -q --numprocesses=auto --maxprocesses=4 --dist=loadfile
PYTEST := $(BIN)/python -m pytest $(PYTEST_OPTIONS)
test: $(VENV)/has-test
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(VENV)/has-test
	$(PYTEST) -m slow $(ARGS)

# Each method against an exact answer, the errors, the stored files and the layout.
QUICK := tests/test_layout.py tests/stored tests/api/test_errors.py tests/api/test_forecast.py tests/model \
	tests/particle/test_paper.py tests/kalman/test_edges.py tests/cli/test_reading.py tests/cli/test_writing.py
quick: style
	$(MAKE) test ARGS="--exitfirst $(QUICK)"

# The same tests, on the lowest version of each dependency that pyproject.toml allows.
test-lowest: $(VENV)-lowest/ready
	$(VENV)-lowest/bin/python -m pytest $(PYTEST_OPTIONS) -m "not slow" $(QUICK) tests/results tests/fit/test_fit.py

style: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

lint: style
	$(BIN)/pyright --pythonpath $(BIN)/python

docs: notebooks
	$(BIN)/mkdocs build --strict

# Each notebook is run, and becomes a page of the manual. `make -j2 docs` runs two at a time.
notebooks: $(patsubst notebooks/%.ipynb,docs/tutorials/%.md,$(wildcard notebooks/*.ipynb))

docs/tutorials/%.md: notebooks/%.ipynb $(shell find smoothjax -name '*.py') $(VENV)/has-docs
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m nbconvert --to markdown --execute --output-dir $(@D) $<

bench: $(VENV)-bench/ready $(VENV)-particles/ready
	$(VENV)-bench/bin/python -m benchmarks --particles-python $(VENV)-particles/bin/python $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python $(PIP) --editable ".[$*]"
	touch $@

# The oldest wheels are for the oldest Python, so this needs Python 3.11 or 3.12.
$(VENV)-lowest/ready: pyproject.toml .ci/lowest.py
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python .ci/lowest.py > $(@D)/constraints.txt
	$(@D)/bin/python $(PIP) --editable ".[test]" --constraint $(@D)/constraints.txt
	touch $@

# `make bench EXTRA=cuda` on a machine with a GPU.
EXTRA ?= demo
$(VENV)-bench/ready: pyproject.toml benchmarks/peers/requirements-jax.txt
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python $(PIP) --editable ".[$(EXTRA)]" --requirement benchmarks/peers/requirements-jax.txt
	touch $@

# `particles` needs NumPy 1, which has no wheels past Python 3.12.
PARTICLES_PYTHON ?= $(PYTHON)
$(VENV)-particles/ready: benchmarks/peers/requirements-particles.txt
	$(PARTICLES_PYTHON) -m venv $(@D)
	$(@D)/bin/python $(PIP) --requirement $<
	touch $@
