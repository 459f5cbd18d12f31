# Uses the active DOLFINx if there is one, and otherwise builds .venv from wheels.
VENV ?= .venv
BIN := $(VENV)/bin
RUN := PATH="$(abspath $(BIN)):$$PATH"
RANKS ?= $(shell [ "$$(getconf _NPROCESSORS_ONLN)" -gt 1 ] && echo 2 || echo 1)
# Open MPI refuses root, and counts cores where getconf counts hardware threads.
OPEN_MPI := OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 \
	OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe

.PHONY: demo test test-slow test-complex lint benchmarks

demo: $(VENV)/ready
	$(RUN) $(OPEN_MPI) mpirun -n $(RANKS) rrff demo -o out
	$(RUN) $(OPEN_MPI) mpirun -n $(RANKS) rrff demo bracket -o out

test: $(VENV)/ready
	$(RUN) python -m pytest -n $(RANKS) --dist worksteal -m "not slow"

test-slow: $(VENV)/ready
	$(RUN) python -m pytest -m slow

test-complex: .venv-complex/ready
	PATH="$(abspath .venv-complex/bin):$$PATH" RRFF_TEST_MARKER=complex \
		python -m pytest -m "complex"

lint: $(VENV)/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmarks: $(VENV)/ready
	$(RUN) python -m benchmarks

$(VENV)/ready: pyproject.toml .ci/environment
	bash .ci/environment $(VENV)
	touch $@

.venv-complex/ready: pyproject.toml .ci/environment
	bash .ci/environment .venv-complex complex
	touch $@
