PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
FOLDERS := base batch checkpoints cli codec evaluation formats kernels models training
KERNEL_TESTS = $(BIN)/pytest --quiet tests/kernels tests/test_golden.py -k "not reference"

.PHONY: install demo test test-slow test-lowest lint portability sanitized-kernels sanitize fuzz bench

install: $(VENV)/installed kernels/built/stamp.txt

$(VENV)/installed: pyproject.toml setup.py constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet $(shell grep '^torch==' constraints.txt)
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	$(BIN)/python -m compileall -q $(FOLDERS)
	touch $@

# The install compiles the kernels; this does so again when a source has changed. Without a compiler, the reference runs.
kernels/built/stamp.txt: $(wildcard kernels/src/*/*.[ch]) | $(VENV)/installed
	-$(BIN)/python kernels/build.py

# The raw's name goes through the environment, unexpanded, so that no character in it is obeyed.
unexport RAW
demo: export DEMO_RAW := $(value RAW)
demo: install
	$(BIN)/python -m triptych.cli.demo $${DEMO_RAW:+--raw "$$DEMO_RAW"}

test: install
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

test-slow: install
	$(BIN)/pytest -m slow

# Each lower bound in pyproject.toml becomes a pin, but for torch's.
test-lowest:
	$(PYTHON) -m venv build/lowest
	sed -n '/^dependencies/,/^dev/p' pyproject.toml | grep -o '"[a-z-]*>=[0-9.]*' | tr -d '"' | grep -v '^torch' \
		| sed 's/>=/==/' > build/lowest/constraints.txt
	build/lowest/bin/pip install --quiet $(shell grep '^torch==' constraints.txt)
	build/lowest/bin/pip install --quiet --constraint build/lowest/constraints.txt --editable '.[dev]'
	OMP_NUM_THREADS=1 build/lowest/bin/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

# `build.py` takes the compiler's warnings as errors. mypy needs the folders under the one namespace in which they are installed.
lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/python kernels/build.py --folder build/checked
	mkdir -p build/typecheck/triptych
	for folder in $(FOLDERS); do ln -sfn ../../../$$folder build/typecheck/triptych/$$folder; done
	cd build/typecheck && $(BIN)/mypy --config-file ../../pyproject.toml -p triptych

# Needs Clang and Debian's gcc-aarch64-linux-gnu. The last build has AVX-512's width in plain C, for any machine.
portability: install
	CC=aarch64-linux-gnu-gcc $(BIN)/python kernels/build.py --folder build/arm64
	CC=clang $(BIN)/python kernels/build.py --folder build/clang
	TRIPTYCH_KERNEL_FOLDER=build/clang $(KERNEL_TESTS)
	$(BIN)/python kernels/build.py --folder build/wide --only baseline --flags='-DVECTOR_BYTES=64 -Wno-psabi'
	TRIPTYCH_KERNEL_FOLDER=build/wide $(KERNEL_TESTS)

# These run on kernels with AddressSanitizer and UBSan, whose runtime must be loaded before Python. They need GCC.
# Python's own allocator would hide an overrun of a small `bytes` object.
SANITIZED = TRIPTYCH_KERNEL_FOLDER=build/sanitized PYTHONMALLOC=malloc OMP_NUM_THREADS=1 \
	ASAN_OPTIONS=detect_leaks=0:quarantine_size_mb=64:hard_rss_limit_mb=6000 \
	LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)"

sanitized-kernels: install
	CC=gcc $(BIN)/python kernels/build.py --folder build/sanitized --sanitize

# pytest would swallow the sanitizers' report if it captured the file descriptors.
sanitize: sanitized-kernels
	$(SANITIZED) $(KERNEL_TESTS) --capture sys --numprocesses 2 --max-worker-restart 0
	$(SANITIZED) $(BIN)/python tests/fuzz.py --count 150 --seed 1 --no-limits

fuzz: sanitized-kernels
	$(SANITIZED) $(KERNEL_TESTS) --capture sys
	$(SANITIZED) $(BIN)/python tests/fuzz.py $(ARGS)

bench: install
	$(BIN)/python -m triptych.cli.bench $(ARGS)
