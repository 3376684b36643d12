PYTHON ?= python3
BIN = .venv/bin

.PHONY: example test quick docs lint test-lowest test-newest cuda-compiler test-cuda

example: .venv/installed
	mkdir -p out
	$(BIN)/jaxdoe search experiments/examples/case_study.toml -o out/runs.csv

test: .venv/installed-test
	$(BIN)/pytest -n 2 --dist worksteal $(ARGS)

# The tests that compile next to nothing.
quick: .venv/installed-test
	$(BIN)/pytest -n 2 tests/criteria/test_criteria.py tests/designs/test_files.py tests/problem/models/test_terms.py \
		tests/problem/region tests/problem/test_*.py tests/support/tables tests/test_released.py

docs: .venv/installed-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/site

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
	.venv-lowest/bin/pytest -n 2 tests/analysis/fitting tests/analysis/surface tests/analysis/test_advice.py \
		tests/analysis/test_s*.py tests/analysis/test_verdict.py tests/analysis/test_wild_fits.py \
		tests/designs/test_files.py tests/engine/test_refine.py tests/planning/test_fronts_and_sweeps.py \
		tests/problem/test_problem.py tests/test_cli.py

# The newest JAX, which takes a newer Python than the oldest that jaxdoe allows.
test-newest:
	.ci/newest-venv .venv-newest
	.venv-newest/bin/pip install --quiet --upgrade --editable '.[test]' jax
	.venv-newest/bin/pytest -n 2 tests/support/runtime tests/engine/test_search.py -k 'not published'

# XLA's compiler for NVIDIA's cards, which needs no card. It stays apart, or JAX would look for one on every start.
cuda-compiler: .venv/installed-test
	version=$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)'); \
	test -d build/cuda/jax_cuda12_plugin-$$version.dist-info || { rm -rf build/cuda; \
		$(BIN)/pip install --quiet --no-deps --target build/cuda \
		jax-cuda12-pjrt==$$version jax-cuda12-plugin==$$version nvidia-cuda-nvcc-cu12; }

test-cuda: cuda-compiler
	$(BIN)/pytest -n 2 tests/cuda/lower_for_cuda.py
	PYTHONPATH=build/cuda $(BIN)/pytest -n 2 tests/cuda/compile_for_cards.py

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
