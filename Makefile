PYTHON ?= python3
BIN := .venv/bin
PREBID := tests/export/prebid_js

.PHONY: setup demo test lint docs tutorials bench

setup: .venv/.installed

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

# Without npm this does nothing, and the test that needs Prebid.js skips and says why.
$(PREBID)/node_modules/.installed: $(PREBID)/package.json
	if command -v npm >/dev/null; then \
		npm install --prefix $(PREBID) --ignore-scripts --no-package-lock --no-audit --no-fund && touch $@; fi

demo: setup
	$(BIN)/reserve-torch train out=outputs/demo overwrite=true

test: setup $(PREBID)/node_modules/.installed
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist worksteal -rs

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: setup
	$(BIN)/sphinx-build --fail-on-warning --quiet --fresh-env docs outputs/docs/site

tutorials: setup
	$(BIN)/python docs/run_tutorials.py

bench: setup
	$(BIN)/python -m benchmarks.speed
