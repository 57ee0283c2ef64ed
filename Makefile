PYTHON ?= python3
BIN := .venv/bin

.PHONY: setup demo test lint stubs bench

setup: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("mcgw needs Python 3.11 or newer: make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	@touch $@

demo: setup
	@$(BIN)/mcgw demo $(ARGS)

test: setup
	$(BIN)/pytest -q -n 3 --dist loadfile -m 'not tooling' $(ARGS)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/buf lint
	$(BIN)/buf format --diff --exit-code
	$(BIN)/python tools/generate_python.py --check

stubs: setup
	$(BIN)/python tools/generate_python.py

bench: setup
	$(BIN)/python tools/bench $(ARGS)
