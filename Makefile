PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt
CORE := setup.py $(shell find edge/native -type f)
CORPUS ?= traffic
FUZZ_SECONDS ?= 1800
KILLS ?= 1000
# PyPI's PyTorch for Linux brings gigabytes of CUDA. With no NVIDIA driver, PyTorch's own CPU build is tried first.
TORCH_INDEX ?= $(if $(shell command -v nvidia-smi),,https://download.pytorch.org/whl/cpu)

C_FILES := $(shell find edge/native tests tools -name '*.[ch]')

.PHONY: demo test format floors fuzz kills dist starter accuracy speed pins

# DATA=file.csv runs it on your data, and FLAGS='--kpi NAME' says how to read that.
demo: $(VENV)/.core
	$(BIN)/python -m celltide_bench.demo $(if $(DATA),"$(DATA)") $(FLAGS)

test: $(VENV)/.dev $(VENV)/.kserve
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/clang-format --dry-run --Werror $(C_FILES)
	$(BIN)/python tools/tensorrt_stubs.py
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

format: $(VENV)/.dev
	$(BIN)/ruff check --fix-only --quiet .
	$(BIN)/ruff format .
	$(BIN)/clang-format -i $(C_FILES)

# A part of the tests that uses each library, on the oldest versions that pyproject.toml allows.
FLOOR_TESTS ?= tests/edge/data tests/edge/api/test_functions.py tests/edge/api/test_plotting.py tests/formats \
	tests/export/test_export.py tests/training/test_clustering.py tests/edge/service/test_process.py::test_rows
floors: $(VENV)/.floors
	$(VENV)/floors/bin/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal $(FLOOR_TESTS)

fuzz: $(VENV)/.dev
	CELLTIDE_FUZZ_SECONDS=$(FUZZ_SECONDS) $(BIN)/pytest -s tests/edge/native/test_library.py -k fuzzing

# Kills the service during intake, and compares its end with the batch command's.
kills: $(VENV)/.core
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m celltide_bench.kills --kills $(KILLS) --out build/kills.json

dist: $(VENV)/.dev
	PATH="$(BIN):$$PATH" tools/dist

starter: $(VENV)/.core
	$(BIN)/python -m celltide_export.starter

# CORPUS is the folder of real sets: see docs/accuracy.md.
ACCURACY_SUITES := accuracy chronos odd-days risks graph-accuracy decisions peaks departures
accuracy: $(VENV)/.peers
	$(BIN)/celltide bench $(addprefix --suite ,$(ACCURACY_SUITES)) --data "$(CORPUS)" --work build/trials --jobs 2

# Weights do not change speed, so these models train for two steps, on simulated cells at 15 minutes.
build/speed/network.parquet: | $(VENV)/.peers
	mkdir -p $(@D)
	$(BIN)/celltide simulate --out $@ --cells 30 --days 30
build/speed/%.ctide: build/speed/network.parquet $(shell git ls-files export training 2>/dev/null)
	$(BIN)/celltide train $< --model $* --steps 2 --last-pass 0 --validation 0.03 --out $(@:.ctide=.ckpt)
	$(BIN)/celltide export $(@:.ctide=.ckpt) --out $@

# The targets are for AVX2, so a CPU with AVX-512 is held to that. `make speed SPEED_ISA=` takes the fastest set.
SPEED_ISA ?= $(if $(shell grep -sw -m1 avx2 /proc/cpuinfo),avx2)
SPEED := $(patsubst %,build/speed/%.ctide,auto tdanet ven fmlp)
BENCH := CELLTIDE_ISA=$(SPEED_ISA) $(BIN)/celltide bench
speed: $(VENV)/.peers $(SPEED)
	$(BENCH) --horizon 1d --suite latency --suite instructions --suite watch --suite watch-year
	$(BENCH) $(SPEED) $(addprefix --suite ,latency tdc command threads kernels)
	$(BENCH) $(SPEED) --peers all --suite c --suite instructions
	$(BENCH) --suite graphs --suite readers

# It keeps the versions that are there, and adds what pyproject.toml newly needs. This takes uv.
pins:
	uv pip compile --quiet --universal --python-version 3.10 --no-annotate --custom-compile-command 'make pins' \
		--extra train --extra serve --extra dev --extra peers pyproject.toml --output-file constraints.txt

# PyTorch comes first and alone, so that no other package is taken from its index.
$(VENV)/.train: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --no-deps --retries 1 $(addprefix --extra-index-url ,$(TORCH_INDEX)) torch
	$(INSTALL) setuptools numpy
	touch $@

$(VENV)/.core: $(VENV)/.train $(CORE)
	$(INSTALL) --no-build-isolation --editable '.[train,serve]'
	touch $@

# TensorRT for RTX builds engines with no GPU. Like the stubs, it must not bring the standard TensorRT with it.
RTX := 1.7.1.116
$(VENV)/.dev: $(VENV)/.core
	$(INSTALL) --no-build-isolation --editable '.[dev]'
	$(INSTALL) --no-deps tensorrt-stubs==10.13.0.35.1
ifeq ($(shell uname -sm),Linux x86_64)
	$(INSTALL) --only-binary :all: --no-deps tensorrt-rtx-cu12-bindings==$(RTX) tensorrt-rtx-cu12-libs==$(RTX)
endif
	touch $@

# KServe's client needs older libraries than ours, so the tests run it in an environment of its own.
$(VENV)/.kserve: | $(VENV)/.train
	$(PYTHON) -m venv $(VENV)/kserve
	$(VENV)/kserve/bin/pip install --quiet --no-compile kserve==0.21.0
	touch $@

# The oldest libraries have wheels for Python 3.10 and 3.11 only. All else, PyTorch too, comes from the main
# environment, which is put behind this one's own packages once they are installed.
SITE_PACKAGES := -c 'import sysconfig; print(sysconfig.get_path("purelib"))'
$(VENV)/.floors: pyproject.toml tools/floors.py | $(VENV)/.dev
	@$(BIN)/python -c 'import sys; sys.exit("make floors needs Python 3.10 or 3.11." if sys.version_info >= (3, 12) else 0)'
	$(BIN)/python -m venv --clear --without-pip $(VENV)/floors
	$(BIN)/pip --python $(VENV)/floors/bin/python install --quiet --no-compile --only-binary :all: \
		$$($(BIN)/python tools/floors.py)
	echo "import site; site.addsitedir('$$($(BIN)/python $(SITE_PACKAGES))')" \
		> "$$($(VENV)/floors/bin/python $(SITE_PACKAGES))/shared.pth"
	touch $@

$(VENV)/.peers: $(VENV)/.core
	$(INSTALL) --no-build-isolation --editable '.[peers]'
	touch $@
