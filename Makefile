PYTHON ?= python3
VENV ?= .venv
OUT ?= output
CUDA ?= cuda12
BIN := $(VENV)/bin
BENCH := $(BIN)/python -m experiments.benchmarks
# Each worker takes a run of neighbouring tests, which share their compilations.
PYTEST := $(BIN)/python -m pytest -n 2 --dist worksteal
# Tests start many processes, each of which would otherwise compile vqc's source again.
unexport PYTHONDONTWRITEBYTECODE
EXPERIMENTS := $(filter-out common,$(basename $(notdir $(wildcard experiments/*.py))))

CORE := $(addprefix tests/,minimisers covariance costs)

.PHONY: demo test test-optimised test-beyond-core test-slow test-all lint docs experiments \
    benchmarks check-gpu rehearse-gpu

demo: $(VENV)/.installed
	$(BIN)/vqc demo --out $(OUT)/demo

test: $(VENV)/.installed-test
	$(PYTEST) -m "not slow"

test-optimised: $(VENV)/.installed-test
	VQC_OPTIMISE="$(CORE)" $(PYTEST) $(CORE)

test-beyond-core: $(VENV)/.installed-test
	$(PYTEST) -m "not slow" $(addprefix --ignore=,$(CORE))

test-slow: $(VENV)/.installed-test
	$(PYTEST) -m slow

test-all: $(VENV)/.installed-test
	VQC_OPTIMISE="$(CORE)" $(PYTEST) --durations=20

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed-docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env docs $(OUT)/docs/html \
	    --doctree-dir $(OUT)/docs/doctrees
	@echo "Open $(OUT)/docs/html/index.html"

experiments: $(VENV)/.installed
	for name in $(EXPERIMENTS); do \
	    $(BIN)/python -m experiments.$$name --out $(OUT)/$$name || exit; \
	done

check-gpu: $(VENV)/.installed-$(CUDA) $(VENV)/.installed-test
	$(BENCH).gpu --json $(OUT)/gpu.json
	$(BIN)/python -m pytest tests/devices/test_methods.py -k a_gpu_agrees

rehearse-gpu: $(VENV)/.installed-test
	$(BENCH).gpu --rehearse --json $(OUT)/gpu-rehearsal.json

benchmarks: $(VENV)/.installed-bench
	$(BENCH).minimisers
	$(BENCH).minimisers --float32
	$(BENCH).station_analysis
	$(BENCH).station_analysis --memory
	$(BENCH).successive_correction
	$(BENCH).quality_control
	$(BENCH).histograms
	$(BENCH).histograms --memory
	$(BENCH).shapes
	$(BENCH).shapes --agreement
	$(BENCH).shapes --command
	$(BENCH).shapes --memory
	$(BENCH).integration
	$(BENCH).heavy_shapes
	$(BENCH).heavy_shapes --memory peaks-50
	$(BENCH).heavy_shapes --memory peaks-200
	$(BENCH).tuning
	$(BENCH).tuning --memory
	$(BENCH).retrievals
	$(BENCH).retrievals --memory
	$(BENCH).cycling
	$(BENCH).cycling --sizes
	$(BENCH).ensembles
	$(BENCH).ensembles --sizes
	$(BENCH).evidence
	$(BENCH).evidence --sizes
	$(BENCH).reading
	$(BENCH).devices
	$(BENCH).lowered
	$(BENCH).commands $(VQC_REAL_DATA)
ifdef VQC_REAL_DATA
	$(BENCH).station_analysis --accuracy $(VQC_REAL_DATA)/skill/norway-train.csv
	$(BENCH).station_skill $(VQC_REAL_DATA)
	$(BENCH).station_skill $(VQC_REAL_DATA) --satellite
	$(BENCH).station_skill $(VQC_REAL_DATA) --parts
	$(BENCH).quality_control --skill $(VQC_REAL_DATA)/skill/us-train.csv $(VQC_REAL_DATA)/skill/us-train-corrupted.csv
	$(BENCH).winds $(VQC_REAL_DATA)/aircraft/modes_wind.csv
	$(BENCH).exchange_formats $(VQC_REAL_DATA)/formats
else
	@echo "Set VQC_REAL_DATA for the benchmarks on real observations."
endif

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# Compiling every module of the peers takes a minute, and the tests import few of them.
$(VENV)/.installed-test: PIP_OPTIONS := --no-compile
$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PIP_OPTIONS) --editable ".[$*]"
	touch $@
