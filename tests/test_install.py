"""The package calibrates when installed outside the checkout, with its run-time requirements alone."""

import re
import shutil
import subprocess
import sys
import tarfile

import pytest
from conftest import ROOT

pytestmark = pytest.mark.slow

CHECK = """
import importlib.util, sys, rootcal
assert rootcal.__file__.startswith(sys.prefix), rootcal.__file__
assert not [name for name in ("nbdev", "fastcore", "torch") if importlib.util.find_spec(name)]
options = {"budget": 20, "seed": 0, "workers": 2, "batch": 2}
result = rootcal.calibrate(lambda t: [t[0], t[0] * t[1]], [2, 1], [(0, 5), (0, 1)], **options)
result.plot().savefig("fit.png")
print(result.theta.round(3).tolist())
"""
EXAMPLE = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)[1]


def call(*command, cwd):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_from_a_wheel_and_from_a_git_url(tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")  # a window would wait to be closed
    source, python = tmp_path / "source", tmp_path / "venv/bin/python"
    ignored = [line.strip("/") for line in (ROOT / ".gitignore").read_text().split()]
    shutil.copytree(ROOT, source, symlinks=True, ignore=shutil.ignore_patterns(".git", *ignored))
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
    for arguments in (["init"], ["add", "."], ["commit", "-m", "test"]):
        call(*git, *arguments, cwd=source)
    call(sys.executable, "-m", "build", "--outdir", tmp_path / "dist", cwd=source)  # the wheel is built from the sdist
    with tarfile.open(next((tmp_path / "dist").glob("*.tar.gz"))) as sdist:
        packed = {name.partition("/")[2] for name in sdist.getnames()}
    needed = call(*git, "ls-files", ":!.github", cwd=source)
    assert set(needed.splitlines()) - packed == set()
    call(sys.executable, "-m", "venv", tmp_path / "venv", cwd=tmp_path)
    for requirement in (next((tmp_path / "dist").glob("*.whl")), f"git+{source.as_uri()}"):
        call(python, "-m", "pip", "install", "--no-compile", requirement, cwd=tmp_path)
        assert call(python, "-I", "-c", CHECK, cwd=tmp_path) == "[2.0, 0.5]\n"
        shown = call(python, "-I", "-c", f"{EXAMPLE}rootcal.explain('on-bound')", cwd=tmp_path)
        assert "Reliable: True" in shown and "Widen the range" in shown
        call(python, "-m", "pip", "uninstall", "-y", "rootcal", cwd=tmp_path)


def test_the_readme_example_shows_its_plot_as_a_script(script):
    window = "from matplotlib import pyplot; pyplot.show = lambda: print('shown:', len(pyplot.gcf().axes), 'panels')"
    assert script(f"{window}\n{EXAMPLE}").communicate()[0].endswith("shown: 1 panels\n")
