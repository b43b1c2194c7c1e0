# Every target makes its own environment in .venv, and installs lyapx there in editable mode.
PYTHON ?= python3
RANKS ?= 2

BIN := .venv/bin
export PATH := $(CURDIR)/$(BIN):$(PATH)
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --editable
PYTEST := $(BIN)/python -m pytest -n $(RANKS) --dist loadfile

.PHONY: install install-docs demo docs test test-slow lint validate validate-tiny validate-continuum validate-boss validate-dr2

install: .venv/installed
install-docs: .venv/docs-installed

.venv/installed: setup.cfg pyproject.toml
	$(PYTHON) -m venv .venv
	$(INSTALL) '.[mpich,cobaya,test]'
	touch $@

.venv/docs-installed: .venv/installed
	$(INSTALL) '.[docs]'
	touch $@

demo: install
	$(BIN)/mpiexec -n $(RANKS) $(BIN)/lyapx-mock configs/demo.ini
	$(BIN)/lyapx-run configs/demo.ini -n $(RANKS)
	$(BIN)/lyapx-fit configs/demo.ini
	$(BIN)/lyapx-plot configs/demo.ini

# The gallery and the notebook show the demo, so it must be that of the present code.
runs/demo/plots/report.html: configs/demo.ini $(shell find lyapx -name '*.py')
	$(MAKE) demo

docs: install-docs runs/demo/plots/report.html
	$(BIN)/python -m sphinx --fail-on-warning --fresh-env --quiet docs build/docs
	@echo "Open build/docs/index.html"

test: install
	$(PYTEST) -m 'not slow'

test-slow: install
	$(PYTEST) -m slow

lint: install
	$(BIN)/ruff check . bin/*
	$(BIN)/ruff format --check . bin/*
	$(BIN)/mypy lyapx

validate: install
	$(BIN)/python benchmarks/validate.py --jobs $(RANKS) $(STEPS)

validate-tiny: install
	$(BIN)/python benchmarks/validate.py --tiny --jobs $(RANKS) $(STEPS)

validate-continuum: install
	$(BIN)/python benchmarks/validate.py continuum

validate-boss: install
	$(BIN)/python benchmarks/validate.py boss

validate-dr2: install
	$(BIN)/python benchmarks/validate.py desi_dr2
