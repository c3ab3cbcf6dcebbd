"""`make docs`: build the site in _docs/, with Quarto where it is installed and with smalldocs otherwise."""

import os
import re
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path
from tempfile import TemporaryDirectory

import frames
from execnb.nbio import read_nb, write_nb
from nbdev.serve import proc_nbs

ROOT = Path(__file__).parents[1]
SITE = ROOT / "_docs"


def tidy(pages: Path) -> list[Path]:
    """Put sliders in place of each widget's still picture, and return the pages that have any."""
    notebooks = {path.relative_to(pages): read_nb(path) for path in sorted(pages.rglob("*.ipynb"))}
    moving = [page for page, notebook in notebooks.items() if any(map(frames.shows_widget, notebook.cells))]
    frames.draw_all(moving)
    for page, notebook in notebooks.items():
        for cell in notebook.cells:
            if cell.cell_type == "raw":  # pages keep their notebooks' names, and smalldocs rejects this key
                cell.source = re.sub(r"output-file: .*\n", "", cell.source)
        for number, cell in enumerate(filter(frames.shows_widget, notebook.cells)):
            alt = re.search(r"#\| fig-alt: (.*)", cell.source)
            cell.outputs[-1]["data"] = {"text/html": frames.html(page, number, alt[1] if alt else "")}
        write_nb(notebook, pages / page)
    return moving


def bundle_katex() -> None:
    """Serve KaTeX from the site itself, so that the maths renders offline."""
    from smalldocs.layout import KATEX

    if not shutil.which("npm"):
        print("npm is not installed, so the pages will load KaTeX from the internet.")
        return
    with TemporaryDirectory() as folder:
        subprocess.run(
            ["npm", "pack", "--silent", re.search(r"katex@[\d.]+", KATEX)[0]],
            cwd=folder,
            check=True,
            stdout=subprocess.DEVNULL,
        )
        with tarfile.open(next(Path(folder).glob("*.tgz"))) as archive:
            for member in archive:
                if re.fullmatch(r"package/dist/([\w-]+/)?[\w-]+\.(min\.js|min\.css|woff2)", member.name):
                    target = SITE / "katex" / member.name.removeprefix("package/dist/")
                    target.parent.mkdir(parents=True, exist_ok=True)
                    target.write_bytes(archive.extractfile(member).read())
    for page in SITE.rglob("*.html"):
        here = "../" * (len(page.relative_to(SITE).parts) - 1) + "katex"
        page.write_text(page.read_text(encoding="utf-8").replace(KATEX, here), encoding="utf-8")


if __name__ == "__main__":
    os.chdir(ROOT)
    # A relative path, because nbdev skips every file whose path holds a folder that starts with a dot.
    pages = proc_nbs("nbs", force=True, n_workers=0)
    moving = tidy(pages)
    quarto = shutil.which("quarto")
    command = [quarto, "render", "--no-execute"] if quarto else ["smalldocs", "render", "--strict", "."]
    if subprocess.run(command, cwd=pages).returncode:
        sys.exit(1)
    shutil.rmtree(SITE, ignore_errors=True)
    shutil.move(pages / "_docs", SITE)
    for page in moving:
        pictures = frames.folder_of(page), SITE / "frames" / page.with_suffix("")
        shutil.copytree(*pictures, ignore=shutil.ignore_patterns("*.json"))
    if not quarto:
        bundle_katex()
    print("Open _docs/index.html. To search it too, run: python -m http.server --bind 127.0.0.1 --directory _docs")
