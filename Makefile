PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet
TORCH := torch==2.13.0

.PHONY: demo test test-all lint

demo: $(VENV)/base
	$(BIN)/python -m bench.demo

test: $(VENV)/dev
	$(BIN)/python -m pytest -m "not slow"

# Also needs, on Debian: libsimde-dev qemu-user g++-aarch64-linux-gnu
test-all: $(VENV)/dev
	$(PIP) -e ".[executorch]"
	$(BIN)/python -m pytest

lint: $(VENV)/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# With no GPU, take a CPU build of torch: one that pip already sees, or else PyTorch's own.
$(VENV)/torch:
	$(PYTHON) -m venv $(VENV)
	if command -v nvidia-smi >/dev/null; then $(PIP) $(TORCH); else \
	  $(PIP) $(TORCH)+cpu || \
	  $(PIP) $(TORCH) --index-url https://download.pytorch.org/whl/cpu || \
	  $(PIP) $(TORCH); fi
	touch $@

$(VENV)/base: pyproject.toml $(VENV)/torch
	$(PIP) -e .
	touch $@

$(VENV)/dev: $(VENV)/base
	$(PIP) -e ".[dev]"
	touch $@
