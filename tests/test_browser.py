"""Widgets and the site in a real browser."""

import os
import re
import shutil
import socket
import subprocess
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlparse

import pytest
from conftest import ROOT, wait_for
from playwright.sync_api import expect, sync_playwright

PATH = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
CHAPTERS = ["theory", "kriging", "acquisition", "rss", "stochastic", "rootless", "experiments"]


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        assert not os.environ.get("CI"), "CI must not skip the browser tests, but chromium is not on PATH"
        pytest.skip("chromium is not on PATH, so the browser tests did not run")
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


@pytest.fixture(scope="module")
def voila(browser):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]

    def listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    command = [
        sys.executable,
        "-m",
        "voila",
        str(ROOT / "nbs"),
        "--no-browser",
        "--Voila.ip=127.0.0.1",
        f"--port={port}",
    ]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        try:
            wait_for(listening)
            yield f"http://127.0.0.1:{port}/voila/render"
        finally:
            server.terminate()


@pytest.mark.parametrize("notebook", [*(f"method/{name}" for name in CHAPTERS), "report/plots"])
def test_moving_a_slider_changes_the_picture(page, voila, notebook):
    """The last is `result.explore()`."""
    page.goto(f"{voila}/{notebook}.ipynb", timeout=180_000)
    picture = page.locator("img.widget-image").last
    expect(picture).to_be_visible(timeout=180_000)
    before, source = picture.screenshot(), picture.get_attribute("src")
    slider = page.locator(".widget-vbox", has=page.locator("img.widget-image")).last.locator(".widget-slider").first
    readout = slider.locator(".widget-readout")
    readout.fill("3" if readout.inner_text().startswith("1") or notebook == "report/plots" else "1")
    readout.press("Enter")
    expect(picture).not_to_have_attribute("src", source, timeout=30_000)
    assert picture.screenshot() != before


def test_every_page_of_the_site_reads_cleanly(page):
    subprocess.run([sys.executable, "tools/book.py"], cwd=ROOT, check=True, env=os.environ | {"PATH": PATH})
    notebooks = [
        path.relative_to(ROOT / "nbs") for path in (ROOT / "nbs").rglob("*.ipynb") if ".ipynb_" not in str(path)
    ]
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=ROOT / "_docs")) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        for notebook in notebooks:
            assert f"- {notebook}" in (ROOT / "_quarto.yml").read_text(), "it is not in the sidebar"
            page.goto(f"http://127.0.0.1:{server.server_port}/{notebook.with_suffix('.html')}")
            assert not page.locator(".katex-error, .cell-output-error, .cell-output-stderr").count(), notebook
            shown = "".join(page.locator("main p, main td, main .cell-output").all_inner_texts())
            assert not re.search(r"\$\$|VBox\(|<figure>|<interactive|run/s", shown), notebook
            if shutil.which("npm"):  # without it KaTeX is not bundled
                assert page.locator(".math").count() == page.locator(".math .katex").count(), notebook
            for link in page.locator("main a[href]").evaluate_all("links => links.map(a => a.href)"):
                address = urlparse(link)
                assert address.hostname != "127.0.0.1" or (ROOT / "_docs" / address.path[1:]).exists(), link
        server.shutdown()
