# Uses the active DOLFINx if there is one. Otherwise .ci/environment builds one in .venv.
VENV ?= .venv
RUN := $(VENV)/run
RANKS ?= $(shell [ "$$(getconf _NPROCESSORS_ONLN)" -gt 1 ] && echo 2 || echo 1)
# Open MPI refuses root, and counts cores where getconf counts hardware threads.
MPIRUN := env OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 \
	OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe \
	mpirun -n $(RANKS)
PYTEST := python -m pytest -q
WORKERS := -n $(RANKS) --dist worksteal
ON_RANKS := tests/test_mpi.py
# 2 or 3. Three ranks divide meshes and samples unevenly, and so find more.
TEST_RANKS ?= 3

.PHONY: demo test test-slow test-ranks test-0.10 test-0.10-ranks test-complex test-threads \
	test-wheels lint benchmarks environment browser

demo: environment
	@$(RUN) $(MPIRUN) rrff demo bracket -o out
	@echo
	@$(RUN) $(MPIRUN) rrff demo -o out
	@echo
	@echo "To try the bracket in a browser: $(RUN) rrff explore out/bracket-model.h5"

test: environment browser
	$(RUN) $(PYTEST) $(WORKERS) -m "not slow"

test-slow: environment browser
	$(RUN) $(PYTEST) $(WORKERS) -m slow --ignore $(ON_RANKS)

test-ranks: environment
	$(RUN) $(PYTEST) $(ON_RANKS) -k $(TEST_RANKS)-ranks

# Each quick test runs once: on two ranks if it is marked parallel, and otherwise on one.
test-0.10: environment-0.10 browser
	$(VENV)-0.10/run $(PYTEST) $(WORKERS) -m "not slow and not parallel"

test-0.10-ranks: environment-0.10
	RRFF_TEST_MARKER="not slow" $(VENV)-0.10/run $(PYTEST) $(ON_RANKS) -k 2-ranks

test-complex: environment-complex
	RRFF_TEST_MARKER=complex $(VENV)-complex/run $(PYTEST) $(WORKERS) -m complex

test-threads: environment-pthreads environment-mkl
	$(VENV)-pthreads/run $(PYTEST) tests/parallel/test_threads.py
	$(VENV)-mkl/run $(PYTEST) tests/parallel/test_threads.py

test-wheels: environment-installed
	cd $(VENV)-installed && ./run $(MPIRUN) rrff demo -o out -n 60 --size-factor 3

lint: environment
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy

benchmarks: environment
	$(RUN) python -m benchmarks

environment:
	@bash .ci/environment $(VENV) $(RRFF_BUILD)

environment-%:
	@bash .ci/environment $(VENV)-$* $*

# Without it only the explorer's tests fail, so the others go ahead.
browser:
	@command -v chromium >/dev/null || bash .ci/system-packages Chromium chromium || true
