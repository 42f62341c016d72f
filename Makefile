IN_ENV := scripts/in-env

.PHONY: demo test test-slow test-long test-install lint figures kills bench bench-ranks bench-adapt bench-multigrid bench-migration bench-adr bench-wave bench-spe10 bench-tsunami

demo:
	@$(IN_ENV) samoa-fd shallow_water -options_file demos/island.opts

# tests/suites.py says which tests each of these three runs.
test test-slow test-long: SUITE = $(patsubst test%,%,$(@:test-%=--%))
test test-slow test-long:
	@$(IN_ENV) python -m pytest -q --numprocesses 2 --dist worksteal $(SUITE)
	@$(IN_ENV) mpiexec -n 2 scripts/pytest-on-rank $(SUITE)
	@$(IN_ENV) mpiexec -n 3 scripts/pytest-on-rank $(SUITE)

test-install:
	@$(IN_ENV) scripts/test-install

lint:
	@$(IN_ENV) python -m ruff check .
	@$(IN_ENV) python -m ruff format --check --quiet .
	@$(IN_ENV) python -m mypy

figures:
	@$(IN_ENV) python -m pytest -q -s --long -m "figure and parallel[1]"

kills:
	@SAMOA_FD_KILLS=20 $(IN_ENV) python -m pytest -q -s --slow -k killed_at_random

bench:
	@$(IN_ENV) python benchmarks/against_anuga.py; peers=$$?; \
	$(IN_ENV) python benchmarks/one_core.py && exit $$peers

bench-ranks:
	@$(IN_ENV) python benchmarks/two_ranks.py
	@$(IN_ENV) mpiexec -n 2 python benchmarks/synchronisation.py
	@$(IN_ENV) python benchmarks/many_ranks.py

bench-tsunami:
	@$(IN_ENV) python benchmarks/chile2010.py
	@$(IN_ENV) python benchmarks/raster_window.py

bench-adapt bench-multigrid bench-migration bench-adr bench-wave bench-spe10:
	@$(IN_ENV) python benchmarks/$(@:bench-%=%).py
