# Needs Python 3.11 or later. Every target sets up .venv by itself.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -q -n auto --maxprocesses 4
PEER := .venv-safeopt
DATA_FLAG := $(if $(DATA),--data $(DATA))
TABLES_FLAG := $(if $(TABLES),--tables $(TABLES))

.PHONY: demo test test-slow release-check lint docs bench compare gpu-check

demo: $(VENV)/.installed
	$(BIN)/cpcjax sweep reactor --seeds 256

test: $(VENV)/.installed-dev
	$(PYTEST)

test-slow: $(VENV)/.installed-dev
	$(PYTEST) -m 'slow and not release' --dist loadfile

# Every test, compiled as it is for users.
release-check: $(VENV)/.installed-dev
	$(PYTEST) -m '' --dist loadfile

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.installed-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

bench: $(VENV)/.installed-peers $(PEER)/.installed
	$(BIN)/python -m benchmarks.speed --safeopt $(PEER)/bin/python $(DATA_FLAG)
	$(BIN)/python -m benchmarks.defaults optuna
	$(if $(RELEASE),$(BIN)/python -m benchmarks.waits $(RELEASE))
	$(if $(RELEASE),$(BIN)/python -m benchmarks.batching $(RELEASE))

gpu-check: $(VENV)/.installed
	$(BIN)/python -m benchmarks.device

compare: $(VENV)/.installed-peers
	$(BIN)/python -m benchmarks.defaults $(DATA_FLAG) $(TABLES_FLAG)

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(BIN)/python -m pip install -q -e '.[dev]'
	touch $@

$(VENV)/.installed-docs: $(VENV)/.installed
	$(BIN)/python -m pip install -q -e '.[docs]'
	touch $@

$(VENV)/.installed-peers: $(VENV)/.installed
	$(BIN)/python -m pip install -q -e '.[compare]'
	touch $@

# safeopt needs old libraries, and so Python 3.11 or 3.12.
$(PEER)/.installed:
	$(PYTHON) -m venv $(PEER)
	$(PEER)/bin/python -m pip install -q 'numpy<2' 'scipy==1.12.*' GPy==1.13.2 matplotlib safeopt==0.16
	touch $@
