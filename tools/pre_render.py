"""Quarto runs this in _proc/, on nbdev's copies of the notebooks, so that the site needs no kernel and no network."""

import json
import os
import re
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path
from tempfile import TemporaryDirectory

import frames

KATEX = "katex@0.16.22"


def as_raw_block(html: str) -> dict[str, str]:
    """An output that shows `html`. For one of type text/html, Quarto would load jQuery and RequireJS from a CDN."""
    return {"text/markdown": f"```{{=html}}\n{html}\n```"}


def prepare(pages: list[Path]) -> None:
    """Put sliders in place of each widget's still picture, and raw blocks in place of HTML outputs."""
    notebooks = {page: json.loads(page.read_text(encoding="utf-8")) for page in pages}
    moving = [page for page, notebook in notebooks.items() if any(map(frames.shows_widget, notebook["cells"]))]
    frames.draw_all(moving)
    for page in moving:
        folder = Path("frames", page.with_suffix(""))
        shutil.rmtree(folder, ignore_errors=True)
        shutil.copytree(frames.folder_of(page), folder, ignore=shutil.ignore_patterns("*.json"))
        for number, cell in enumerate(filter(frames.shows_widget, notebooks[page]["cells"])):
            alt = re.search(r"#\| fig-alt: (.*)", "".join(cell["source"]))
            cell["outputs"][-1]["data"] = {"text/html": frames.html(page, number, alt[1] if alt else "")}
    for page, notebook in notebooks.items():
        outputs = [output for cell in notebook["cells"] for output in cell.get("outputs", [])]
        with_html = [output for output in outputs if "text/html" in output.get("data", {})]
        for output in with_html:
            output["data"] = as_raw_block("".join(output["data"]["text/html"]))
        if with_html:  # a preview renders again whatever is written
            page.write_text(json.dumps(notebook), encoding="utf-8")


def fetch_katex(target: Path) -> None:
    """Without it, nbs/book.lua writes MathML, which browsers typeset less well."""
    with TemporaryDirectory() as folder:
        command = ["npm", "pack", "--silent", "--fetch-retries=0", KATEX]
        if not shutil.which("npm") or subprocess.run(command, cwd=folder, stdout=subprocess.DEVNULL).returncode:
            print("npm could not fetch KaTeX, so the pages will use MathML.", file=sys.stderr)
            return
        with tarfile.open(next(Path(folder).glob("*.tgz"))) as archive:
            for member in archive:
                if re.fullmatch(r"package/dist/(katex\.min\.(js|css)|fonts/[\w-]+\.woff2)", member.name):
                    path = target / member.name.removeprefix("package/dist/")
                    path.parent.mkdir(parents=True, exist_ok=True)
                    path.write_bytes(archive.extractfile(member).read())


if __name__ == "__main__":
    if Path.cwd().name != "_proc":
        sys.exit("Build the site with `nbdev_docs` or `make docs`, which work on copies of the notebooks.")
    prepare([Path(os.path.relpath(name)) for name in os.environ["QUARTO_PROJECT_INPUT_FILES"].splitlines()])
    if not Path("katex").exists():
        fetch_katex(Path("katex"))
