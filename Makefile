PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo picture test lint

demo: $(VENV)/.base
	$(BIN)/python -m case_studies.smart_building

picture: $(VENV)/.base
	$(BIN)/python docs/picture.py

# Each worker starts on a stretch of neighbouring tests, which share their designs. Its kernels get
# two threads, so that threads are tested; more threads for BLAS would only spin. Bytecode is kept,
# or each of the tests' own processes would compile the source again. And glibc is told to keep the
# memory of NumPy's temporaries, which it would otherwise ask of the system again and again.
test: $(VENV)/.dev
	OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 NUMBA_NUM_THREADS=2 PYTHONDONTWRITEBYTECODE= \
		MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TRIM_THRESHOLD_=268435456 \
		$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(VENV)/.base: setup.cfg
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "transys needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: $(VENV)/.base
	$(BIN)/python -m pip install --quiet --editable '.[test]'
	$(BIN)/python -m pip install --quiet --only-binary spottl --editable '.[dev]' \
		|| echo 'Spot has no wheel for this platform, so the tests that need it will be skipped.'
	touch $@
