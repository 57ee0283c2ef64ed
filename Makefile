PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt --editable
BASELINE := protos/baseline.binpb

.PHONY: setup demo test test-tooling lint breaking baseline stubs examples bench dist

# Enough for `make demo` and `make test`. The other targets install what they need besides.
setup: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("mcgw needs Python 3.11 or newer: make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(INSTALL) '.[test]'
	@touch $@

.venv/installed-%: .venv/installed
	$(INSTALL) '.[$*]'
	@touch $@

demo: setup
	@$(BIN)/mcgw demo $(ARGS)

test: setup
	$(BIN)/pytest -q -n 3 --dist loadfile -m 'not tooling' $(ARGS)

# The tests that need more than Python. One that lacks its tool is skipped; .ci/run installs them all.
test-tooling: .venv/installed-dev .venv/installed-bench
	$(BIN)/pytest -q -m tooling $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/buf lint
	$(BIN)/buf format --diff --exit-code
	$(BIN)/python tools/generate_python.py --check

# Fails if the protos would break a partner who built against the baseline.
breaking: .venv/installed-dev
	$(BIN)/buf breaking --against $(BASELINE)

# Takes today's protos as the baseline. Run it for each release.
baseline: .venv/installed-dev
	$(BIN)/buf build --exclude-source-info --output $(BASELINE)

# The Python stubs, which are committed.
stubs: .venv/installed-dev
	$(BIN)/python tools/generate_python.py

# Go, Java and TypeScript stubs with their examples, in build/stubs. ARGS names fewer languages.
examples: setup
	$(BIN)/python tools/generate_stubs.py $(ARGS)

bench: .venv/installed-bench
	$(BIN)/python tools/bench $(ARGS)

# An sdist, and a wheel built from it, in dist/.
dist: .venv/installed-dev
	$(BIN)/python -m build
