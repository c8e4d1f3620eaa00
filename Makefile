PYTHON ?= python3
BIN := .venv/bin
FOLDERS := models engine runtime streams local service connectors offline cli
INSTALL = $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint requirements.lock --editable

.PHONY: demo install test quick test-connectors test-platform test-brokers lint types tree bench chaos chaos-run soak upgrade debezium lock

# With exec, a signal to make reaches the demo, which then stops its broker.
demo: .venv/installed-demo
	@exec $(BIN)/ebbtide demo $(if $(BOOTSTRAP),--bootstrap $(BOOTSTRAP)) $(ARGS)

install: .venv/installed

# Many tests wait on a broker, so more processes than cores finish sooner.
JOBS ?= 3
test: lint types
	$(BIN)/pytest --numprocesses $(JOBS) --dist loadfile $(ARGS)

quick: lint types
	$(BIN)/pytest --numprocesses auto --dist loadfile -m "not kafka and not browser and not slow" $(ARGS)

# These mostly wait on timers.
test-connectors: .venv/installed-dev
	$(BIN)/pytest --numprocesses 5 -m stand_in tests/connectors $(ARGS)

# Installs and starts a real Tiledesk, which needs Node 20, and micromamba or else MongoDB and Redis.
test-platform: .venv/installed-dev
	$(BIN)/python -m tests.connectors.platforms.tiledesk_server --install
	$(BIN)/pytest --numprocesses 3 -m platform tests/connectors $(ARGS)

test-brokers: .venv/installed-dev
	$(BIN)/pytest -m slow_broker $(ARGS)

lint: .venv/installed-dev tree
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	cd build/typing && ../../$(BIN)/lint-imports --no-logo --no-cache --config ../../pyproject.toml

types: .venv/installed-dev tree
	cd build/typing && ../../$(BIN)/mypy --config-file ../../pyproject.toml -p ebbtide

# mypy and import-linter cannot follow the package-dir mapping, so they read a tree of links.
tree:
	@mkdir -p build/typing/ebbtide
	@for path in ebbtide/[!_]* ebbtide/__init__.py $(FOLDERS); do ln -sfn ../../../$$path build/typing/ebbtide/; done

BENCH ?= steady worker growth decoding replay fit terms reading report closure_cost routing picks dashboard connector
bench: .venv/installed-dev .venv/installed-bench build/quix/installed
	for name in $(BENCH); do $(BIN)/python -m benchmarks.$$name || exit; done

# The peer pins libraries that clash with ours, so it gets an environment of its own.
build/quix/installed:
	$(PYTHON) -m venv build/quix
	build/quix/bin/python -m pip install --quiet --disable-pip-version-check quixstreams==3.28.1
	@touch $@

chaos: .venv/installed-dev
	$(BIN)/python -m tests.chaos $(ARGS)

chaos-run: .venv/installed-dev
	$(BIN)/python -m tests.chaos.one_process $(ARGS)

soak: .venv/installed-dev
	$(BIN)/python -m tests.soak $(ARGS)

upgrade: .venv/installed-dev
	$(BIN)/python -m tests.chaos.upgrade $(OLD) $(ARGS)

debezium: .venv/installed-dev
	$(BIN)/pytest tests/examples/debezium_pipeline.py

lock: $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip compile --quiet --universal --all-extras --no-header --no-annotate --python-version 3.11 \
		pyproject.toml --output-file requirements.lock

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Ebbtide needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml requirements.lock | $(BIN)/python
	@echo "Installing into .venv"
	@$(INSTALL) .
	@touch $@

.venv/installed-%: pyproject.toml requirements.lock | $(BIN)/python
	@echo "Installing into .venv, with the $* tools"
	@$(INSTALL) '.[$*]'
	@touch $@ .venv/installed
