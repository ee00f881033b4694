PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-fast test-gpu lint docs

# Through the environment, so that a folder's name stays text.
override DATA := $(value DATA)
export DATA

# Each demo takes the first free folder: runs/demo, runs/demo-2 and so on.
demo: .venv/.installed
	@run=runs/demo n=1; while [ -e $$run ]; do n=$$((n + 1)); run=runs/demo-$$n; done; \
	$(BIN)/python -m harp_dac.train --args.load conf/demo.yml --save_path $$run $${DATA:+"--data=$$DATA"}

test: .venv/.installed-dev
	$(BIN)/pytest --numprocesses 2 --dist worksteal

test-fast: .venv/.installed-dev
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m "not slow"

test-gpu: .venv/.installed-dev
	$(BIN)/pytest tests/gpu

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The site has the repository's layout, so that the same links work in both.
docs: .venv/.installed-dev
	@mkdir -p build/pages && ln -sfn ../../README.md ../../CHANGELOG.md ../../docs build/pages/
	$(BIN)/mkdocs build
	@echo "The API reference is build/site/docs/api.html"

.venv/.installed: setup.cfg
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --editable .
	touch $@

.venv/.installed-dev: .venv/.installed
	$(BIN)/pip install --editable '.[dev]'
	touch $@
