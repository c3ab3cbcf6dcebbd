"""Copy the Troubleshooting page into the package as Markdown, for `rootcal.explain`. `make export` runs this."""

import json
from pathlib import Path

ROOT = Path(__file__).parents[1]
COPY = ROOT / "rootcal/troubleshooting.md"


def as_markdown() -> str:
    parts = []
    for cell in json.loads((ROOT / "nbs/guides/troubleshooting.ipynb").read_text(encoding="utf-8"))["cells"]:
        if not (source := "".join(cell["source"])).startswith("#| hide"):
            parts.append(f"```python\n{source}\n```" if cell["cell_type"] == "code" else source)
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    COPY.write_text(as_markdown(), encoding="utf-8", newline="\n")
