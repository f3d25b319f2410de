# `make` runs the workflow and `make test` the tests. Each sets up .venv first.
PYTHON ?= python3
CORES ?= all
BIN := .venv/bin

.PHONY: all test lint schemas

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
