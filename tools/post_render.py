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
        # Whoever types the code of a warning wants its entry, and not the chapter that has the same word.
        code = (
            f'<p data-pagefind-weight="10">[{heading}]</p>' if "troubleshooting" in page and heading.islower() else ""
        )
        yield f"/{page}#{section['id']}", entry(f"{heading} · {title}", f"{section}{code}")
    yield f"/{page}", entry(title, main)


def entry(title: str, body: object) -> str:
    return f'<html lang="en"><body><h1>{escape(title)}</h1>{body}</body></html>'


async def write_index(site: Path, pages: list[str]) -> None:
    async with PagefindIndex(config={"output_path": str(site / "pagefind")}) as index:
        for page in pages:
            for address, html in sections(site, page):
                await index.add_html_file(url=address, content=html)


if __name__ == "__main__":
    site, sidebar = Path(os.environ["QUARTO_PROJECT_OUTPUT_DIR"]), Path("_quarto.yml").read_text(encoding="utf-8")
    names = re.findall(r"- (\S+)\.ipynb", sidebar.partition("- section: The paper's methods")[0])
    pages = [f"{name}.html" for name in names]
    if all((site / page).exists() for page in pages):  # the README is rendered alone
        asyncio.run(write_index(site, pages))
