PYTHON ?= python3
BIN := .venv/bin
FOLDERS := models engine streams offline cli

.PHONY: install lint types

install: .venv/installed

.venv/installed: pyproject.toml requirements.lock
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q -c requirements.lock -e .
	touch $@

lint:
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy cannot follow the package-dir mapping, so it reads a tree of links.
types:
	mkdir -p build/typing/ebbtide
	for path in ebbtide/__init__.py $(FOLDERS); do ln -sfn ../../../$$path build/typing/ebbtide/; done
	cd build/typing && ../../$(BIN)/mypy --config-file ../../pyproject.toml -p ebbtide
