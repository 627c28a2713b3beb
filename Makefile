# A target first makes .venv, with a Python that Bytewax supports. Set PYTHON to choose one.
VENV ?= .venv
BIN := $(VENV)/bin
# `lowest` and `wheels` leave .venv alone, and keep uv here.
TOOLS := build/tools
# Only files with quick tests are collected, since some others import the benchmarks' libraries.
QUICK_FILES := from tests.conftest import QUICK; print(*sorted({each.split('::')[0] for each in QUICK}))
LOWEST_TESTS ?= -m quick $$(build/lowest/bin/python -c "$(QUICK_FILES)")

.PHONY: demo quick test slow lowest wheels lint api

demo: $(VENV)/.product
	$(BIN)/graphcpd demo plant

test: $(VENV)/.dev build/newer/.product
	$(BIN)/pytest -n 2 --dist loadgroup

slow: $(VENV)/.dev
	$(BIN)/pytest -m slow

quick: $(VENV)/.dev
	$(BIN)/pytest -q -m quick

# Its environment is made anew each time, so that nothing from an earlier run can hide a wrong bound.
lowest: $(TOOLS)/.ready
	$(TOOLS)/bin/python .ci/dependencies.py lowest build/lowest
	build/lowest/bin/python -m pytest -q $(LOWEST_TESTS)

wheels: $(TOOLS)/.ready
	$(TOOLS)/bin/python .ci/dependencies.py wheels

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

# A plain install on a Python that has no Bytewax. Its tests skip if there is no such Python.
build/newer/.product: pyproject.toml
	if PYTHON="$(NEWER_PYTHON)" sh .ci/make-venv build/newer newer; then \
		build/newer/bin/python -m pip install --quiet --editable . && touch $@; fi

$(TOOLS)/.ready:
	PYTHON="$(PYTHON)" sh .ci/make-venv $(TOOLS)
	$(TOOLS)/bin/python -m pip install --quiet uv
	touch $@
