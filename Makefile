PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt
CORE := setup.py $(shell find edge/native -type f)
CORPUS ?= traffic

.PHONY: demo test dist starter accuracy speed

# DATA=file.csv runs it on your data, and FLAGS='--kpi NAME' says how to read that.
demo: $(VENV)/.core
	$(BIN)/python -m celltide_bench.demo $(if $(DATA),"$(DATA)") $(FLAGS)

test: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/python tools/tensorrt_stubs.py
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

dist: $(VENV)/.dev
	PATH="$(BIN):$$PATH" tools/dist

starter: $(VENV)/.core
	$(BIN)/python -m celltide_export.starter

# CORPUS is the folder of real sets: see docs/accuracy.md.
accuracy: $(VENV)/.peers
	$(BIN)/celltide bench $(addprefix --suite ,accuracy graph-accuracy peaks departures) \
		--data "$(CORPUS)" --work build/trials --jobs 2

# On the models that `make accuracy` has trained on milan.
SPEED := $(addprefix build/trials/milan_,auto tdanet ven fmlp_scaling_1)
speed: $(VENV)/.peers
	$(BIN)/celltide bench $(SPEED:=.ctide) $(SPEED:=.ckpt) $(addprefix --suite ,latency tdc command threads kernels)

# PyTorch comes first and alone, so that a CPU build that pip is set up to find is the one it takes.
$(VENV)/.train: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) $$(grep '^torch==' constraints.txt)
	$(INSTALL) setuptools numpy
	touch $@

$(VENV)/.core: $(VENV)/.train $(CORE)
	$(INSTALL) --no-build-isolation --editable '.[train,serve]'
	touch $@

# TensorRT for RTX builds engines with no GPU. Like the stubs, it must not bring the standard TensorRT with it.
$(VENV)/.dev: $(VENV)/.core
	$(INSTALL) --no-build-isolation --editable '.[dev]'
	$(INSTALL) --no-deps tensorrt-stubs
ifeq ($(shell uname -sm),Linux x86_64)
	$(INSTALL) --only-binary :all: --no-deps tensorrt-rtx-cu12-bindings tensorrt-rtx-cu12-libs
endif
	touch $@

$(VENV)/.peers: $(VENV)/.core
	$(INSTALL) --no-build-isolation --editable '.[peers]'
	touch $@
