PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check $(if $(CI),-c constraints.txt)

.PHONY: install demo test lint settings

install: .venv/installed

demo: install
	$(BIN)/nudge demo

test: .venv/installed-test
	$(BIN)/pytest -n 3 --dist worksteal

lint: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

settings: install
	$(BIN)/python -m nudge_scheduler.cli.reference > docs/settings.md

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(INSTALL) -e '.[tuning]'
	touch $@

.venv/installed-test: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e '.[tuning,test]'
	touch $@ .venv/installed
