PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check $(if $(CI),-c constraints.txt)

.PHONY: install demo quick test apps lint settings dashboard

install: .venv/installed

demo: install
	$(BIN)/nudge demo

quick: .venv/installed-test
	$(BIN)/pytest -n 2 --dist worksteal -m 'not slow'

test: .venv/installed-test
	$(BIN)/pytest -n 3 --dist worksteal

apps: .venv/installed-test
	$(BIN)/uv venv --quiet --allow-existing .venv/apps
	$(BIN)/uv pip install --quiet --python .venv/apps gradio mcp streamlit
	APPS_PYTHON=$(CURDIR)/.venv/apps/bin/python $(BIN)/pytest tests/proxy/test_recipes.py

lint: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

settings: install
	$(BIN)/python -m nudge_scheduler.cli.reference > docs/settings.md

dashboard: .venv/installed-test
	$(BIN)/python -m deploy.grafana.dashboard

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(INSTALL) -e '.[tuning]'
	touch $@

.venv/installed-test: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e '.[tuning,test]'
	touch $@ .venv/installed
