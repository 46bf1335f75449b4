PYTHON ?= python3
BIN := .venv/bin

# Or every process that a test or benchmark starts would compile the whole package again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all lint bench

demo: .venv/.installed
	@rm -rf demo && mkdir demo
	@$(BIN)/orchestrator run schedules/quickstart.yaml --simulate --db demo/quickstart.db
	@echo
	@$(BIN)/orchestrator report last -o demo/report.html --db demo/quickstart.db
	@echo 'To have `orchestrator` on your path: source $(BIN)/activate'

test: .venv/.test
	$(BIN)/pytest -q -n 2 $(ARGS)

test-all: .venv/.test
	$(BIN)/pytest -q -n 2 -m '' $(ARGS)

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.bench
	$(BIN)/python -m tests.benchmarks $(ARGS)

.venv/.installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q --disable-pip-version-check -c constraints.txt -e .
	@touch $@

.venv/.test .venv/.bench: .venv/.%: .venv/.installed
	$(BIN)/pip install -q --disable-pip-version-check --no-compile -c constraints.txt -e '.[$*]'
	@touch $@
