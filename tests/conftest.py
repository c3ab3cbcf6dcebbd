import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from urllib.parse import urlparse

import matplotlib
import numpy as np
import pytest
import seeds  # noqa: F401

import rootcal

matplotlib.use("agg")
ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted(p.relative_to(ROOT / "nbs") for p in (ROOT / "nbs").rglob("*.ipynb") if ".ipynb_" not in str(p))
BOUNDS = [(0, 5), (-1, 2)]
METHODS = ["vector", "root", "minimize"]
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="it needs the signals or limits of POSIX")
collect_ignore = ["test_headlines.py", "test_signals.py", "test_workers.py"] if sys.platform == "win32" else []


def line(theta):
    return theta[0] + theta[1] * np.arange(10)


def noisy_line(theta, rng):
    return line(theta) + rng.standard_normal(10)


OBSERVED = line([2, 0.5])


def run(simulate=line, observed=OBSERVED, bounds=BOUNDS, **options):
    return rootcal.calibrate(simulate, observed, bounds, **{"budget": 40, "seed": 0, "progress": False} | options)


def story(result):
    """All that two identical studies have in common, bit for bit."""
    runs = [
        (r.theta.tobytes(), r.seed, r.row, None if r.output is None else r.output.tobytes()) for r in result.history
    ]
    return result.theta.tobytes(), result.stderr.tobytes(), result.rmse, runs


def codes(result):
    return [text.rpartition("[")[2][:-1] for text in result.warnings]


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.01)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def script(tmp_path, tmp_path_factory):
    """Start Python code in a process of its own, in tmp_path, with this file's names imported."""
    started = []

    def start(code):
        environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT / "tests"), str(ROOT)])}
        (file := tmp_path_factory.mktemp("script") / "main.py").write_text(f"from conftest import *\n{code}", "utf-8")
        command = [sys.executable, "-c", f"import runpy; runpy.run_path({str(file)!r}, run_name='__main__')"]
        started.append(
            subprocess.Popen(
                command, cwd=tmp_path, env=environment, text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE
            )
        )
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


def skip_for_want(reason):
    """The tests of the book need a browser and a site. .ci/run provides both, and allows no test to be skipped."""
    (pytest.fail if os.environ.get("ROOTCAL_SKIP_NOTHING") else pytest.skip)(reason)


@pytest.fixture(scope="module")
def browser():
    chromium = next(filter(None, map(shutil.which, ["google-chrome", "chromium", "chromium-browser"])), None)
    if not chromium:
        skip_for_want("chromium is not on PATH, so the browser tests did not run")
    from playwright.sync_api import sync_playwright  # here, because scripts import this file and have no use for it

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def page(browser):
    page = browser.new_page()
    page.route(
        "**/*",
        lambda route: (
            route.continue_() if urlparse(route.request.url).hostname in ("127.0.0.1", None) else route.abort()
        ),
    )
    yield page
    page.close()
