PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
FOLDERS := batch checkpoints cli codec evaluation formats kernels models training

.PHONY: install demo test test-slow lint fuzz bench

install: $(VENV)/installed kernels/built/stamp.txt

$(VENV)/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet $(shell grep '^torch==' constraints.txt)
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

# The install compiles the kernels; this does so again when a source has changed. Without a compiler, the reference runs.
kernels/built/stamp.txt: $(wildcard kernels/src/*.[ch] kernels/src/common/*.h) | $(VENV)/installed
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

# mypy needs the folders under the one namespace in which they are installed.
lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	mkdir -p build/typecheck/triptych
	for folder in $(FOLDERS); do ln -sfn ../../../$$folder build/typecheck/triptych/$$folder; done
	cd build/typecheck && $(BIN)/mypy --config-file ../../pyproject.toml -p triptych

fuzz: install
	$(BIN)/python tests/fuzz.py

bench: install
	$(BIN)/python -m triptych.cli.bench $(ARGS)
