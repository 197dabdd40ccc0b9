PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-deepinv lint docs paper-quick gpu-report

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

gpu-report: .venv/installed-dev
	$(BIN)/python -m benchmarks.gpu_report

paper-quick: .venv/installed
	$(BIN)/python -m benchmarks.paper --quick

.venv/installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -c constraints.txt -e .
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[dev,docs]"
	touch $@
