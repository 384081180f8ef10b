PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: install demo test lint floors bench

install: $(READY)

$(READY): setup.cfg constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt -e ".[dev,pettingzoo,ray]"
	$(BIN)/python -m compileall -q torchsne
	touch $@

demo: $(READY)
	$(BIN)/torchsne online --game patrol --episodes 2000

test: $(READY)
	$(BIN)/pytest -n 2 --dist loadfile

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

floors:
	$(PYTHON) -m venv .floors
	.floors/bin/pip install --quiet -c floors.txt -e ".[dev,pettingzoo,ray]"
	NUMBA_CACHE_DIR=$(CURDIR)/.floors/kernels .floors/bin/pytest -n 2 --dist loadfile

bench: $(READY)
	$(BIN)/python -m scripts.benchmarks.peers
