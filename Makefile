PYTHON ?= python3
BIN := .venv/bin
# Extra arguments for `cri run` or pytest, such as: make book ARGS="--preset tiny"
ARGS ?=

.PHONY: book test lint benchmarks

book: .venv/.installed
	$(BIN)/cri run $(ARGS)

# Two test processes share the cores, so idle threads must sleep and not spin.
test: .venv/.installed
	OMP_WAIT_POLICY=passive OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadgroup --no-loadscope-reorder $(ARGS)

lint: .venv/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmarks: .venv/.installed
	$(BIN)/python -m pip install --constraint constraints.txt --editable ".[benchmarks]"
	$(BIN)/python -m benchmarks.likelihood
	$(BIN)/python -m benchmarks.dtd
	$(BIN)/python -m benchmarks.scoring
	$(BIN)/python -m benchmarks.systemic
	$(BIN)/python -m benchmarks.calibration

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --constraint constraints.txt --editable ".[test]"
	touch $@
