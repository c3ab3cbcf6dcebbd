"""Generate the package and the README from the notebooks. With --check, only say whether the committed ones agree."""

import base64
import re
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat

ROOT = Path(__file__).parents[1]
PICTURE = "nbs/readme.png"
DIRECTIVE = r"#\| ([\w-]+): (.*)\n"


def from_the_top(markdown: str) -> str:
    """The notebook's links are relative to nbs/."""
    return re.sub(r"\]\((?!http|#)", "](nbs/", markdown)


def readme() -> dict[str, bytes]:
    """README.md and its picture, from the cells and stored outputs of nbs/index.ipynb."""
    parts, files = ["<!-- Generated from nbs/index.ipynb by `make export`. -->"], {}
    for cell in nbformat.read(ROOT / "nbs/index.ipynb", as_version=4).cells:
        if cell.cell_type == "markdown":
            parts.append(from_the_top(cell.source))
        elif not cell.source.startswith("#| hide"):
            directives = dict(re.findall(DIRECTIVE, cell.source))
            if directives.get("echo") != "false":
                parts.append(f"```python\n{re.sub(DIRECTIVE, '', cell.source)}\n```")
            for output in cell.outputs:
                data = output.get("data", {})
                if "image/png" in data:
                    files[PICTURE] = base64.b64decode(data["image/png"])
                    parts.append(f"![{directives['fig-alt']}]({PICTURE})")
                elif "text/markdown" in data:
                    parts.append(from_the_top(data["text/markdown"]))
                else:
                    parts.append(f"```text\n{(output.get('text') or data['text/plain']).rstrip()}\n```")
    return files | {"README.md": ("\n\n".join(parts) + "\n").encode()}


def modules(root: Path) -> list[str]:
    return [path.relative_to(root).as_posix() for path in (root / "rootcal").rglob("*.py")]


def package() -> dict[str, bytes]:
    """The package, exported afresh into a copy so that no orphaned module survives."""
    with TemporaryDirectory() as folder:
        shutil.copytree(ROOT / "nbs", Path(folder, "nbs"), ignore=shutil.ignore_patterns(".*"))
        shutil.copy(ROOT / "settings.ini", folder)
        subprocess.run(["nbdev_export"], cwd=folder, check=True)
        return {name: Path(folder, name).read_bytes() for name in modules(Path(folder))}


if __name__ == "__main__":
    wanted = package() | readme()
    orphans = [name for name in modules(ROOT) if name not in wanted]
    stale = [
        name for name, content in wanted.items() if not (ROOT / name).exists() or (ROOT / name).read_bytes() != content
    ]
    if "--check" not in sys.argv:
        for name in orphans:
            (ROOT / name).unlink()
        for name in stale:
            (ROOT / name).parent.mkdir(parents=True, exist_ok=True)
            (ROOT / name).write_bytes(wanted[name])
    elif stale or orphans:
        sys.exit(f"These differ from the notebooks; run `make export`: {stale + orphans}")
    print(f"{len(wanted)} generated files agree with the notebooks.")
