PYTHON ?= python3
BIN := .venv/bin
# More processes than cores, since many tests wait. A file's tests stay together, with its fixtures.
JOBS ?= 3
PYTEST = tools/in_memory.sh $(BIN)/pytest -n $(JOBS) --dist loadfile --no-loadscope-reorder

# Or each of the many processes that tests start would compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-quick test-long coverage lint kafka benchmark

demo: .venv/demo-installed
	@$(BIN)/stream-valuer demo

test: .venv/dev-installed
	$(PYTEST)

test-quick: JOBS = 2
test-quick: .venv/dev-installed
	$(PYTEST) -m 'not slow and not long'

coverage: .venv/dev-installed
	$(PYTEST) --cov --timeout 600

test-long: .venv/dev-installed
	$(BIN)/pytest -m long --timeout 3600

lint: .venv/dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

kafka:
	@exec $(PYTHON) tools/local_kafka.py

benchmark: .venv/dev-installed
	$(BIN)/python -m benchmarks

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: pass PYTHON=python3.11 to make.")'
	$(PYTHON) -m venv .venv

.venv/%-installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[$*]'
	@touch $@
