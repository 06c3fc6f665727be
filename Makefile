# Each target makes the environment that it needs. With an NVIDIA driver, that includes CuPy.
GPU ?= $(shell nvidia-smi 2>/dev/null | sed -n 's/.*CUDA Version: *\(1[23]\).*/cuda\1/p')
PYTHON ?= python3
ENVIRONMENT = .venv
BIN = $(ENVIRONMENT)/bin
comma = ,

.PHONY: demo test test-cuda emulate lint bench paper pictures

demo: $(ENVIRONMENT)/has-plot
	$(BIN)/python examples/demo.py

# One thread for each worker, since the workers already fill the cores.
test: $(ENVIRONMENT)/has-dev
	OMP_NUM_THREADS=1 BBGPU_THREADS=2 $(BIN)/pytest -q -n auto --maxprocesses 8 $(ARGS)

# The real CuPy on an emulated device, which needs x86-64 Linux and g++.
test-cuda: $(ENVIRONMENT)/has-dev $(ENVIRONMENT)/has-emulator
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 8 --emulate $(ARGS)

emulate: $(ENVIRONMENT)/has-emulator
	PYTHONPATH=tests$(PYTHONPATH:%=:%) $(BIN)/python -m emulator $(SCRIPT) $(ARGS)

lint: $(ENVIRONMENT)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# femwell's mode solver needs none of its meshing dependencies.
bench: $(ENVIRONMENT)/has-bench
	$(BIN)/python -m pip install --quiet --no-compile --no-deps femwell
	$(BIN)/python -m bench $(ARGS)

paper: $(ENVIRONMENT)/has-plot
	$(BIN)/python examples/paper/reproduce.py

pictures: $(ENVIRONMENT)/has-plot $(ENVIRONMENT)/has-gmsh
	$(BIN)/python docs/make_pictures.py $(ARGS)

$(ENVIRONMENT)/has-emulator: GPU =
$(ENVIRONMENT)/has-%: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(ENVIRONMENT)
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*$(GPU:%=$(comma)%)]"
	touch $@
