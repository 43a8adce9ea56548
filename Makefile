PYTHON ?= python3
VENV ?= .venv
# What the tests install. With `test,gurobi` they also run on Gurobi, under its own licence.
EXTRAS ?= test
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install -q
# Each core has a worker, so idle BLAS threads would only spin in their way.
PYTEST := OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --dist worksteal

.PHONY: demo kernels test test-long lint check-wheel docs

demo: $(VENV)/.demo
	$(BIN)/python examples/diabetes_scad.py

kernels: $(VENV)/.test
	$(BIN)/python -m pyomo_ddnorm --compile

test: kernels
	$(PYTEST)

test-long: kernels
	DDNORM_MODELS=20000 $(PYTEST)

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

check-wheel: $(VENV)/.test
	$(BIN)/python .ci/check_wheel.py

docs: $(VENV)/.docs
	$(BIN)/python docs/write_api.py
	$(BIN)/python -m sphinx -q -E -n -W --keep-going -c docs -d build/doctrees . build/site

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: setup.cfg | $(BIN)/python
	$(INSTALL) -e ".[sklearn]"
	touch $@

# Python writes bytecode for the modules that it imports, which are far fewer than pip would compile.
# The tests start many processes, and each would otherwise parse those modules again.
unexport PYTHONDONTWRITEBYTECODE
$(VENV)/.test: setup.cfg | $(BIN)/python
	$(INSTALL) --no-compile -e ".[$(EXTRAS)]" "ruff==0.17.*" "mypy==2.5.*"
	touch $@

$(VENV)/.docs: setup.cfg | $(BIN)/python
	$(INSTALL) -e ".[docs]"
	touch $@
