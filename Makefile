# Each target makes the environment that it needs. Only Python 3.11 or later and make are required.
PYTHON ?= python3
DEV := PATH="$(CURDIR)/.venv/bin:$$PATH"

.PHONY: demo test docs lab export notebooks experiments bench

demo: .venv-demo/ready
	.venv-demo/bin/python tools/demo.py

test: .venv/ready
	$(DEV) ruff check
	$(DEV) ruff format --check
	$(DEV) mypy rootcal
	$(DEV) lint-imports --no-cache
	$(DEV) python tools/export.py --check
	$(DEV) python tools/test_notebooks.py
	$(DEV) pytest -n 2 --dist loadfile

docs: .venv/ready
	$(DEV) python tools/book.py

# It listens on loopback alone and asks for the token that it prints, so root may run it, as is usual in a container.
lab: .venv/ready
	$(DEV) jupyter lab --ip=127.0.0.1 --allow-root --notebook-dir=nbs --LabApp.default_url=/lab/tree/start.ipynb $(LAB)

export: .venv/ready
	$(DEV) python tools/export.py

# Run notebooks again and store their outputs: all of them, or NB=nbs/method/rss.ipynb.
notebooks: export
	$(DEV) python tools/execute.py $(NB)
	$(DEV) python tools/export.py

experiments: .venv/ready
	$(DEV) python tools/experiments.py

bench: .venv-bench/ready
	.venv-bench/bin/python tools/bench/run.py $(SECTIONS)

.venv/ready: EXTRA := [dev]
.venv-bench/ready: EXTRA := [bench]
%/ready: settings.ini setup.py
	$(PYTHON) -m venv $*
	$*/bin/python -m pip install --quiet --editable ".$(EXTRA)"
	touch $@
