VENV ?= .venv
PYTHON ?= python3
EXTRAS ?= dev
WITH ?=
ARGS ?=
SLOWER := slow or real or gemma or notebooks or examples or browser or cluster
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

.PHONY: demo test test-all test-gpu lint bench results paper check notebooks install

demo: $(VENV)/.installed
	$(BIN)/surgery demo --no-audit --out runs/demo --force
	$(BIN)/surgery-analysis report runs/demo

test: $(VENV)/.installed
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 8 --dist worksteal $(ARGS)

test-all: $(VENV)/.installed
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal -m '$(SLOWER)' $(ARGS)

test-gpu: $(VENV)/.installed
	$(BIN)/python -m pytest -rs -m gpu $(ARGS)

lint: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.installed
	$(BIN)/python -m benchmarks $(ARGS)

results: $(VENV)/.installed
	$(BIN)/python -m studies.results $(ARGS)

paper: $(VENV)/.installed
	$(BIN)/python -m studies.replication $(ARGS)

check: $(VENV)/.installed
	$(BIN)/python -m studies.check $(ARGS)

notebooks: $(VENV)/.installed
	PATH="$(abspath $(BIN)):$$PATH" HF_HUB_DISABLE_PROGRESS_BARS=1 jupyter execute --inplace notebooks/*.ipynb

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(PIP) -e '.[$(EXTRAS)]' $(WITH)
	touch $@
