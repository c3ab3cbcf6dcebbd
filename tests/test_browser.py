"""Live widgets in a real browser, under Voilà and under `make lab`."""

import json
import socket
import subprocess
import sys
from contextlib import contextmanager, suppress

import psutil
import pytest
from conftest import NOTEBOOKS, ROOT, wait_for
from playwright.sync_api import expect

CHAPTERS = ["theory", "kriging", "acquisition", "rss", "stochastic", "rootless", "experiments"]


@contextmanager
def serving(command):
    """The address of a server on a free port, which stands for PORT in its command."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]

    def listening():
        assert server.poll() is None, "the server has ended"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    words = [str(word).replace("PORT", str(port)) for word in command]
    server = psutil.Popen(words, cwd=ROOT, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        wait_for(listening)
        yield f"http://127.0.0.1:{port}"
    finally:
        family = [*server.children(recursive=True), server] if server.poll() is None else []
        for process in family:
            with suppress(psutil.NoSuchProcess):
                process.terminate()
        psutil.wait_procs(family, 30)


@pytest.fixture(scope="module")
def voila(browser):
    with serving(
        [sys.executable, "-m", "voila", "nbs", "--no-browser", "--Voila.ip=127.0.0.1", "--port=PORT"]
    ) as address:
        yield f"{address}/voila/render"


@pytest.mark.parametrize("notebook", [*(f"method/{name}" for name in CHAPTERS), "report/plots"])
def test_moving_a_slider_changes_the_picture(page, voila, notebook):
    """The last is `result.explore()`."""
    page.goto(f"{voila}/{notebook}.ipynb", timeout=180_000)
    picture = page.locator("img.widget-image").last
    expect(picture).to_be_visible(timeout=180_000)
    before, source = picture.screenshot(), picture.get_attribute("src")
    slider = page.locator(".widget-vbox", has=page.locator("img.widget-image")).last.locator(".widget-slider").first
    slider.locator(".widget-readout").fill("99")  # past its end, where it stops
    slider.locator(".widget-readout").press("Enter")
    expect(picture).not_to_have_attribute("src", source, timeout=30_000)
    assert picture.screenshot() != before


def test_make_lab_lands_on_the_start_page_and_leaves_the_sliders_alone(page, tmp_path, monkeypatch):
    for setting in ("JUPYTERLAB_WORKSPACES_DIR", "JUPYTERLAB_SETTINGS_DIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(setting, str(tmp_path / setting))
    quiet = "--LabApp.news_url=None --LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate"
    options = f"--no-browser --port=PORT --IdentityProvider.token=test --LabApp.expose_app_in_browser=True {quiet}"
    page.set_viewport_size({"width": 1400, "height": 9000})
    with serving(["make", "lab", f"LAB={options}"]) as address:
        page.goto(f"{address}/?token=test")
        expect(page.get_by_role("heading", name="How to read this book")).to_be_visible(timeout=120_000)
        page.get_by_role("link", name="One calibration in pictures").click()
        expect(page.get_by_role("heading", name="Why the sign helps")).to_be_visible(timeout=120_000)
        assert page.locator(".jp-CodeCell .cm-content:visible").first.inner_text().startswith("def simulate")
        page.wait_for_function(
            "jupyterapp.shell.currentWidget.sessionContext.session?.kernel?.status == 'idle'", timeout=120_000
        )
        page.evaluate("jupyterapp.commands.execute('notebook:run-all-cells')")
        expect(page.locator(".widget-readout")).to_have_text("2", timeout=120_000)
        page.close()


def test_jupyterlab_collapses_what_the_site_hides():
    for path in NOTEBOOKS:
        for cell in json.loads((ROOT / "nbs" / path).read_text(encoding="utf-8"))["cells"]:
            if {"#| hide\n", "#| echo: false\n", "#| code-fold: true\n"} & set(cell["source"]):
                assert cell["metadata"] == {"jupyter": {"source_hidden": True}}, f"run `make notebooks NB=nbs/{path}`"


def test_each_widget_is_checked_after_every_other_cell():
    for path in NOTEBOOKS:
        cells = json.loads((ROOT / "nbs" / path).read_text(encoding="utf-8"))["cells"]
        code = ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
        if any("widget = Live(" in source for source in code):
            assert "widget.check()" in code[-1], path
