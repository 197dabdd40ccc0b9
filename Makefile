PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-deepinv lint docs paper-quick gpu-wheels gpu-report gpu-rehearsal

demo: .venv/installed
	$(BIN)/wtv demo

test: .venv/installed-dev
	$(BIN)/python -m pytest -n 2 --dist worksteal

# deepinv needs torchvision, which pins a torch of its own.
test-deepinv:
	test -x .venv-deepinv/bin/python || $(PYTHON) -m venv .venv-deepinv
	.venv-deepinv/bin/python -m pip install --quiet torch==2.14.1 torchvision==0.29.1 deepinv pytest -e .
	.venv-deepinv/bin/python -m pytest tests/operators/test_deepinv.py

docs: .venv/installed-dev
	$(BIN)/mkdocs build --strict

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# For a machine with no network: fetch .wheels elsewhere, for that machine's Python, and copy it with the checkout.
GPU_PYTHON_VERSION ?= 3.12
gpu-wheels:
	$(PYTHON) -m pip download --quiet --no-deps --only-binary=:all: --python-version $(GPU_PYTHON_VERSION) \
		--platform manylinux_2_28_x86_64 --platform manylinux2014_x86_64 -d .wheels -r benchmarks/gpu/wheels.txt

# It takes .venv if there is one, and else the machine's own Python. ARGS names parts and options.
GPU_PYTHON ?= $(firstword $(wildcard $(BIN)/python) $(PYTHON))
gpu-report:
	test ! -d .wheels || test -d .wheels-site || \
		$(GPU_PYTHON) -m pip install --quiet --no-index --no-deps --no-compile --target .wheels-site .wheels/*.whl
	PYTHONPATH=$(CURDIR):$(CURDIR)/.wheels-site:$$PYTHONPATH $(GPU_PYTHON) -m benchmarks.gpu $(ARGS)

gpu-rehearsal: .venv/installed-dev
	$(BIN)/python -m benchmarks.gpu --rehearse --minutes 30 --output $$(mktemp -d)

paper-quick: .venv/installed
	$(BIN)/python -m benchmarks.paper --quick

.venv/installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -c constraints.txt -e .
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[dev,docs]"
	touch $@
