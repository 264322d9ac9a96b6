# Every target creates the virtual environment that it needs.
# For another Python: make test PYTHON=python3.12 VENV=.venv-3.12
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo compiled test test-stack test-slow test-long test-lowest mutations lint bench bench-long notebooks docs docs-examples

demo: $(VENV)/.installed
	$(BIN)/hbsae run models/automatic.toml --out results/tuscany

# Two workers fill two cores, on which BLAS's own threads would only wait for each other.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist worksteal

# Otherwise each worker would compile the same kernels.
compiled: $(VENV)/.installed
	$(BIN)/python -m compileall -q hbsae
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tests.kernels

test: compiled
	$(PYTEST) -m "not slow"

# What differs between Pythons: PyMC, PyTensor, nutpie, ArviZ, Numba and NetCDF files, with a thin
# cut through the commands and the report.
STACK_TESTS := tests/linalg tests/samplers tests/components/test_extension.py \
  $(addprefix tests/components/effects/test_,covariances.py groups.py space_time.py sparse_maps.py) \
  tests/components/likelihoods/test_mvnormal.py \
  $(addprefix tests/models/test_,build.py own_model.py own_unit_model.py prior_predictive.py) \
  tests/models/test_unit_references.py::test_crops_match_the_exact_posterior_under_the_flat_ratio_prior \
  tests/models/test_parts.py::test_saving_comparing_and_arviz \
  tests/results/test_arviz.py tests/results/test_storage.py tests/cli/test_commands.py \
  tests/report/documents/test_files.py tests/test_caches.py tests/test_package.py
test-stack: compiled
	$(PYTEST) -m "not slow" $(STACK_TESTS)

test-slow: compiled
	$(PYTEST) -m "slow and not long"

test-long: compiled
	$(PYTEST) -m long

# Tests the oldest version that pyproject.toml allows of each dependency. Their wheels are for 3.11.
LOWEST_PYTHON ?= $(firstword $(wildcard $(HOME)/.pyenv/versions/3.11*/bin/python) python3.11)
LOWEST_TESTS ?= tests/cli tests/report tests/tables tests/samplers tests/results/test_arviz.py \
  tests/results/test_storage.py tests/census/reading/test_streaming.py tests/test_parallel.py \
  tests/test_package.py
test-lowest: .venv-lowest/.installed
	.venv-lowest/bin/python -m pytest -m "not slow" $(LOWEST_TESTS)

.venv-lowest/.installed: pyproject.toml
	$(LOWEST_PYTHON) -m venv --clear .venv-lowest
	grep -oE '"[A-Za-z0-9_-]+>=[0-9.]+' pyproject.toml | sed 's/"//; s/>=/==/' > .venv-lowest/lowest.txt
	.venv-lowest/bin/python -m pip install --quiet --constraint .venv-lowest/lowest.txt --editable ".[dev]"
	touch $@

# Breaks the statistical code in many small ways, and checks that the tests notice each.
mutations: $(VENV)/.installed
	$(BIN)/python -m tests.uncertainty.mutations

# Runs the notebooks, and stores their outputs in them.
notebooks: $(VENV)/.installed
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m tests.test_notebooks

# Builds the manual into site/. Any warning, such as a broken link or anchor, fails the build.
docs: $(VENV)/.installed
	rm -rf site docs/api
	$(BIN)/python -m sphinx --quiet --fail-on-warning --doctree-dir site/.doctrees docs site

# Runs the manual's examples, and stores what they print and draw. PAGES=docs/counts.md picks pages.
docs-examples: $(VENV)/.installed
	$(BIN)/python -m tests.manual $(PAGES)

lint: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Installs the peers: JAGS and R's survey, lme4 and rstanarm through Debian's apt, GPBoost, and
# svy-sae, which needs Python 3.12. HBSAE_OTHER may hold another hbsae command, to time beside ours.
PEER_PYTHON ?= $(firstword $(wildcard $(HOME)/.pyenv/versions/3.12*/bin/python) python3.12)
bench: $(VENV)/.installed .venv-svy/.installed
	Rscript -e 'library(rjags); library(survey); library(lme4); library(rstanarm)' >/dev/null 2>&1 || { \
	  as_root=$$([ $$(id -u) = 0 ] || echo sudo); $$as_root apt-get update && \
	  $$as_root apt-get install --yes jags r-cran-rjags r-cran-survey r-cran-lme4 r-cran-rstanarm; }
	$(BIN)/python -m compileall -q hbsae
	$(BIN)/python benchmarks/samplers.py
	$(BIN)/python benchmarks/census.py .venv-svy/bin/python
	$(BIN)/python benchmarks/bootstrap.py
	$(BIN)/python benchmarks/spatial.py
	$(BIN)/python benchmarks/automatic.py
	$(BIN)/python benchmarks/voters.py
	$(BIN)/python -m pip install --quiet gpboost==1.8.0
	$(BIN)/python benchmarks/grids.py
	$(BIN)/python benchmarks/scale.py groups levels periods
	$(BIN)/python benchmarks/first_run.py
	$(BIN)/python benchmarks/areas.py
	$(BIN)/python benchmarks/growth.py
	$(BIN)/python benchmarks/cluster.py
	$(BIN)/python benchmarks/national.py

# The longest runs, which have no peer.
bench-long: $(VENV)/.installed
	$(BIN)/python benchmarks/scale.py parts census

.venv-svy/.installed:
	$(PEER_PYTHON) -m venv .venv-svy
	.venv-svy/bin/python -m pip install --quiet svy-sae==0.4.1
	touch $@

$(VENV)/.installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "hbsae needs Python 3.11 or later: set PYTHON=")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
