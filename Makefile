# Each target makes the environment that it needs. Only Python 3.11 or later and make are required,
# but for test-book, which takes Chromium, and test-versions, which takes micromamba, mamba or conda.
PYTHON ?= python3
CONDA := $(shell command -v micromamba || command -v mamba || command -v conda)
DEV := PATH="$(CURDIR)/.venv/bin:$$PATH"
# A seeded search turns on the last digit, so processors with AVX-512 are made to round as those with only AVX2 do.
ifneq ($(shell grep -sl avx2 /proc/cpuinfo),)
DEV += OPENBLAS_CORETYPE=Haswell NPY_DISABLE_CPU_FEATURES="X86_V4 AVX512_ICL AVX512_SPR"
endif
PYTEST := $(DEV) OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 pytest -n 3 --dist worksteal
IN_A_BROWSER := tests/test_browser.py tests/test_site.py

.PHONY: demo test test-slow test-book test-versions docs quarto lab export notebooks experiments bench

demo: .venv-demo/ready
	.venv-demo/bin/python tools/demo.py

test: .venv/ready
	$(DEV) ruff check
	$(DEV) ruff format --check
	$(DEV) mypy rootcal
	$(DEV) lint-imports --no-cache
	$(DEV) python tools/test_notebooks.py
	$(PYTEST) -m "not slow" $(addprefix --ignore=,$(IN_A_BROWSER))

test-slow: .venv/ready
	$(DEV) python tools/test_notebooks.py --slow
	$(PYTEST) -m slow

test-book: docs
	$(PYTEST) $(IN_A_BROWSER)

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
