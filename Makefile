PYTHON ?= python3
BIN := .venv/bin
OUT ?= runs/spiders-$(shell date +%Y%m%d-%H%M%S)

# The tests start many processes, and without bytecode each would compile torch anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install train test test-slow test-lowest benchmark suite lock

# What training needs, at the locked versions.
.venv/.trains: pyproject.toml requirements.lock
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint requirements.lock hatchling editables
	$(BIN)/pip install --quiet --no-compile --constraint requirements.lock --no-build-isolation --editable .
	touch $@

# The extras and the tools of the tests as well.
.venv/.installed: .venv/.trains
	$(BIN)/pip install --quiet --no-compile --requirement requirements.lock
	touch $@

install: .venv/.installed

train: .venv/.trains
	$(BIN)/approx-mapi train spiders --out $(OUT)

test: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest --numprocesses 2 --dist worksteal

# The JAX libraries take a while to install, and only slow tests need them.
.venv/.jax: .venv/.installed
	$(BIN)/pip install --quiet --no-compile --constraint requirements.lock jax==0.10.2 gymnax==1.1.0 jaxmarl==0.2.0 jumanji==1.1.2 dm-tree
	touch $@

test-slow: .venv/.jax
	$(BIN)/pytest -m slow --numprocesses 2 --dist worksteal

# The lowest versions that pyproject.toml declares, in an environment of their own.
.venv-lowest/.installed: pyproject.toml
	$(PYTHON) -m venv --clear .venv-lowest
	$(PYTHON) scripts/lowest.py pins > .venv-lowest/pins.txt
	.venv-lowest/bin/pip install --quiet --no-compile --constraint .venv-lowest/pins.txt --editable '.[gymnasium,pettingzoo,onnx]'
	touch $@

test-lowest: .venv-lowest/.installed
	.venv-lowest/bin/python scripts/lowest.py run

ifeq ($(firstword $(ARGS)),gpu)
# The lock file's torch need not suit the GPU's driver, so this part runs on the Python at hand and installs nothing.
benchmark:
	$(PYTHON) -m benchmarks $(ARGS)
else
benchmark: install
	$(BIN)/pip install --quiet --constraint requirements.lock torchrl==0.15.0 stable-baselines3 box2d mobile-env
	$(BIN)/python -m benchmarks $(ARGS)
endif

# A row whose package is not installed says so: docs/suite.md lists them.
suite: install
	$(BIN)/python -m benchmarks.suite $(ARGS)

# Resolves the ranges of pyproject.toml afresh, around the pinned torch.
lock:
	$(PYTHON) -m venv --clear .venv
	$(BIN)/pip install --quiet torch==2.13.0 hatchling editables '.[test]'
	$(BIN)/pip freeze --exclude approx-mapi | sed 's/+cpu$$//' > requirements.lock
