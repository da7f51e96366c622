PYTHON ?= python3
BIN := .venv/bin
OUT ?= runs/spiders-$(shell date +%Y%m%d-%H%M%S)

.PHONY: install train test test-slow benchmark lock

install: .venv/.installed

.venv/.installed: pyproject.toml requirements.lock
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --requirement requirements.lock
	$(BIN)/pip install --quiet --no-deps --no-build-isolation --editable .
	touch $@

train: install
	$(BIN)/approx-mapi train spiders --out $(OUT)

test: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest --numprocesses 2

test-slow: install
	$(BIN)/pytest -m slow

benchmark: install
	$(BIN)/pip install --quiet --constraint requirements.lock torchrl==0.15.0
	$(BIN)/python -m benchmarks $(ARGS)

# Resolves the ranges of pyproject.toml afresh, around the pinned torch.
lock:
	$(PYTHON) -m venv --clear .venv
	$(BIN)/pip install --quiet torch==2.13.0 hatchling editables '.[test]'
	$(BIN)/pip freeze --exclude approx-mapi | sed 's/+cpu$$//' > requirements.lock
