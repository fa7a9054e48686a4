# Each target installs what it needs into .venv, and again when pyproject.toml changes.
PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
SECONDS = 600
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check

EXTRAS_test := [test]
EXTRAS_lint := [lint]
EXTRAS_interop := [test,pcsc,modem,locust]

.PHONY: demo test lint interop bench fuzz simulate pcaps docs pictures peers
.NOTPARALLEL:

demo: $(VENV)/base.stamp
	@$(BIN)/epdg-client demo

test: $(VENV)/test.stamp
	$(BIN)/pytest -n auto

lint: $(VENV)/lint.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

interop: peers $(VENV)/interop.stamp
	$(BIN)/pytest tests/interop -n 2

bench: peers $(VENV)/test.stamp
	$(BIN)/python -m tests.bench $(ONLY)

fuzz: $(VENV)/fuzz.stamp
	$(BIN)/python -m tests.fuzz --seconds $(SECONDS)

simulate: $(VENV)/test.stamp
	$(BIN)/python -m tests.simulation

docs: $(VENV)/test.stamp
	$(BIN)/python -m tests.config.option_tables
	$(BIN)/python -m tests.library.write_keywords

pictures: $(VENV)/base.stamp
	$(BIN)/python -m tests.docs.pictures

pcaps: peers $(VENV)/test.stamp
	$(BIN)/python -m tests.interop.make_pcaps

# The peers of both labs, tshark and the compiler that pyscard needs.
peers:
	@[ "$$(id -u)" = 0 ] || { echo "This needs root, to install Debian packages and make" \
		"network namespaces. Run: sudo make $(MAKECMDGOALS)" >&2; exit 1; }
	$(PYTHON) -m tests.interop.kernellab install

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || { echo "Python 3.11" \
		"or later is needed. Name one with: make PYTHON=python3.11" >&2; exit 1; }
	@$(PYTHON) -m venv $(VENV)

$(VENV)/fuzz.stamp: $(VENV)/test.stamp
	$(INSTALL) atheris
	@touch $@

$(VENV)/%.stamp: pyproject.toml | $(BIN)/pip
	@echo "Installing epdg-client$(EXTRAS_$*) into $(VENV)"
	@$(INSTALL) --editable '.$(EXTRAS_$*)'
	@touch $@
