PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SYNTHETIC := linear gompertz bistable drag neural_scalar neural_latent neural_cdf starter epidemic drug gene_expression langevin bursts
FITS := $(SYNTHETIC:%=runs/fit-all/%/done)

.PHONY: demo setup test test-slow lint wheel-check floors-check windows-check aarch64-check fuzz fit-all paper paper-quick coverage calibration combinations decisions public-data overview efficiency solver-study bench-starts bench bench-quick bench-flows bench-transport bench-posterior bench-counts bench-scaling bench-release

demo: setup
	$(BIN)/charsens fit problems/gompertz.toml

setup: $(VENV)/installed

$(VENV)/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "charsens needs Python 3.11 or later: make PYTHON=python3.11")'
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[dev]"
	touch $@

$(VENV)/peers: $(VENV)/installed
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --only-binary jaxlib,heyoka --editable ".[bench]"
	touch $@

# Many tests start a process, and Python may be told not to keep its bytecode.
test test-slow: setup
	$(BIN)/python -m compileall -q charsens
	$(BIN)/pytest --quiet --numprocesses auto --maxprocesses 4 --dist loadfile -m "$(if $(findstring slow,$@),,not )slow"

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel-check: setup
	PYTHON=$(BIN)/python bash .ci/wheel

floors-check: setup
	PYTHON=$(BIN)/python bash .ci/floors

windows-check: setup
	PYTHON=$(BIN)/python bash .ci/foreign windows -m tests.benchmarks.platform_check

aarch64-check: setup
	PYTHON=$(BIN)/python bash .ci/foreign aarch64 -m pytest --quiet -m "not slow" tests/compiler/test_vector_math.py tests/solver/test_sensitivities.py

fuzz: setup
	$(BIN)/python -m tests.benchmarks.fuzz

fit-all: $(FITS)

# A fit that was cut short is resumed, and one that is done is skipped.
runs/fit-all/%/done: | $(VENV)/installed
	if test -f $(@D)/run.h5; then $(BIN)/charsens resume $(@D); else $(BIN)/charsens fit problems/$*.toml --out $(@D); fi
	$(BIN)/charsens plot $(@D)
	touch $@

paper: setup
	$(BIN)/python -m tests.benchmarks.paper runs/paper

paper-quick: setup
	$(BIN)/python -m tests.benchmarks.paper runs/paper-quick --quick

coverage: setup
	$(BIN)/python -m tests.benchmarks.coverage

calibration: setup
	$(BIN)/python -m tests.benchmarks.calibration

combinations: setup
	$(BIN)/python -m tests.benchmarks.combinations

decisions: setup
	$(BIN)/python -m tests.benchmarks.decisions

public-data: setup
	$(BIN)/python -m tests.benchmarks.public_data

overview: setup
	$(BIN)/python -m tests.benchmarks.overview

efficiency: setup
	$(BIN)/python -m tests.benchmarks.efficiency

bench-starts: setup
	$(BIN)/python -m tests.benchmarks.starts

solver-study: setup
	$(BIN)/python -m tests.benchmarks.random_models

bench bench-quick: $(VENV)/peers
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m tests.benchmarks.speed $(if $(findstring quick,$@),--quick)

# Parcels 3 compiles to C and 4 does not. Neither fits in one environment with the other.
runs/peers/parcels-%/installed:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check "parcels==$*.*" $(if $(filter 3,$*),"zarr<3")
	touch $@

bench-flows: $(VENV)/peers runs/peers/parcels-3/installed runs/peers/parcels-4/installed
	$(BIN)/python -m tests.benchmarks.flows runs/peers/parcels-3/bin/python runs/peers/parcels-4/bin/python

# PyTorch is large, so it has an environment of its own.
runs/peers/torchcfm/installed:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check torchcfm pot
	touch $@

bench-transport: setup runs/peers/torchcfm/installed
	$(BIN)/python -m tests.benchmarks.transport --peer runs/peers/torchcfm/bin/python

bench-posterior: $(VENV)/peers
	$(BIN)/python -m tests.benchmarks.posterior

bench-counts: $(VENV)/peers
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m tests.benchmarks.reactions

bench-scaling: setup
	$(BIN)/python -m tests.benchmarks.scaling

bench-release: setup
	$(BIN)/python -m tests.benchmarks.release
