# `make` runs the workflow and `make test` the tests. Each sets up .venv first.
PYTHON ?= python3
CORES ?= all
BIN := .venv/bin

.PHONY: all test lint docs references schemas

all: .venv/installed
	$(BIN)/python -m cmm run --cores $(CORES)

test: .venv/installed-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python -m snakemake --lint

# The manual as a site, in site/index.html. Any warning fails the build.
docs: .venv/installed-docs
	$(BIN)/python -m sphinx --fail-on-warning --fresh-env --quiet --conf-dir docs/tools docs site

# Files that are written from the code and kept in git. A test fails while one is out of date.
references: .venv/installed
	$(BIN)/python docs/tools/references.py

schemas: .venv/installed
	$(BIN)/python workflow/schemas/generate.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
