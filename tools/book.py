"""`make docs`: build the site in _docs/, with Quarto where it is installed and with smalldocs otherwise."""

import os
import re
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path
from tempfile import TemporaryDirectory

from execnb.nbio import read_nb, write_nb
from nbdev.serve import proc_nbs

ROOT = Path(__file__).parents[1]
SITE = ROOT / "_docs"


def tidy(pages: Path) -> None:
    """Fold long definitions away under their names, so that only a formula's few lines of code stay in view."""
    for path in pages.rglob("*.ipynb"):
        notebook = read_nb(path)
        for cell in notebook.cells:
            if cell.cell_type == "raw":  # pages keep their notebooks' names, and smalldocs rejects this key
                cell.source = re.sub(r"output-file: .*\n", "", cell.source)
            names = re.findall(r"^(?:def|class) (\w+)", cell.source, re.MULTILINE)
            if cell.cell_type == "code" and names and cell.source.count("\n") > 40 and "#| " not in cell.source:
                cell.source = f"#| code-fold: true\n#| code-summary: Source of {', '.join(names)}\n{cell.source}"
        write_nb(notebook, path)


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
    tidy(pages)
    quarto = shutil.which("quarto")
    command = [quarto, "render", "--no-execute"] if quarto else ["smalldocs", "render", "--strict", "."]
    if subprocess.run(command, cwd=pages).returncode:
        sys.exit(1)
    shutil.rmtree(SITE, ignore_errors=True)
    shutil.move(pages / "_docs", SITE)
    if not quarto:
        bundle_katex()
    print("The site is in _docs/. Serve it with: python -m http.server --bind 127.0.0.1 --directory _docs")
