"""Quarto runs this in _proc/ once the site is built. It takes the library's inside out of the search."""

import json
import os
import re
from pathlib import Path

index = Path(os.environ["QUARTO_PROJECT_OUTPUT_DIR"], "search.json")
inside = Path("_quarto.yml").read_text(encoding="utf-8").partition("section: Inside the library")[2]
pages = {f"{name}.html" for name in re.findall(r"- (\S+)\.ipynb", inside)} - {"guides/contributing.html"}
if index.exists():  # the README is rendered alone, and has none
    entries = json.loads(index.read_text(encoding="utf-8"))
    kept = [entry for entry in entries if entry["href"].partition("#")[0] not in pages]
    index.write_text(json.dumps(kept), encoding="utf-8")
