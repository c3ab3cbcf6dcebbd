"""What is generated and committed agrees with the notebooks."""

import json
import re
import shutil
import subprocess
import sys

from conftest import ROOT

README = (ROOT / "README.md").read_text(encoding="utf-8")


def modules(root):
    return {path.relative_to(root).as_posix(): path.read_text("utf-8") for path in (root / "rootcal").rglob("*.py")}


def words(markdown):
    return " ".join(re.findall(r"[^\W_]+", markdown.replace("](nbs/", "](")))


def test_the_package_is_what_the_notebooks_export(tmp_path):
    shutil.copytree(ROOT / "nbs", tmp_path / "nbs", ignore=shutil.ignore_patterns(".*"))
    shutil.copy(ROOT / "settings.ini", tmp_path)
    subprocess.run(
        [sys.executable, "-c", "from nbdev.doclinks import nbdev_export; nbdev_export()"], cwd=tmp_path, check=True
    )
    committed, exported = modules(ROOT), modules(tmp_path)
    assert not committed.keys() - exported.keys(), "no notebook exports these; delete them"
    assert not [name for name in exported if committed.get(name) != exported[name]], "run `make export`"


def test_the_readme_says_what_its_notebook_does():
    """Word for word, since to write it takes Quarto."""
    for cell in json.loads((ROOT / "nbs/index.ipynb").read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        shown = [] if re.match(r"#\| (hide|echo: false)", source) else [re.sub(r"#\| .*\n", "", source)]
        outputs = [out.get("text") or out["data"].get("text/markdown", "") for out in cell.get("outputs", [])]
        for text in shown + ["".join(lines) for lines in outputs]:
            assert words(text) in words(README), "run `nbdev_readme` or `make docs`"


def test_the_readme_links_to_files_of_the_repository():
    targets = re.findall(r"\]\(([^)#]+)", README)
    assert len(targets) > 30 and [target for target in targets if not (ROOT / target).is_file()] == []
