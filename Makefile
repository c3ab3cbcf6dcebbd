# Each target makes the environment that it needs. Only Python 3.11 or later and make are required,
# but for test-book, which takes Chromium, and test-slow and test-versions, which take micromamba, mamba or conda.
PYTHON ?= python3
CONDA := $(shell command -v micromamba || command -v mamba || command -v conda)
DEV := PATH="$(CURDIR)/.venv/bin:$(CURDIR)/.venv-modflow/bin:$$PATH"

.PHONY: demo test test-slow test-book test-versions docs quarto modflow lab export notebooks experiments bench

demo: .venv-demo/ready
	.venv-demo/bin/python tools/demo.py

test: .venv/ready
	.venv/bin/python tools/test.py

test-slow: .venv/ready modflow
	$(DEV) python tools/test.py --slow

# MODFLOW 6, for its case study, unless it is there already.
modflow:
	@$(DEV) sh -c 'command -v mf6' >/dev/null || \
		"$(or $(CONDA),conda)" create --yes --quiet --prefix "$(CURDIR)/.venv-modflow" --override-channels -c conda-forge modflow6

test-book: docs
	$(DEV) OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 pytest -n 3 --dist worksteal tests/test_browser.py tests/test_site.py

test-versions:
	$(PYTHON) tools/test_versions.py "$(CONDA)"

# nbdev keeps in _proc the pages of notebooks that are gone. The path is relative because it skips any file whose
# path holds a folder that starts with a dot.
docs: quarto
	rm -rf _proc
	$(DEV) nbdev_docs --path nbs
	@echo "Open _docs/index.html. To search it too, run: $(PYTHON) -m http.server --bind 127.0.0.1 --directory _docs"

quarto: .venv/ready
	@$(DEV) CONDA="$(CONDA)" sh tools/quarto.sh

# It listens on loopback alone and asks for the token that it prints, so root may run it, as is usual in a container.
lab: .venv/ready
	$(DEV) jupyter lab --ip=127.0.0.1 --allow-root --notebook-dir=nbs --LabApp.default_url=/lab/tree/start.ipynb $(LAB)

export: .venv/ready
	$(DEV) nbdev_export --path nbs
	$(DEV) python tools/troubleshooting.py

# Run notebooks again and store their outputs: all of them, or NB=nbs/method/rss.ipynb.
notebooks: export
	$(DEV) python tools/execute.py $(NB)
	$(DEV) nbdev_export --path nbs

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
