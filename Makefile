PYTHON ?= python3
JOBS ?= 4
DEMO := .venv/demo
DEV := .venv/dev
BENCH := .venv/bench
BENCHMARKS := $(shell grep -l __main__ benchmarks/*.py)

# The tests start hundreds of interpreters, each of which would compile everything again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: dev demo test lint bench clean

demo: $(DEMO)/.ready
	$(DEMO)/bin/bcnmesh run paper --steps 2000

dev: $(DEV)/.ready

test: $(DEV)/.ready
	$(DEV)/bin/python -m pytest --numprocesses $(JOBS) --dist loadgroup

lint: $(DEV)/.ready
	$(DEV)/bin/ruff check .
	$(DEV)/bin/ruff format --check .
	$(DEV)/bin/mypy
	$(DEV)/bin/lint-imports

bench: $(BENCH)/.ready
	@status=0; for script in $(BENCHMARKS); do \
		echo "== $$script"; $(BENCH)/bin/python $$script || status=1; \
	done; exit $$status

clean:
	rm -rf .venv

$(DEV)/.ready: EXTRAS := [dev]
$(BENCH)/.ready: EXTRAS := [bench]
$(DEMO)/.ready $(DEV)/.ready $(BENCH)/.ready: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("bcnmesh needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --no-compile --disable-pip-version-check -c constraints.txt -e '.$(EXTRAS)'
	touch $@
