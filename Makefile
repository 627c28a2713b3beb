# Every target first makes .venv, with a Python that Bytewax supports. Set PYTHON to choose one.
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo quick test slow lint api

demo: $(VENV)/.product
	$(BIN)/graphcpd demo

test: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist loadgroup

slow: $(VENV)/.dev
	$(BIN)/pytest -m slow

quick: $(VENV)/.dev
	$(BIN)/pytest -q -m quick

api: $(VENV)/.dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env .ci/api build/api
	@echo "Open build/api/index.html"

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	PYTHON="$(PYTHON)" sh .ci/make-venv $(VENV)

$(VENV)/.product: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.product
