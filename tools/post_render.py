"""Quarto runs this in _proc/ once the site is built. It writes the search's index, with Pagefind.

Each section is an entry of its own, so a result leads straight to it. The library's inside is left out.
"""

import asyncio
import os
import re
from collections.abc import Iterator
from html import escape
from pathlib import Path

from bs4 import BeautifulSoup
from pagefind.index import PagefindIndex


def sections(site: Path, page: str) -> Iterator[tuple[str, str]]:
    """The address and the HTML of each section of a page, less the sections within it."""
    main = BeautifulSoup((site / page).read_text(encoding="utf-8"), "html.parser").main
    title = main.h1.extract().get_text().strip()
    for unread in main.select("details, .math, .sliders, nav"):
        unread.decompose()
    for section in reversed(main.select("section[id]")):
        heading = section.extract().find(re.compile("h[2-6]")).extract().get_text().strip()
        yield f"/{page}#{section['id']}", entry(f"{heading} · {title}", section)
    yield f"/{page}", entry(title, main)


def entry(title: str, body: object) -> str:
    return f'<html lang="en"><body><h1>{escape(title)}</h1>{body}</body></html>'


async def write_index(site: Path) -> None:
    outside = Path("_quarto.yml").read_text(encoding="utf-8").partition("section: Inside the library")[0]
    async with PagefindIndex(config={"output_path": str(site / "pagefind")}) as index:
        for name in [*re.findall(r"- (\S+)\.ipynb", outside), "guides/architecture", "guides/contributing"]:
            for address, html in sections(site, f"{name}.html"):
                await index.add_html_file(url=address, content=html)


if __name__ == "__main__" and os.environ.get("QUARTO_PROJECT_RENDER_ALL"):  # the README is rendered alone
    asyncio.run(write_index(Path(os.environ["QUARTO_PROJECT_OUTPUT_DIR"])))
