IN_ENV := scripts/in-env

.PHONY: demo test lint figures bench

demo:
	@$(IN_ENV) samoa-fd shallow_water -options_file demos/island.opts

test:
	@$(IN_ENV) python -m pytest -q --numprocesses 2

lint:
	@$(IN_ENV) python -m ruff check .
	@$(IN_ENV) python -m ruff format --check --quiet .
	@$(IN_ENV) python -m mypy

figures:
	@$(IN_ENV) python -m pytest -q -s -m figure

bench:
	@$(IN_ENV) python benchmarks/against_anuga.py
