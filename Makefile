PYTHON ?= python3
RIG ?= auto
JOBS ?= $(shell $(PYTHON) -c 'import os; print(min(8, len(os.sched_getaffinity(0))))')
ARGS ?=
BIN := .venv/bin
INSTALLED := .venv/installed

export PX4_DIR PX4_REPO PX4_REF

.DEFAULT_GOAL := help
.PHONY: help sitl-test test lint docs bench check-install mutants image cortex-m7 clean

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / { printf "  make %-14s %s\n", $$1, $$2 }' Makefile
	@echo
	@echo "  RIG=gazebo|px4|model-gazebo|model forces a rig. PX4_DIR, or PX4_REPO and PX4_REF, name the firmware."
	@echo "  ARGS passes flags on, as in ARGS='--filter hardened'."

# Make turns every failure into exit code 2, except in question mode, where it passes a 1 on.
ifeq ($(MAKECMDGOALS)$(findstring n,$(firstword -$(MAKEFLAGS))),sitl-test)
MAKEFLAGS += --question
sitl-test:
	+@MAKEFLAGS= $(MAKE) --silent --no-print-directory PYTHON=$(PYTHON) $(INSTALLED)
	+@$(BIN)/cbfgate run --rig $(RIG) -n auto $(ARGS)
else
sitl-test: $(INSTALLED) ## Build the firmware, fly the core suite and give a verdict
	@$(BIN)/cbfgate run --rig $(RIG) -n auto $(ARGS)
endif

test: $(INSTALLED) ## Test the harness itself
	$(BIN)/pytest -n $(JOBS) $(ARGS)

lint: $(INSTALLED) ## Run ruff, mypy, import-linter and actionlint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/actionlint .github/workflows/*.yml

docs: $(INSTALLED) ## Write docs/commands.md from the code
	$(BIN)/python ci/command_reference.py

bench: $(INSTALLED) ## Measure speed and memory against their targets
	$(BIN)/python benchmarks/run.py $(ARGS)

mutants: $(INSTALLED) ## Plant faults in the filter, and require the gate to catch each
	PATH="$(CURDIR)/$(BIN):$$PATH" python ci/mutants.py $(ARGS)

image: $(INSTALLED) ## Build the Docker image of the gate
	$(BIN)/cbfgate image $(ARGS)

check-install: ## Build the wheel, install it elsewhere and fly it; ARGS=git for a git URL
	PYTHON=$(PYTHON) sh ci/check-install.sh $(ARGS)

cortex-m7: $(INSTALLED) ## Cross-compile the filter, and give it the board check
	$(BIN)/python ci/cortex_m7.py

clean: ## Remove the environment and build files
	rm -rf .venv build

$(INSTALLED): pyproject.toml CMakeLists.txt $(wildcard harness/native/* harness/native/*/* px4_fork_patch/core/* px4_fork_patch/px4/*.hpp)
	@echo "Setting up .venv; the first time takes a few minutes."
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	@touch $@
