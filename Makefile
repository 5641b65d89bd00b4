PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo stream test test-quick lint schemas bench chaos simulate

demo: .venv/.installed
	@$(BIN)/riderflow demo
	@echo; echo "To have riderflow on your PATH: source .venv/bin/activate"

stream: .venv/.test
	@exec $(BIN)/python -m examples.stream $(ARGS)

test: .venv/.test
	$(BIN)/pytest -n 2

test-quick: .venv/.test
	$(BIN)/pytest -n 2 -q -m "not server and not slow"

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

schemas: .venv/.test
	$(BIN)/python schemas/generate.py

bench: .venv/.test .venv/.bench
	$(BIN)/python -m benchmarks $(ONLY)

chaos: .venv/.test
	$(BIN)/python -m tests.chaos $(ARGS)

simulate: .venv/.test
	$(BIN)/python -m tests.simulation $(ARGS)
	$(BIN)/python -m tests.bank_simulation

.venv/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/.test .venv/.lint .venv/.bench: .venv/.%: .venv/.installed
	$(BIN)/pip install --quiet --editable '.[$*]'
	@touch $@
