"""The site that `make docs` has built, with no kernel and no network."""

import json
import math
import re
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from threading import Thread
from urllib.parse import unquote, urlparse
from urllib.request import url2pathname

import numpy as np
import pytest
from conftest import NOTEBOOKS, ROOT, skip_for_want
from PIL import Image

SITE = ROOT / "_docs"
TOO_WIDE = "things => things.filter(t => t.scrollWidth > t.clientWidth + 2).map(t => t.textContent.slice(0, 60))"


@pytest.fixture(scope="module", autouse=True)
def site():
    edited = max((ROOT / "nbs" / notebook).stat().st_mtime for notebook in NOTEBOOKS)
    if not (SITE / "index.html").exists() or (SITE / "index.html").stat().st_mtime < edited:
        skip_for_want("the site is missing or older than the notebooks; `make docs` builds it")


def visit(page, notebook):
    page.goto((SITE / notebook).with_suffix(".html").as_uri())


def file_at(address):
    return Path(url2pathname(urlparse(address).path))


def faults(page):
    """What is wrong with the page that is open."""
    yield from page.locator(".katex-error, .cell-output-error, .cell-output-stderr").all_inner_texts()
    shown = "".join(page.locator("main p, main td, main .cell-output").all_inner_texts())
    yield from re.findall(r"\$\$|VBox\(|<figure>|<interactive|run/s", shown)
    if page.locator("main img:not([alt]), main img[alt='']").count():
        yield "a figure has no description"
    for link in page.locator("main a[href]").evaluate_all("links => links.map(a => a.href)"):
        anchor = unquote(urlparse(link).fragment)
        if link.startswith("file:") and not (
            file_at(link).exists() and (not anchor or f'id="{anchor}"' in file_at(link).read_text(encoding="utf-8"))
        ):
            yield f"broken link: {link}"
    page.locator("main details").evaluate_all("folds => folds.forEach(fold => fold.open = true)")
    page.set_viewport_size({"width": 1400, "height": 900})
    yield from (f"too wide: {code}" for code in page.locator("main div.sourceCode, main pre").evaluate_all(TOO_WIDE))
    if (SITE / "katex").exists():
        if page.locator(".math").count() != page.locator(".math .katex").count():
            yield "a formula is not typeset"
        page.set_viewport_size({"width": 375, "height": 700})
        page.evaluate("document.fonts.ready")
        yield from (f"runs off a phone: {what}" for what in page.locator(".katex-display, html").evaluate_all(TOO_WIDE))


def test_every_page_reads_cleanly(page):
    found = []
    page.on("request", lambda sent: urlparse(sent.url).hostname and found.append(f"asks another host: {sent.url}"))
    page.on("requestfailed", lambda sent: "/site_libs/" in sent.url or found.append(f"missing: {sent.url}"))
    for notebook in NOTEBOOKS:
        assert f"- {notebook}" in (ROOT / "_quarto.yml").read_text(), "it is not in the sidebar"
        visit(page, notebook)
        found += [f"{notebook}: {fault}" for fault in faults(page)]
    assert not found, "\n".join(found)


def move_every_control(page, widget):
    """Each must change the picture. Returns the number of their combinations."""
    assert widget.locator("input[type=range]").count(), page.url
    picture, sizes = widget.locator("img"), []
    for control in widget.locator("input, select").all():
        sizes.append(control.evaluate("control => control.length ?? +control.max + 1"))
        page.reload()  # the other controls go back to where they began
        seen = set()
        for key in ("End", "Home"):
            control.press(key)
            seen.add(file_at(picture.evaluate("image => image.decode().then(() => image.src)")).read_bytes())
        assert len(seen) == 2, f"{page.url}: {control.evaluate('c => c.parentNode.firstChild.textContent')}"
    return math.prod(sizes)


def test_every_widget_answers_the_keyboard(page):
    moving = [
        path for path in NOTEBOOKS if '"<interactive figure>"' in (ROOT / "nbs" / path).read_text(encoding="utf-8")
    ]
    assert len(moving) > 20
    loaded = []
    page.on("request", lambda request: loaded.append(request.url))
    for notebook in moving:
        loaded.clear()
        visit(page, notebook)
        widgets = page.locator(".sliders").all()
        assert 0 < len(widgets) == sum("/frames/" in url for url in loaded), notebook
        frames = sum(move_every_control(page, widget) for widget in widgets)
        assert len(list((SITE / "frames" / notebook.with_suffix("")).rglob("*.png"))) == frames


def test_a_frame_is_what_the_live_widget_draws(page):
    """The parabola's lowest point must follow the value that the slider shows."""
    visit(page, "report/widgets")
    lifts, rows = [], []
    for key in ("Home", "ArrowRight", "ArrowRight", "End"):
        page.locator(".sliders input").press(key)
        lifts.append(float(page.locator(".sliders output").inner_text()))
        pixels = np.array(Image.open(file_at(page.locator(".sliders img").evaluate("i => i.src"))).convert("RGB"), int)
        rows.append(np.flatnonzero((pixels[..., 2] - pixels[..., 0] > 100).any(1)).max())
    assert lifts == [-1, -0.75, -0.5, 1] and np.corrcoef(lifts, rows)[0, 1] < -0.999


def test_search_and_formulas_work_when_served_from_a_folder(page):
    """Browsers run Quarto's search only on a served site. A forge serves it below the top of its host."""
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=SITE.parent)) as server:
        Thread(target=server.serve_forever, daemon=True).start()
        faults = []
        page.on("requestfailed", lambda request: faults.append(request.url))
        page.on("pageerror", lambda error: faults.append(error.message))
        page.goto(f"http://127.0.0.1:{server.server_port}/_docs/method/kriging.html")
        assert page.locator(".math .katex" if (SITE / "katex").exists() else "math").count() > 5
        page.locator("#quarto-search input").first.press_sequentially("NOT RELIABLE")
        page.locator(".search-result-link").first.click()
        page.wait_for_url("**/_docs/guides/troubleshooting.html*")
        server.shutdown()
    assert not faults


def test_the_search_leaves_out_the_inside_of_the_library():
    found = {
        entry["href"].partition("#")[0] for entry in json.loads((SITE / "search.json").read_text(encoding="utf-8"))
    }
    assert {"guides/ode.html", "record/journal.html"} <= found and "record/ledger.html" not in found


def test_the_site_is_small():
    assert sum(path.stat().st_size for path in SITE.rglob("*")) < 40e6
