# Every target sets up what it needs in .venv. A stamp file records each finished installation.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench papers schemas constraints

demo: .venv/installed
	$(BIN)/gridmon demo $(DEMO)

test: .venv/installed-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed-bench
	$(BIN)/python -m benchmarks $(BENCH)

papers: .venv/installed-bench
	$(BIN)/python -m benchmarks.papers $(PAPERS)

schemas: .venv/installed
	$(BIN)/python -m monitor.service.json_schemas docs/schemas

# Pins the versions that .venv holds now.
constraints: .venv/installed-test .venv/installed-lint .venv/installed-bench
	$(BIN)/pip list --format freeze --exclude gridmon --exclude pip --exclude setuptools > constraints.txt

$(BIN)/pip:
	$(PYTHON) -m venv .venv

INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable

.venv/installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) .
	touch $@

.venv/installed-%: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) '.[$*]'
	touch $@
