# Each target installs what it needs into .venv, at the versions in requirements.lock.
VENV ?= .venv
BIN := $(VENV)/bin
OUTPUT_DIR ?= outputs
ARGS ?=
PYTHON ?= $(shell for p in python3 python3.11 python3.12 python3.13; do \
	$$p -c 'import sys; sys.exit(not (3, 11) <= sys.version_info[:2] <= (3, 13))' 2>/dev/null \
	&& echo $$p && break; done)
NEED_PYTHON = $(or $(PYTHON),$(error wpcg needs Python 3.11, 3.12 or 3.13. Name one: make PYTHON=/path/to/python))
# TORCH=cpu takes torch's build without CUDA, from PyTorch's own index.
TORCH :=
TORCH_INDEX ?= https://download.pytorch.org/whl/$(TORCH)
PRESET ?= full
STUDIES := logistic species quartic pima rates tightness convex inexact bias \
	stochastic splitting random_batch
REPRODUCE = $(BIN)/wpcg reproduce --preset "$(PRESET)" --output-dir "$(OUTPUT_DIR)"
PYTEST = $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

.DEFAULT_GOAL := help
.PHONY: help install run sweep sweep-seeds sweep-solvers ui test test-slow lint bench lock clean
.PHONY: coverage-mixed soak
.PHONY: reproduce $(STUDIES:%=reproduce-%) report open-problems

help: ## List these targets
	@awk -F ':.*## ' '/^[^\t# ]+:.*## / {printf "  make %-22s %s\n", $$1, $$2}' $(MAKEFILE_LIST)

install: $(VENV)/.installed ## Create .venv, with the wpcg command in .venv/bin; TORCH=cpu leaves out CUDA

# Commands are not echoed, since ARGS may hold a tracking URI with a password.
run: $(VENV)/.installed ## Fit the Pima posterior; ARGS="problem=species" passes overrides
	@$(BIN)/wpcg run "output_dir=$(OUTPUT_DIR)" $(ARGS)

# Section 4.1: with five blocks the parallel scheme diverges above τ = 2, and the others do not.
# The start has no symmetry, and every scheme makes five updates an iteration.
SCHEMES := problem=gaussian problem.blocks=5 "problem.mean=[1,-1,0,2,-2]" step=constant \
	scheme=parallel,sequential,random scheme.updates=5 step.tau=0.25,1,4
SWEEP = $(BIN)/wpcg run -m "output_dir=$(OUTPUT_DIR)" +hydra.sweep.allow_diverged=true

sweep: $(VENV)/.installed ## Rank scheme × step on a correlated Gaussian
	@$(SWEEP) $(SCHEMES) $(ARGS)

sweep-seeds: $(VENV)/.installed ## The same over three seeds, with the spread
	@$(SWEEP) $(SCHEMES) seed=0,1,2 $(ARGS)

sweep-solvers: $(VENV)/.installed ## Rank the solvers on each of three problems
	@$(SWEEP) problem=gaussian,pima,species "problem.mean=[1,-1,0]" \
		solver=quantile,grid,kernel,sde $(ARGS)

ui: $(VENV)/.installed ## Open the MLflow dashboard on the latest sweep
	@$(BIN)/wpcg ui "$(OUTPUT_DIR)" $(ARGS)

# Finished runs are skipped, so these targets resume.
reproduce: $(VENV)/.with-bench ## Regenerate the paper, with verdicts; PRESET=quick or paper
	$(REPRODUCE) $(ARGS)

reproduce-STUDY: ## One study of it, such as reproduce-species
	@echo "Choose from: $(STUDIES:%=reproduce-%)"

$(STUDIES:%=reproduce-%): reproduce-%: $(VENV)/.with-bench
	$(REPRODUCE) $* $(ARGS)

open-problems: $(VENV)/.installed ## Study three open problems of the paper; ARGS=blocks runs one
	$(BIN)/wpcg open-problems --output-dir "$(OUTPUT_DIR)" $(ARGS)

report: $(VENV)/.installed ## Redraw outputs/report from the stored runs
	$(BIN)/wpcg report "$(OUTPUT_DIR)"

test: $(VENV)/.with-test ## Run the quick tests
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(VENV)/.with-ci ## Run the slow tests: launchers, kills, packaging
	$(PYTEST) -m slow -rs $(ARGS)

soak: $(VENV)/.with-test ## Kill commands at 200 random moments and compare; ARGS="--kills 30"
	$(BIN)/python -m tests.soak $(ARGS)

coverage-mixed: $(VENV)/.with-test ## Check mixed models' intervals on 200 simulated data sets a family
	WPCG_COVERAGE_SETS=200 $(PYTEST) -rP tests/applications/regression/mixed/test_mixed_coverage.py

lint: $(VENV)/.with-lint ## Check style, layers and types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

bench: $(VENV)/.with-peers ## Time wpcg beside its peers
	$(BIN)/python -m tests.benchmarks $(ARGS)

lock: ## Rewrite requirements.lock with the newest versions, torch excepted
	$(NEED_PYTHON) -m venv --clear build/lock
	build/lock/bin/pip install --quiet --no-compile $$(grep '^torch==' requirements.lock) -e ".[ci,peers]"
	{ grep '^#' requirements.lock; build/lock/bin/pip freeze --exclude-editable \
		| grep -viE '^(nvidia|cuda|triton)' | sed 's/+.*//'; } > build/requirements.lock
	mv build/requirements.lock requirements.lock

clean: ## Remove caches and build files; results and .venv stay
	rm -rf .hypothesis .mypy_cache .pytest_cache .ruff_cache build/lock dist/wpcg-*
	find src tests -name __pycache__ -prune -exec rm -rf {} +

# pip comes last in a new environment, so a half-made one is made again.
$(BIN)/pip:
	$(NEED_PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml requirements.lock | $(BIN)/pip
	@echo "Installing wpcg into $(VENV). The first time takes a few minutes."
ifneq ($(TORCH),)
	$(BIN)/python -m pip install --quiet --no-deps -c requirements.lock --index-url "$(TORCH_INDEX)" torch
endif
	$(BIN)/python -m pip install --quiet -c requirements.lock -e .
	@$(BIN)/python -m compileall -q src
	@touch $@

$(VENV)/.with-%: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet -c requirements.lock -e ".[$*]"
	@touch $@
