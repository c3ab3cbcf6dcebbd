"""Sliders for pages that have no kernel: each widget's pictures are drawn ahead of time, by its own function.

They are kept in _frames/, and drawn again when the notebook, the package or the stored results change.
"""

import ast
import contextlib
import hashlib
import io
import json
import math
import shutil
import sys
import warnings
from html import escape
from itertools import product
from pathlib import Path

import loky
import nbformat
import numpy as np
from PIL import Image

from rootcal._report.widgets import Live

ROOT = Path(__file__).parents[1]
ONE_PANEL = 750  # pixels, as in nbs/book.lua
CACHE = ROOT / "_frames"
MOST_FRAMES, MOST_POSITIONS = 48, 20  # of one widget and of one slider: a frame takes about 0.15 s and 10 KB


def shows_widget(cell: dict) -> bool:
    return any(
        "".join(out.get("data", {}).get("text/plain", "")) == "<interactive figure>" for out in cell.get("outputs", [])
    )


def _spread(values: list, start: int, count: int) -> list:
    """`count` of the values, evenly spaced but for the one at `start`. Both ends are among them."""
    kept = np.linspace(0, len(values) - 1, count).round().astype(int)
    if start not in kept:
        kept[1 + abs(kept[1:-1] - start).argmin()] = start
    return [values[i] for i in kept]


def _start(widget: Live, name: str, choices: list[tuple]) -> int:
    """Which of `choices` the control stands at."""
    now = widget.controls[name].value
    if hasattr(widget.controls[name], "options"):
        return [value for _, value in choices].index(now)
    return int(np.argmin([abs(value - now) for _, value in choices]))


def grid(widget: Live) -> dict[str, list[tuple]]:
    """The positions that each control keeps. A list keeps all of its own, and the longest slider is thinned first."""
    choices = {name: widget.choices(name) for name in widget.controls}
    sliders = [name for name, control in widget.controls.items() if not hasattr(control, "options")]
    counts = {name: len(found) for name, found in choices.items()}
    while sliders and counts[longest := max(sliders, key=counts.get)] > 3:
        if counts[longest] <= MOST_POSITIONS and math.prod(counts.values()) <= MOST_FRAMES:
            break
        counts[longest] -= 1
    return {name: _spread(found, _start(widget, name, found), counts[name]) for name, found in choices.items()}


def _draw(widget: Live, folder: Path) -> list[dict]:
    """Save a frame for each combination of positions, named like 2-0.png, and describe the controls."""
    folder.mkdir(parents=True)
    kept = grid(widget)
    for place in product(*(range(len(choices)) for choices in kept.values())):
        png = widget.png(**{name: kept[name][i][1] for name, i in zip(kept, place)})
        picture = Image.open(io.BytesIO(png)).convert("RGB")
        picture.quantize(256, Image.Quantize.MAXCOVERAGE).save(folder / f"{'-'.join(map(str, place))}.png")
    return [
        {
            "name": widget.controls[name].description,
            "slider": not hasattr(widget.controls[name], "options"),
            "labels": [label for label, _ in choices],
            "start": _start(widget, name, choices),
        }
        for name, choices in kept.items()
    ]


def _run(notebook: Path, folder: Path, digest: str) -> None:
    """Run a notebook as far as its last widget, less the folded checks, and draw the frames of each."""
    shutil.rmtree(folder, ignore_errors=True)
    sys.path.append(str(notebook.parent))  # as in a kernel, so that it finds the modules beside it
    cells = [cell for cell in nbformat.read(notebook, as_version=4).cells if cell.cell_type == "code"]
    last, names, controls = max(i for i, cell in enumerate(cells) if shows_widget(cell)), {"__name__": "__main__"}, []
    with (
        contextlib.chdir(notebook.parent),
        contextlib.redirect_stdout(io.StringIO()),
        warnings.catch_warnings(action="ignore"),
    ):
        for cell in cells[: last + 1]:
            if shows_widget(cell):
                *before, shown = ast.parse(cell.source).body
                exec(compile(ast.Module(before, []), notebook, "exec"), names)
                controls.append(_draw(eval(ast.unparse(shown), names), folder / str(len(controls))))
            elif "code-summary: The check" not in cell.source and "widget.check()" not in cell.source:
                exec(compile(cell.source, notebook, "exec"), names)
    (folder / "controls.json").write_text(json.dumps({"digest": digest, "widgets": controls}))


def folder_of(page: Path) -> Path:
    """`page` is a notebook's path within nbs/."""
    return CACHE / page.with_suffix("")


def _stored(page: Path) -> dict:
    path = folder_of(page) / "controls.json"
    return json.loads(path.read_text()) if path.exists() else {}


def draw_all(pages: list[Path]) -> None:
    """Bring the frames of these notebooks up to date, on every core."""
    sources = [Path(__file__), *sorted((ROOT / "rootcal").rglob("*.py")), *sorted((ROOT / "nbs/results").iterdir())]
    shared = b"".join(path.read_bytes() for path in sources)
    digests = {page: hashlib.sha256(shared + (ROOT / "nbs" / page).read_bytes()).hexdigest() for page in pages}
    stale = [page for page in pages if _stored(page).get("digest") != digests[page]]
    settings = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MPLBACKEND": "agg", "TQDM_DISABLE": "1"}
    with loky.ProcessPoolExecutor(env=settings) as pool:
        for job in [pool.submit(_run, ROOT / "nbs" / page, folder_of(page), digests[page]) for page in stale]:
            job.result()


def _control(name: str, slider: bool, labels: list[str], start: int) -> str:
    if not slider:
        options = (f"<option{' selected' * (i == start)}>{escape(label)}</option>" for i, label in enumerate(labels))
        return f'<label><span>{escape(name)}</span><select autocomplete="off">{"".join(options)}</select></label>'
    return (
        f'<label><span>{escape(name)}</span><input type="range" min="0" max="{len(labels) - 1}" value="{start}" '
        f'autocomplete="off" aria-label="{escape(name)}" aria-valuetext="{labels[start]}" '
        f'data-labels="{" ".join(labels)}"><output>{labels[start]}</output></label>'
    )


def html(page: Path, number: int, alt: str) -> str:
    """A page's widget, for nbs/sliders.html to drive. Its frames are in frames/ at the top of the site."""
    controls = _stored(page)["widgets"][number]
    address = f"{'../' * (len(page.parts) - 1)}frames/{page.with_suffix('').as_posix()}/{number}"
    first = "-".join(str(control["start"]) for control in controls)
    with Image.open(folder_of(page) / f"{number}/{first}.png") as frame:
        kind = "panels" if frame.width > ONE_PANEL else ""
    return (
        f'<div class="sliders" data-frames="{address}"><div>{"".join(_control(**each) for each in controls)}</div>'
        f'<span class="{kind}"><img src="{address}/{first}.png" alt="{escape(alt)}" class="img-fluid"></span></div>'
    )
