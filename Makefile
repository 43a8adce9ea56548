PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-long lint

demo: $(VENV)/.demo
	$(BIN)/python examples/diabetes_scad.py

test: $(VENV)/.test
	$(BIN)/python -m tests.compile_kernels
	$(BIN)/python -m pytest -q -n auto

test-long: $(VENV)/.test
	$(BIN)/python -m tests.compile_kernels
	DDNORM_MODELS=20000 $(BIN)/python -m pytest -q -n auto

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[sklearn]"
	touch $@

$(VENV)/.test: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[test]"
	touch $@

$(VENV)/.lint: $(VENV)/.test
	$(BIN)/python -m pip install -q "ruff==0.17.*" "mypy==2.5.*"
	touch $@
