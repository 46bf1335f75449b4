PYTHON ?= python3
BIN := .venv/bin

# Or every process that a test or benchmark starts would compile the whole package again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all lint bench

# Two jobs, since the first report takes as long as the other two together.
demo: .venv/.installed
	@rm -rf demo && mkdir demo
	@$(MAKE) --no-print-directory -j2 demo/report.html demo/aging.html demo/forecast.html
	@echo
	@echo 'Beside that run, a simulated battery was aged until it failed:'
	@sed '/^To try next/,$$d' demo/aging.txt
	@echo 'Open these in a browser:'
	@echo '  demo/report.html    the short run, through the real drivers on imperfect emulators'
	@echo '  demo/aging.html     the aged battery: its trends, the onset of failure and its end of life'
	@echo '  demo/forecast.html  a lithium-ion cell part of the way through its life, with a forecast of the end'
	@printf 'rig: emulated.yaml\ndb: live.db\n' >demo/daemon.yaml
	@echo 'To see the live page, give each of these in a terminal of its own, and open http://127.0.0.1:8420/'
	@echo '  $(BIN)/orchestrator emulate --speed 60 --write-rig demo/emulated.yaml'
	@echo '  $(BIN)/orchestrator serve --config demo/daemon.yaml'
	@echo '  $(BIN)/orchestrator submit schedules/quickstart.yaml --config demo/daemon.yaml'
	@echo 'To go on, give `source $(BIN)/activate` and follow docs/tutorial.md.'

demo/report.html:
	@$(BIN)/orchestrator run schedules/quickstart.yaml --simulate --db demo/quickstart.db
	@$(BIN)/orchestrator report last -o $@ --db demo/quickstart.db

demo/aging.html:
	@$(BIN)/orchestrator rehearse schedules/aging.yaml --db demo/aging.db --set groups=13 --set sample_every=10min \
		--set 'clocks=0.5 Hz, 8 Hz, 125 Hz, 1250 Hz' >demo/aging.txt 2>demo/aging.log || { cat demo/aging.log; exit 1; }
	@$(BIN)/orchestrator report last -o $@ --db demo/aging.db

demo/forecast.html:
	@$(BIN)/orchestrator rehearse schedules/cycle-life.yaml --db demo/forecast.db --set cycles=300 \
		>demo/forecast.log 2>&1 || { cat demo/forecast.log; exit 1; }
	@$(BIN)/orchestrator report last -o $@ --db demo/forecast.db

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
