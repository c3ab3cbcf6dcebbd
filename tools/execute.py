"""Run notebooks and store their outputs, which the site and the README show. With no arguments, run them all."""

import re
import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from nbdev.clean import nbdev_clean

WIDGET = "application/vnd.jupyter.widget-view+json"
OUT_OF_VIEW = re.compile(r"^#\| (hide|export|default_exp .*|echo: false|code-fold: true)$", re.MULTILINE)


def execute(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    here = {"metadata": {"path": path.parent}}
    NotebookClient(
        notebook,
        resources=here,
        store_widget_state=False,
        record_timing=False,
        coalesce_streams=True,
        extra_arguments=["--log-level=ERROR"],
    ).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":
            # JupyterLab collapses the code that the site hides or folds.
            cell.metadata = {"jupyter": {"source_hidden": True}} if OUT_OF_VIEW.search(cell.source) else {}
            # A stored widget has no kernel behind it: keep its picture, and drop those with none (progress bars).
            cell.outputs = [o for o in cell.outputs if WIDGET not in o.get("data", {}) or "image/png" in o.data]
            for output in cell.outputs:
                output.get("data", {}).pop(WIDGET, None)
    nbformat.write(notebook, path)
    nbdev_clean.__wrapped__(str(path))


if __name__ == "__main__":
    everything = sorted(p for p in Path("nbs").rglob("*.ipynb") if ".ipynb_checkpoints" not in p.parts)
    failed = []
    for path in [Path(name) for name in sys.argv[1:]] or everything:
        start = time.perf_counter()
        try:
            execute(path)
        except CellExecutionError as error:
            failed.append(str(path))
            print(str(error)[-1800:])
        print(f"{path}: {time.perf_counter() - start:.0f} s", flush=True)
    sys.exit(f"failed: {failed}" if failed else 0)
