"""The site that `make docs` has built, with no kernel and no network."""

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
from playwright.sync_api import expect

SITE = ROOT / "_docs"
TOO_WIDE = "things => things.filter(t => t.scrollWidth > t.clientWidth + 2).map(t => t.textContent.slice(0, 60))"
TINY = "images => images.filter(image => image.clientWidth < 0.45 * image.naturalWidth).map(image => image.alt)"
PHONE = {"width": 375, "height": 700}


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
    page.set_viewport_size(PHONE)
    page.evaluate("document.fonts.ready")
    boxes = "main :is(table, pre, div.sourceCode, .cell-output-display)"
    if (SITE / "katex").exists():
        boxes += ", .katex-display, html"
        if page.locator(".math").count() != page.locator(".math .katex").count():
            yield "a formula is not typeset"
    yield from (f"runs off a phone: {what}" for what in page.locator(boxes).evaluate_all(TOO_WIDE))
    yield from (f"tiny on a phone: {what}" for what in page.locator("main img").evaluate_all(TINY))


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


@pytest.fixture(scope="module")
def served():
    """Browsers run the search only on a served site. A forge serves it below the top of its host."""
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=SITE.parent)) as server:
        Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/_docs/"
        server.shutdown()


def found_by(page, served, words):
    """The links that a search gives, from the foot of a long page."""
    page.goto(f"{served}guides/benchmarks.html")
    page.evaluate("scrollTo({top: document.body.scrollHeight, behavior: 'instant'})")
    expect(button := page.locator("pagefind-modal-trigger button")).to_be_in_viewport()
    button.click()
    page.locator("pagefind-modal input").fill(words)
    expect(page.locator("pagefind-summary")).to_contain_text(re.compile(f"results? for {words}"))
    # Results load in any order, and one that has not yet loaded holds its place with no link.
    expect(page.locator("pagefind-results li:nth-child(-n+3):not(:has(a))")).to_have_count(0)
    return page.locator("pagefind-results a")


def test_formulas_work_when_served_from_a_folder(page, served):
    faults = []
    page.on("requestfailed", lambda request: faults.append(request.url))
    page.on("pageerror", lambda error: faults.append(error.message))
    page.goto(f"{served}method/kriging.html")
    assert page.locator(".math .katex" if (SITE / "katex").exists() else "math").count() > 5 and not faults


@pytest.mark.parametrize(
    ("words", "wanted"),
    [
        ("NOT RELIABLE correlated", "guides/troubleshooting.html#correlated"),
        ("censored data", "guides/troubleshooting.html#censored"),
        ("resume journal", "guides/resume.html"),
        ("policy scenario", "guides/what_if.html"),
    ],
)
def test_a_search_of_several_words_has_the_page_in_its_first_three(page, served, words, wanted):
    links = found_by(page, served, words)
    expect(links.first).to_be_visible()
    assert any(served + wanted in link for link in links.evaluate_all("links => links.map(a => a.href)")[:3])


@pytest.mark.parametrize("size", [PHONE, {"width": 1400, "height": 900}], ids=["phone", "desk"])
@pytest.mark.parametrize("code", ["on-bound", "posterior-check", "stuck"])
def test_a_search_for_a_code_lands_on_it(page, served, size, code):
    page.set_viewport_size(size)
    found_by(page, served, code).first.click()
    page.wait_for_url(f"{served}guides/troubleshooting.html#{code}")
    expect(page.locator(f"#{code} h3")).to_be_in_viewport()


def test_the_search_leaves_out_the_inside_of_the_library(page, served):
    links = found_by(page, served, "ledger")
    expect(links.first).to_be_visible()
    assert not [link for link in links.evaluate_all("links => links.map(a => a.href)") if "record/ledger" in link]


def test_the_site_is_small():
    assert sum(path.stat().st_size for path in SITE.rglob("*")) < 40e6
