PYTHON ?= python3
BIN = .venv/bin

.PHONY: example test lint test-lowest test-newest

example: .venv/installed
	mkdir -p out
	$(BIN)/jaxdoe search experiments/case_study.toml -o out/runs.csv

test: .venv/installed-test
	$(BIN)/pytest -n 2 $(ARGS)

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# The oldest versions that pyproject.toml allows, with the tests that reach every dependency.
test-lowest:
	$(PYTHON) -m venv .venv-lowest
	$(PYTHON) .ci/lowest.py > .venv-lowest/pins.txt
	.venv-lowest/bin/pip install --quiet --constraint .venv-lowest/pins.txt --editable '.[test]'
	.venv-lowest/bin/pytest -n 2 tests/test_analysis.py tests/test_cli.py tests/test_explore.py tests/test_files.py \
		tests/test_problem.py tests/test_refine.py

# The newest JAX, which takes a newer Python than the oldest that jaxdoe allows.
test-newest:
	.ci/newest-venv .venv-newest
	.venv-newest/bin/pip install --quiet --upgrade --editable '.[test]' jax
	.venv-newest/bin/pytest -n 2 tests/test_platforms.py tests/test_search.py tests/test_cache.py -k 'not published'

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
