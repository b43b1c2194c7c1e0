# Every target makes its own environment in .venv, and installs lyapx there in editable mode.
PYTHON ?= python3
RANKS ?= 2

BIN := .venv/bin
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: install demo test test-slow lint

install: .venv/installed

.venv/installed: setup.cfg pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[mpich,cobaya,test]'
	touch $@

demo: install
	$(BIN)/lyapx-mock configs/demo.ini
	$(BIN)/lyapx-run configs/demo.ini -n $(RANKS)
	$(BIN)/lyapx-fit configs/demo.ini
	$(BIN)/lyapx-plot configs/demo.ini

test: install
	$(BIN)/python -m pytest -n $(RANKS) --dist loadfile -m 'not slow'

test-slow: install
	$(BIN)/python -m pytest -n $(RANKS) --dist loadfile -m slow

lint: install
	$(BIN)/ruff check . bin/*
	$(BIN)/ruff format --check . bin/*
	$(BIN)/mypy lyapx
