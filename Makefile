# Each target installs what it needs into a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-lowest lint quick bench compare
.PRECIOUS: $(VENV)/.has-%

demo: $(VENV)/.has-plot
	$(BIN)/python -m fastscq demo $(ARGS)

test: $(VENV)/.has-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4 $(ARGS)

# The tests again in an environment of their own, with each ">=" of pyproject.toml read as "==".
test-lowest:
	$(MAKE) test VENV=$(VENV)-lowest PINS="$$($(PYTHON) .ci/lowest.py)"

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

quick: $(VENV)/.has-bench
	$(BIN)/python -m pytest -q benchmarks/test_quick.py $(ARGS)

bench: $(VENV)/.has-bench
	$(BIN)/asv machine --yes
	$(BIN)/asv run $(or $(ARGS),HEAD^!)

compare: $(VENV)/.has-compare
	$(BIN)/python -m benchmarks.compare $(ARGS)

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "fastscq needs Python 3.11 or later: set PYTHON=")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]' $(PINS)
	touch $@
